//! Reading a request from a file, where it may have any part of its NETCONF envelope, or none.

use std::borrow::Borrow;
use std::rc::Rc;

use anyhow::{Context, ensure};
use homeward_proto::limits::Limits;
use homeward_yang::json::{Json, to_nodes};
use homeward_yang::schema::module::NETCONF;
use homeward_yang::{Atom, Name, Node, Schema};

const JSON_ENVELOPES: [&str; 3] = ["ietf-restconf:data", "config", "data"];

/// The top-level elements of a file.
pub(crate) struct Document(Vec<Rc<Node>>);

impl Document {
    /// The most bytes worth reading: UTF-16 is twice as long as what will be sent.
    pub fn max_bytes(limits: &Limits) -> usize {
        2 * limits.rpc_bytes
    }

    /// Takes XML or JSON. Only JSON needs the `schema`, for its modules' names.
    pub fn parse<S: Borrow<Schema>>(
        text: &str,
        limits: &Limits,
        schema: impl FnOnce() -> S,
    ) -> anyhow::Result<Self> {
        if Json::starts(text.as_bytes()) {
            let json = Json::parse(text.as_bytes(), limits.into())?;
            json.refuse_null().map_err(anyhow::Error::msg)?;
            let inner = json.only_member().filter(|(name, _)| JSON_ENVELOPES.contains(name));
            let nodes = to_nodes(
                inner.map_or(&json, |(_, inner)| inner),
                &Atom::Static(""),
                schema().borrow(),
            );
            return nodes.map(Self).map_err(anyhow::Error::msg);
        }
        let text = text.trim_end().trim_end_matches("]]>]]>");
        let elements = homeward_yang::parse_all(text.as_bytes(), limits.into())?;
        ensure!(!elements.is_empty(), "there is no XML element");
        Ok(Self(elements.into_iter().map(Rc::new).collect()))
    }

    /// The `<edit-config>` that the document stands for. Bare data becomes an edit of running.
    pub fn into_edit(self) -> Node {
        let inner = self.unwrap(&["rpc", "rpc-reply"]);
        if let Some(edit) = inner.envelope(&["edit-config"]) {
            return Node { name: Name::new(NETCONF, "edit-config"), ..edit.clone() };
        }
        let config =
            Node { children: inner.unwrap(&["config", "data"]).0, ..Node::new(NETCONF, "config") };
        Node::new(NETCONF, "edit-config").with(running("target")).with(config)
    }

    /// The `<config>` of the edit that `into_edit` gives.
    pub fn into_config(self) -> anyhow::Result<Rc<Node>> {
        let config =
            self.into_edit().children.into_iter().find(|child| &*child.name.local == "config");
        config.context("<edit-config> needs <config>")
    }

    pub fn into_filter(self) -> Node {
        match self.envelope(&["filter"]) {
            Some(filter) => filter.clone(),
            None => Node { children: self.0, ..Node::new(NETCONF, "filter") },
        }
    }

    fn envelope(&self, names: &[&str]) -> Option<&Node> {
        let [only] = self.0.as_slice() else { return None };
        (matches!(&*only.name.namespace, "" | NETCONF) && names.contains(&&*only.name.local))
            .then_some(only)
    }

    fn unwrap(self, names: &[&str]) -> Self {
        // An envelope with text in it is left for the agent to refuse, rather than taken for empty.
        let envelope = self.envelope(names).filter(|envelope| envelope.value().is_empty());
        envelope.map(|envelope| Self(envelope.children.clone())).unwrap_or(self)
    }
}

/// A `<source>` or `<target>` that names running.
pub(crate) fn running(parameter: &'static str) -> Node {
    Node::new(NETCONF, parameter).with(Node::new(NETCONF, "running"))
}
