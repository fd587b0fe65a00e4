//! A refused request, as RFC 6241 4.3 and appendix A describe one.

use std::fmt::{self, Write};

use super::tree::{Atom, Attribute, Name, Node, Scope};
use crate::schema::definition::Definition;
use crate::schema::module::{self, NETCONF};

/// `error-type`: the layer at which the request failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorType {
    Rpc,
    Protocol,
    Application,
}

/// `error-tag` (RFC 6241 appendix A).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorTag {
    InUse,
    InvalidValue,
    TooBig,
    MissingAttribute,
    BadAttribute,
    UnknownAttribute,
    MissingElement,
    BadElement,
    UnknownElement,
    UnknownNamespace,
    AccessDenied,
    LockDenied,
    ResourceDenied,
    DataExists,
    DataMissing,
    OperationNotSupported,
    OperationFailed,
    MalformedMessage,
}

impl ErrorTag {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::InUse => "in-use",
            Self::InvalidValue => "invalid-value",
            Self::TooBig => "too-big",
            Self::MissingAttribute => "missing-attribute",
            Self::BadAttribute => "bad-attribute",
            Self::UnknownAttribute => "unknown-attribute",
            Self::MissingElement => "missing-element",
            Self::BadElement => "bad-element",
            Self::UnknownElement => "unknown-element",
            Self::UnknownNamespace => "unknown-namespace",
            Self::AccessDenied => "access-denied",
            Self::LockDenied => "lock-denied",
            Self::ResourceDenied => "resource-denied",
            Self::DataExists => "data-exists",
            Self::DataMissing => "data-missing",
            Self::OperationNotSupported => "operation-not-supported",
            Self::OperationFailed => "operation-failed",
            Self::MalformedMessage => "malformed-message",
        }
    }
}

/// The path of a node as an absolute XPath, with the prefixes that it uses. It is built step by
/// step for an `error-path`. To read a path, see [`InstancePath`](crate::InstancePath).
#[derive(Clone, Debug, Default)]
pub struct Path {
    text: String,
    scope: Scope,
}

impl Path {
    /// The path of a child. Names in a namespace that we do not know end the path.
    pub fn child(&self, name: &Name) -> Self {
        let mut path = self.clone();
        if let Some(name) = path.qualify(name) {
            let _ = write!(path.text, "/{name}");
        }
        path
    }

    /// The path of `node`, a child defined by `definition`, with the keys that it has.
    pub fn instance(&self, definition: &Definition, node: &Node) -> Self {
        definition.keys().iter().fold(self.child(&definition.name), |path, key| {
            match node.value_of(&key.name.namespace, &key.name.local) {
                Some(value) => path.with_key(&key.name, value),
                None => path,
            }
        })
    }

    pub fn with_key(mut self, key: &Name, value: &str) -> Self {
        // XPath 1.0 has no escapes.
        let literal = match (value.contains('\''), value.contains('"')) {
            (false, _) => format!("'{value}'"),
            (true, false) => format!("\"{value}\""),
            (true, true) => format!("concat('{}')", value.replace('\'', "',\"'\",'")),
        };
        if let Some(key) = self.qualify(key) {
            let _ = write!(self.text, "[{key}={literal}]");
        }
        self
    }

    /// A leaf whose value is this path.
    pub fn to_leaf(&self, namespace: &'static str, local: &'static str) -> Node {
        Node { scope: self.scope.clone(), ..Node::leaf(namespace, local, &self.text) }
    }

    /// Whether it is an `instance-identifier`, which cannot name a key with both kinds of quote.
    pub fn is_instance_identifier(&self) -> bool {
        !self.text.contains("=concat('")
    }

    fn qualify(&mut self, name: &Name) -> Option<String> {
        let module = module::by_namespace(&name.namespace)?;
        if self.scope.resolve(module.prefix).is_none() {
            let scope = std::mem::take(&mut self.scope);
            self.scope = scope.with(Atom::Static(module.prefix), Atom::Static(module.namespace));
        }
        Some(format!("{}:{}", module.prefix, &*name.local))
    }
}

