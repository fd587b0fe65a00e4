//! Replies, and refusals with their status codes (RFC 8040 section 7, RFC 8650 3.3).

use std::rc::Rc;

use homeward_proto::model::Encoding;
use homeward_yang::data::resource::BadPath;
use homeward_yang::json::{Writer, indented};
use homeward_yang::schema::module::{NETCONF, RESTCONF};
use homeward_yang::{Definition, Error, ErrorTag, InstancePath, Name, Node};
use hyper::StatusCode;
use hyper::header::{CONTENT_TYPE, HeaderName, HeaderValue};

use super::RestconfServer;
use super::body::Body;

/// Indexed by `Encoding`.
pub(super) const MEDIA_TYPES: [&str; 2] =
    ["application/yang-data+xml", "application/yang-data+json"];

pub(super) type Reply = hyper::Response<Body>;

/// A refusal, with the HTTP status that it is sent under.
pub(super) struct Failure {
    pub status: StatusCode,
    pub error: Error,
}

impl Failure {
    pub fn new(status: StatusCode, tag: ErrorTag, message: impl Into<String>) -> Self {
        Self { status, error: Error::protocol(tag, message) }
    }

    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, ErrorTag::InvalidValue, message)
    }

    pub fn not_found(message: impl Into<String>) -> Self {
        Self::new(StatusCode::NOT_FOUND, ErrorTag::InvalidValue, message)
    }

    pub fn into_reply(self, encoding: Encoding, server: &RestconfServer) -> Reply {
        let rpc_error = self.error.to_node();
        let fields = rpc_error.children.iter().filter_map(|field| match &*field.name.local {
            "error-severity" => None,
            "error-path" => error_path(field, server),
            "error-type" if field.text == "rpc" => {
                Some(Node::leaf(RESTCONF, "error-type", "protocol"))
            }
            local => Some(Node {
                name: Name::copied(RESTCONF, local),
                attributes: Vec::new(),
                ..Node::clone(field)
            }),
        });
        let errors =
            Node::new(RESTCONF, "errors").with(Node::new(RESTCONF, "error").with_all(fields));
        let mut reply = server.document(&server.wrappers, &[errors.into()], encoding);
        *reply.status_mut() = self.status;
        reply
    }
}

/// RESTCONF's `error-path` is an `instance-identifier`, and an operation's parameters are in its
/// `input`.
fn error_path(leaf: &Node, server: &RestconfServer) -> Option<Node> {
    let mut path = Node { name: Name::new(RESTCONF, "error-path"), ..leaf.clone() };
    if InstancePath::of(leaf, &server.engine.schema).ok()?.0.first()?.name.is(NETCONF, "rpc") {
        let (prefix, rest) = leaf.text.splitn(3, '/').nth(2)?.split_once(':')?;
        path.text = format!("/{prefix}:input/{}", rest.split_once('/')?.1);
    }
    Some(path)
}

impl From<BadPath> for Failure {
    fn from(fault: BadPath) -> Self {
        match fault {
            BadPath::Unknown(message) => Self::not_found(message),
            BadPath::Malformed(message) => Self::invalid(message),
        }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        use ErrorTag::{
            AccessDenied, DataExists, DataMissing, InUse, LockDenied, OperationFailed,
            OperationNotSupported, ResourceDenied, TooBig,
        };
        let node = error.to_node();
        let identity = node.value_of(NETCONF, "error-app-tag").unwrap_or_default();
        let status = match error.tag() {
            _ if identity.contains(":no-such-subscription") => StatusCode::NOT_FOUND,
            // RFC 8650 table 2 has 400 here, since an update is too big and the request is not.
            TooBig if identity.starts_with("ietf-yang-push:") => StatusCode::BAD_REQUEST,
            InUse | LockDenied | ResourceDenied | DataExists | DataMissing => StatusCode::CONFLICT,
            TooBig => StatusCode::PAYLOAD_TOO_LARGE,
            AccessDenied => StatusCode::FORBIDDEN,
            OperationNotSupported => StatusCode::NOT_IMPLEMENTED,
            // An `error-path` shows that the data is at fault, and not the server.
            OperationFailed if node.child(NETCONF, "error-path").is_some() => {
                StatusCode::PRECONDITION_FAILED
            }
            OperationFailed => StatusCode::INTERNAL_SERVER_ERROR,
            _ => StatusCode::BAD_REQUEST,
        };
        Self { status, error }
    }
}

pub(super) fn empty(status: StatusCode) -> Reply {
    let mut reply = Reply::new(Body::Whole(None));
    *reply.status_mut() = status;
    reply
}

pub(super) fn with_header(mut reply: Reply, name: HeaderName, value: &str) -> Reply {
    reply.headers_mut().extend(HeaderValue::from_str(value).map(|value| (name, value)));
    reply
}

impl RestconfServer {
    pub(super) fn text(&self, media_type: &str, text: String) -> Reply {
        let body = Body::Whole(Some(self.replies.chunk((text + "\n").into())));
        with_header(Reply::new(body), CONTENT_TYPE, media_type)
    }

    /// A reply that holds `nodes`, which are children of what `parent` defines. XML allows just
    /// one.
    pub(super) fn document(
        &self,
        parent: &Definition,
        nodes: &[Rc<Node>],
        encoding: Encoding,
    ) -> Reply {
        let text = match encoding {
            Encoding::Xml => nodes.iter().map(|node| node.to_indented_xml()).collect(),
            Encoding::Json => indented(&Writer::object(&self.engine.schema, parent, nodes)),
        };
        self.text(MEDIA_TYPES[encoding as usize], text)
    }
}
