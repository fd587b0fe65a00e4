//! The exchange of capabilities (RFC 6241 8.1).

use anyhow::{bail, ensure};

use super::framing::Framing;
use crate::engine::SessionId;
use crate::yang::module::{self, LIBRARY, NETCONF};
use crate::yang::{Node, Schema};

const BASE_1_0: &str = "urn:ietf:params:netconf:base:1.0";
const BASE_1_1: &str = "urn:ietf:params:netconf:base:1.1";

pub(super) fn of_server(session: SessionId, schema: &Schema) -> Node {
    let revision = |namespace| module::by_namespace(namespace).map_or("", |module| module.revision);
    let library = format!(
        "yang-library:1.0?revision={}&module-set-id={}",
        revision(LIBRARY),
        schema.content_id()
    );
    let optional =
        ["writable-running:1.0", "rollback-on-error:1.0", "validate:1.0", "validate:1.1", &library];
    let optional = optional.map(|name| format!("urn:ietf:params:netconf:capability:{name}"));
    // RFC 6020 5.6.4 has a YANG 1.0 module announced here; the others are in the library alone.
    let base_module = module::by_namespace(NETCONF).map(|module| {
        format!(
            "{NETCONF}?module={}&revision={}&features={}",
            module.name,
            module.revision,
            module.features.join(",")
        )
    });
    hello(optional.into_iter().chain(base_module)).with(Node::leaf(NETCONF, "session-id", session))
}

pub(super) fn of_client() -> Node {
    hello([])
}

fn hello(optional: impl IntoIterator<Item = String>) -> Node {
    let all = [BASE_1_0.to_owned(), BASE_1_1.to_owned()].into_iter().chain(optional);
    let capabilities = all.map(|capability| Node::leaf(NETCONF, "capability", capability));
    Node::new(NETCONF, "hello").with(Node::new(NETCONF, "capabilities").with_all(capabilities))
}

/// Checks the peer's hello, and returns the framing for the rest of the session.
pub(super) fn negotiate(hello: &Node, peer_is_server: bool) -> anyhow::Result<Framing> {
    ensure!(
        hello.name.is(NETCONF, "hello"),
        "the peer's first message is not a <hello> in {NETCONF}"
    );
    let has_id = hello.child(NETCONF, "session-id").is_some();
    ensure!(
        has_id == peer_is_server,
        "a <hello> has a <session-id> if, and only if, it is the server's"
    );
    let offers = |base: &str| {
        let mut offered =
            hello.all(NETCONF, "capabilities").flat_map(|all| all.all(NETCONF, "capability"));
        offered.any(|capability| capability.value().split('?').next() == Some(base))
    };
    match (offers(BASE_1_1), offers(BASE_1_0)) {
        (true, _) => Ok(Framing::Chunked),
        (false, true) => Ok(Framing::EndOfMessage),
        (false, false) => bail!("the peer's <hello> offers neither {BASE_1_1} nor {BASE_1_0}"),
    }
}
