//! The exchange of capabilities (RFC 6241 8.1).

use anyhow::{bail, ensure};
use homeward_yang::Node;
use homeward_yang::schema::module::{BUNDLES, NETCONF, NM};

use super::framing::Framing;

const BASE_1_0: &str = "urn:ietf:params:netconf:base:1.0";
const BASE_1_1: &str = "urn:ietf:params:netconf:base:1.1";

/// Our own commands offer this. On the local socket, their sessions' starts and ends stay out of
/// the stream, so that watching the agent adds nothing to what is watched.
const COMMAND: &str = "urn:homeward:capability:command:1.0";

/// The server's `<hello>`.
pub fn of_server(session: u32, capabilities: &[String]) -> Node {
    hello(capabilities).with(Node::leaf(NETCONF, "session-id", session))
}

pub(crate) fn of_client(takes_bundles: bool) -> Node {
    hello(&[BASE_1_0, BASE_1_1, COMMAND, BUNDLES][..3 + usize::from(takes_bundles)])
}

/// Whether the peer's `<hello>` offers to take bundles.
pub fn takes_bundles(hello: &Node) -> bool {
    offered(hello).any(is_bundle_capability)
}

pub fn is_bundle_capability(uri: &str) -> bool {
    [BUNDLES, NM].contains(&uri.split('?').next().unwrap_or_default())
}

/// Whether the peer is one of Homeward's own commands.
pub fn is_of_command(hello: &Node) -> bool {
    offers(hello, COMMAND)
}

fn hello(capabilities: &[impl std::fmt::Display]) -> Node {
    let capabilities = capabilities.iter().map(|uri| Node::leaf(NETCONF, "capability", uri));
    Node::new(NETCONF, "hello").with(Node::new(NETCONF, "capabilities").with_all(capabilities))
}

fn offered(hello: &Node) -> impl Iterator<Item = &str> {
    let all = hello.all(NETCONF, "capabilities");
    all.flat_map(|all| all.all(NETCONF, "capability")).map(Node::value)
}

fn offers(hello: &Node, wanted: &str) -> bool {
    offered(hello).any(|capability| capability.split('?').next() == Some(wanted))
}

/// Checks the peer's hello, and returns the framing for the rest of the session.
pub fn negotiate(hello: &Node, peer_is_server: bool) -> anyhow::Result<Framing> {
    ensure!(
        hello.name.is(NETCONF, "hello"),
        "the peer's first message is not a <hello> in {NETCONF}"
    );
    let has_id = hello.child(NETCONF, "session-id").is_some();
    ensure!(
        has_id == peer_is_server,
        "a <hello> has a <session-id> if, and only if, it is the server's"
    );
    match (offers(hello, BASE_1_1), offers(hello, BASE_1_0)) {
        (true, _) => Ok(Framing::Chunked),
        (false, true) => Ok(Framing::EndOfMessage),
        (false, false) => bail!("the peer's <hello> offers neither {BASE_1_1} nor {BASE_1_0}"),
    }
}