/// Why a request is refused: the content of one `<rpc-error>`, for NETCONF and RESTCONF alike.
///
/// Start with [`protocol`](Self::protocol), [`data`](Self::data) or [`new`](Self::new), add details
/// with the chained methods, and send [`to_node`](Self::to_node). Callers tell errors apart by
/// [`tag`](Self::tag). The details are boxed to keep a `Result` small.
#[derive(Debug)]
pub struct Error(Box<Details>);

#[derive(Debug)]
struct Details {
    layer: ErrorType,
    tag: ErrorTag,
    app_tag: Option<&'static str>,
    path: Path,
    message: String,
    info: Vec<Node>,
}

impl Error {
    pub fn new(layer: ErrorType, tag: ErrorTag, message: impl Into<String>) -> Self {
        let path = Path::default();
        let message = message.into();
        Self(Box::new(Details { layer, tag, app_tag: None, path, message, info: Vec::new() }))
    }

    /// An error in an operation or its parameters.
    pub fn protocol(tag: ErrorTag, message: impl Into<String>) -> Self {
        Self::new(ErrorType::Protocol, tag, message)
    }

    /// An error in the data at `path`.
    pub fn data(tag: ErrorTag, path: &Path, message: impl Into<String>) -> Self {
        Self::new(ErrorType::Application, tag, message).at(path)
    }

    pub fn at(mut self, path: &Path) -> Self {
        self.0.path = path.clone();
        self
    }

    pub fn app_tag(mut self, app_tag: &'static str) -> Self {
        self.0.app_tag = Some(app_tag);
        self
    }

    pub fn info(mut self, node: Node) -> Self {
        self.0.info.push(node);
        self
    }

    pub fn tag(&self) -> ErrorTag {
        self.0.tag
    }

    pub fn message(&self) -> &str {
        &self.0.message
    }

    pub fn bad_element(self, local: &str) -> Self {
        self.info(Node::leaf(NETCONF, "bad-element", local))
    }

    pub fn bad_attribute(self, attribute: &str, element: &str) -> Self {
        self.info(Node::leaf(NETCONF, "bad-attribute", attribute)).bad_element(element)
    }

    /// The `<rpc-error>` element.
    pub fn to_node(&self) -> Node {
        let Details { layer, tag, app_tag, path, message, info } = &*self.0;
        let layer = match layer {
            ErrorType::Rpc => "rpc",
            ErrorType::Protocol => "protocol",
            ErrorType::Application => "application",
        };
        let language = Attribute {
            prefix: Atom::Static("xml"),
            name: Name::new("http://www.w3.org/XML/1998/namespace", "lang"),
            value: "en".into(),
        };
        let path = (!path.text.is_empty()).then(|| path.to_leaf(NETCONF, "error-path"));
        let info =
            (!info.is_empty()).then(|| Node::new(NETCONF, "error-info").with_all(info.clone()));
        Node::new(NETCONF, "rpc-error")
            .with(Node::leaf(NETCONF, "error-type", layer))
            .with(Node::leaf(NETCONF, "error-tag", tag.as_str()))
            .with(Node::leaf(NETCONF, "error-severity", "error"))
            .with_all(app_tag.map(|app_tag| Node::leaf(NETCONF, "error-app-tag", app_tag)))
            .with_all(path)
            .with(Node {
                attributes: vec![language],
                ..Node::leaf(NETCONF, "error-message", message)
            })
            .with_all(info)
    }

    /// An `<rpc-error>` element in one line, for people.
    pub fn describe(rpc_error: &Node) -> String {
        let part = |local| rpc_error.value_of(NETCONF, local);
        let at = part("error-path").map(|path| format!(" at {path}")).unwrap_or_default();
        let tag = part("error-tag").unwrap_or("error");
        format!("{tag}{at}: {}", part("error-message").unwrap_or("no message"))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&Self::describe(&self.to_node()))
    }
}
