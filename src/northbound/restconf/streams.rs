//! GET of a subscription's URI (RFC 8650 3.4) or of a plain event stream (RFC 8040 section 6).

use homeward_proto::model::{Encoding, SubscriptionId};
use homeward_yang::data::resource::decode;
use homeward_yang::schema::module::{NOTIFICATION, RCMON, SN};
use homeward_yang::text::quoted;
use homeward_yang::{Atom, Attribute, ErrorTag, Name, Node};
use hyper::header::CONTENT_TYPE;
use hyper::{Method, StatusCode};

use super::RestconfServer;
use super::reply::{Failure, Reply, empty, with_header};
use super::request::Request;
use crate::northbound::operations::Caller;

pub(super) const STREAMS: &str = "/restconf/streams/";
/// Indexed by `Encoding`.
const ENCODINGS: [&str; 2] = ["xml", "json"];
const CAPABILITIES: [&str; 5] =
    ["defaults:1.0?basic-mode=explicit", "depth:1.0", "fields:1.0", "filter:1.0", "replay:1.0"];

impl RestconfServer {
    pub(super) fn get_subscription(&self, request: &Request) -> Result<Reply, Failure> {
        let [] = request.query([])?;
        self.follow(
            self.engine.subscriptions.subscription_at(&self.session, request.head.uri.path())?,
            request,
        )
    }

    /// Answers a GET of a stream by creating an RFC 5277 subscription. `place` is `NAME/ENCODING`.
    pub(super) fn get_stream(&self, place: &str, request: &Request) -> Result<Reply, Failure> {
        let [filter, start, stop] = request.query(["filter", "start-time", "stop-time"])?;
        let place = &decode(place)?;
        let (stream, spelled) = place.split_once('/').unwrap_or((place, ""));
        let encoding = Encoding::ALL.into_iter().find(|each| ENCODINGS[*each as usize] == spelled);
        let encoding = encoding.filter(|_| self.engine.streams.named(stream).is_some());
        let encoding = encoding.ok_or_else(|| {
            Failure::not_found(format!(
                "there is no stream at {}; restconf-state lists them",
                quoted(place)
            ))
        })?;
        let attribute = |(local, value)| Attribute {
            prefix: Atom::Static(""),
            name: Name::new("", local),
            value,
        };
        let filter = filter.map(|select| {
            let attributes = [("type", "xpath".into()), ("select", select)].map(attribute).into();
            Node { attributes, ..Node::new(NOTIFICATION, "filter") }
        });
        let leaves = [("stream", Some(stream.into())), ("startTime", start), ("stopTime", stop)];
        let leaves = leaves
            .into_iter()
            .filter_map(|(local, text)| Some(Node::leaf(NOTIFICATION, local, text?)));
        let operation =
            Node::new(NOTIFICATION, "create-subscription").with_all(leaves).with_all(filter);
        let mut caller = Caller::new(&self.engine, &self.session);
        caller.encoding = encoding;
        caller.uri = Some(String::new());
        let id = caller.create_subscription(&operation).map_err(|error| match error.tag() {
            ErrorTag::AccessDenied | ErrorTag::ResourceDenied => error.into(),
            _ => Failure::invalid(
                error
                    .message()
                    .replace("<startTime>", "start-time")
                    .replace("<stopTime>", "stop-time"),
            ),
        })?;
        let reply = self.follow(id, request);
        if reply.is_err() || request.head.method == Method::HEAD {
            self.engine.subscriptions.abandon(id);
        }
        reply
    }

    fn follow(&self, id: SubscriptionId, request: &Request) -> Result<Reply, Failure> {
        let mut reply = with_header(empty(StatusCode::OK), CONTENT_TYPE, "text/event-stream");
        if request.head.method == Method::GET {
            self.engine.subscriptions.fetch(&self.session, id)?;
            *reply.body_mut() = self.event_streams.open(id, &self.engine.delivery);
        }
        Ok(reply)
    }
}

/// `/restconf-state`, with those streams that `root` has.
pub(super) fn restconf_state(root: &Node, origin: &str) -> Node {
    let node = |local| Node::new(RCMON, local);
    let capabilities = CAPABILITIES.map(|name| {
        Node::leaf(RCMON, "capability", format!("urn:ietf:params:restconf:capability:{name}"))
    });
    let streams = root.all(SN, "streams").flat_map(|all| &all.children).map(|stream| {
        let copy = |local| stream.value_of(SN, local).map(|text| Node::leaf(RCMON, local, text));
        let access = ENCODINGS.map(|encoding| {
            let location =
                [origin, STREAMS, stream.value_of(SN, "name").unwrap_or(""), "/", encoding]
                    .concat();
            node("access")
                .with(Node::leaf(RCMON, "encoding", encoding))
                .with(Node::leaf(RCMON, "location", location))
        });
        (node("stream").with_all(copy("name")).with_all(copy("description")))
            .with(Node::leaf(RCMON, "replay-support", stream.child(SN, "replay-support").is_some()))
            .with_all(copy("replay-log-creation-time"))
            .with_all(access)
    });
    node("restconf-state")
        .with(node("capabilities").with_all(capabilities))
        .with(node("streams").with_all(streams))
}
