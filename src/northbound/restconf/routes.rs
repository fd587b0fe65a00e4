//! From a request's path and method to the code that answers it.

use std::rc::Rc;

use homeward_proto::model::Encoding;
use homeward_yang::data::resource::{Resource, child_of, decode};
use homeward_yang::schema::module::{RESTCONF, SN};
use homeward_yang::text::quoted;
use homeward_yang::{ErrorTag, Kind, Name};
use hyper::body::{Body as _, Incoming};
use hyper::header::{ALLOW, CACHE_CONTROL, CONTENT_LENGTH, HeaderName};
use hyper::{Method, StatusCode};

use super::RestconfServer;
use super::body::Body;
use super::operations::SUBSCRIPTIONS;
use super::reply::{Failure, MEDIA_TYPES, Reply, empty, with_header};
use super::request::Request;
use super::streams::STREAMS;
use crate::runtime::Counter;

/// With this many bytes of replies unwritten, further requests wait.
const MAX_REPLY_BYTES: usize = 256 << 10;
const HOST_META: &str = "<XRD xmlns='http://docs.oasis-open.org/ns/xri/xrd-1.0'>\n  <Link rel='restconf' href='/restconf'/>\n</XRD>";

enum Route<'a> {
    HostMeta,
    Api(&'static str),
    Data(Resource<'a>),
    Operation(&'a Name),
    /// The `reset` action on this receiver.
    Reset(Resource<'a>),
    Subscription,
    Stream(&'a str),
}

pub(super) async fn answer(server: Rc<RestconfServer>, request: hyper::Request<Incoming>) -> Reply {
    let (head, body) = request.into_parts();
    let mut request = Request::new(head, &server);
    let result = match request.read_body(body, &server).await {
        Ok(()) => server.dispatch(&request).await,
        Err(failure) => Err(failure),
    };
    let mut reply = result.unwrap_or_else(|failure| server.refuse(failure, &request));
    server.engine.sessions.count(&server.session, Counter::InRpcs, 1);
    server.note_use();
    if let (&Method::HEAD, Some(length @ 1..)) =
        (&request.head.method, reply.body().size_hint().exact())
    {
        reply = with_header(reply.map(|_| Body::Whole(None)), CONTENT_LENGTH, &length.to_string());
    }
    // RFC 8040 5.5 requires `Cache-Control` on every reply.
    with_header(reply, CACHE_CONTROL, "no-cache")
}

impl RestconfServer {
    fn refuse(&self, failure: Failure, request: &Request) -> Reply {
        self.engine.sessions.count(&self.session, Counter::OutRpcErrors, 1);
        failure.into_reply(
            request.reply_encoding().or(request.body_encoding()).unwrap_or(Encoding::Json),
            self,
        )
    }

    async fn dispatch(&self, request: &Request) -> Result<Reply, Failure> {
        while self.replies.bytes() > MAX_REPLY_BYTES {
            self.replies.released.notified().await;
        }
        let route = self.route(request.head.uri.path())?;
        let method = &request.head.method;
        let allowed = route.methods();
        if method == Method::OPTIONS {
            let reply = with_header(empty(StatusCode::OK), ALLOW, allowed);
            return Ok(with_header(
                reply,
                HeaderName::from_static("accept-patch"),
                &MEDIA_TYPES.join(", "),
            ));
        }
        if !allowed.split(", ").any(|each| each == method) {
            let message = format!("this resource takes {allowed}, not {}", quoted(method.as_str()));
            let failure = Failure::new(
                StatusCode::METHOD_NOT_ALLOWED,
                ErrorTag::OperationNotSupported,
                message,
            );
            return Ok(with_header(self.refuse(failure, request), ALLOW, allowed));
        }
        let encoding = || {
            request.reply_encoding().ok_or_else(|| {
                let message = format!("replies are {}", MEDIA_TYPES.join(" or "));
                Failure::new(StatusCode::NOT_ACCEPTABLE, ErrorTag::InvalidValue, message)
            })
        };
        match route {
            Route::HostMeta => Ok(self.text("application/xrd+xml", HOST_META.into())),
            Route::Api(local) => self.get_api(local, request, encoding()?),
            Route::Data(resource) if method.is_safe() => {
                self.engine.operational.read_counters().await;
                self.get_data(&resource, request, encoding()?)
            }
            Route::Data(resource) => self.edit(&resource, request, encoding()?).await,
            Route::Operation(name) => self.invoke(name, request, encoding()?).await,
            Route::Reset(receiver) => self.reset(&receiver, request, encoding()?).await,
            Route::Subscription => self.get_subscription(request),
            Route::Stream(place) => self.get_stream(place, request),
        }
    }

    fn route<'a>(&'a self, path: &'a str) -> Result<Route<'a>, Failure> {
        let schema = &*self.engine.schema;
        let path = path.trim_end_matches('/');
        if let Some(inner) = path
            .strip_prefix("/restconf/data")
            .filter(|inner| inner.is_empty() || inner.starts_with('/'))
        {
            let parent = ["/reset", "/ietf-subscribed-notifications:reset"]
                .iter()
                .find_map(|end| inner.strip_suffix(end));
            return match parent.map(|parent| Resource::parse(parent, schema)).transpose()? {
                Some(parent) if parent.definition().name.is(SN, "receiver") => {
                    Ok(parent.check_is_one().map(|()| Route::Reset(parent))?)
                }
                _ => Ok(Route::Data(Resource::parse(inner, schema)?)),
            };
        }
        if let Some(name) = path.strip_prefix("/restconf/operations/") {
            let operations =
                self.wrappers.child(&Name::new(RESTCONF, "operations")).unwrap_or(&self.wrappers);
            let found = child_of(operations, &decode(name)?, schema).map_err(Failure::not_found)?;
            return Ok(Route::Operation(&found.name));
        }
        Ok(match path {
            "/.well-known/host-meta" => Route::HostMeta,
            "/restconf" => Route::Api("restconf"),
            "/restconf/operations" => Route::Api("operations"),
            "/restconf/yang-library-version" => Route::Api("yang-library-version"),
            _ if path.starts_with(SUBSCRIPTIONS) => Route::Subscription,
            _ => Route::Stream(path.strip_prefix(STREAMS).ok_or_else(|| {
                Failure::not_found(format!(
                    "there is nothing at {}; the API's root is /restconf",
                    quoted(path)
                ))
            })?),
        })
    }
}

impl Route<'_> {
    fn methods(&self) -> &'static str {
        match self {
            Self::Data(resource) if resource.steps.is_empty() => {
                "GET, HEAD, OPTIONS, PATCH, POST, PUT"
            }
            Self::Data(resource) if resource.definition().config => {
                match resource.definition().kind {
                    Kind::Container | Kind::List { .. } => {
                        "DELETE, GET, HEAD, OPTIONS, PATCH, POST, PUT"
                    }
                    _ => "DELETE, GET, HEAD, OPTIONS, PATCH, PUT",
                }
            }
            Self::Operation(_) | Self::Reset(_) => "OPTIONS, POST",
            Self::HostMeta
            | Self::Api(_)
            | Self::Data(_)
            | Self::Subscription
            | Self::Stream(_) => "GET, HEAD, OPTIONS",
        }
    }
}
