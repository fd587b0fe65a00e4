//! POST of an operation or an action (RFC 8040 3.6).

use std::rc::Rc;

use homeward_proto::model::Encoding;
use homeward_yang::data::resource::Resource;
use homeward_yang::schema::module::{SN, YANG};
use homeward_yang::text::hex;
use homeward_yang::{Error, ErrorTag, Name, Node};
use hyper::StatusCode;
use ring::rand::{SystemRandom, generate};

use super::RestconfServer;
use super::reply::{Failure, Reply, empty};
use super::request::Request;
use crate::northbound::operations::Caller;

pub(super) const SUBSCRIPTIONS: &str = "/restconf/subscriptions/";

impl RestconfServer {
    pub(super) async fn invoke(
        &self,
        name: &Name,
        request: &Request,
        encoding: Encoding,
    ) -> Result<Reply, Failure> {
        let mut caller = Caller::new(&self.engine, &self.session);
        caller.encoding = request.body_encoding().unwrap_or(encoding);
        if name.is(SN, "establish-subscription") {
            let secret = generate::<[u8; 16]>(&SystemRandom::new());
            let secret = secret.map_err(|_| {
                Error::protocol(ErrorTag::OperationFailed, "the device has no randomness")
            })?;
            caller.uri = Some([&request.origin()?, SUBSCRIPTIONS, &hex(&secret.expose())].concat());
        }
        let children = caller.perform(&self.input(name, request)?).await?;
        Ok(self.output(name, children, encoding))
    }

    /// Invokes the `reset` action on the receiver that `parent` names.
    pub(super) async fn reset(
        &self,
        parent: &Resource<'_>,
        request: &Request,
        encoding: Encoding,
    ) -> Result<Reply, Failure> {
        let name = Name::new(SN, "reset");
        let action =
            Node { name: Name::new(YANG, "action"), ..parent.enclose(self.input(&name, request)?) };
        match Caller::new(&self.engine, &self.session).perform(&action).await {
            Ok(children) => Ok(self.output(&name, children, encoding)),
            Err(error) if error.tag() == ErrorTag::DataMissing => {
                Err(Failure::not_found(error.message()))
            }
            Err(error) => Err(error.into()),
        }
    }

    /// The operation's element, built from the body. The parameters may be inside `input` or, as in
    /// some of the specifications' examples, inside the operation's own name or bare.
    fn input(&self, name: &Name, request: &Request) -> Result<Node, Failure> {
        let [] = request.query([])?;
        let nodes = request.content(&name.namespace, self)?;
        let children = match nodes.as_slice() {
            [only]
                if ["input", &name.local].contains(&&*only.name.local)
                    && only.value().is_empty() =>
            {
                only.children.clone()
            }
            _ => nodes,
        };
        Ok(Node { children, ..Node::named(name.clone()) })
    }

    /// RFC 8650 3.3 has 200 for every success, where RFC 8040 would have 204 for one with no
    /// output.
    fn output(&self, operation: &Name, children: Vec<Rc<Node>>, encoding: Encoding) -> Reply {
        if children.is_empty() {
            return empty(StatusCode::OK);
        }
        let name = Name::copied(&operation.namespace, "output");
        self.document(&self.wrappers, &[Node { children, ..Node::named(name) }.into()], encoding)
    }
}
