//! The built-in schema: every configuration node, and the state nodes among them.
//!
//! `tests/data/schema.txt` is this table as text. A unit test holds the file against the table,
//! and an interoperability test holds it against the modules as pyang compiles them.

use super::module::{HW, LIBRARY, SN};
use super::schema::{Case, Definition, Kind, Schema};
use super::tree::Name;
use super::value::Type;

const TRANSPORTS: &[Name] = &[
    Name::new(HW, "netconf-tls"),
    #[cfg(feature = "ssh")]
    Name::new(HW, "netconf-ssh"),
];
const ENCODINGS: &[Name] = &[Name::new(SN, "encode-xml")];

impl Schema {
    pub fn builtin() -> Self {
        let stream = list(SN, "stream", 1, vec![leaf(SN, "name", Type::Name)]);
        let filter = vec![
            leaf(SN, "name", Type::Name),
            disabled("stream-subtree-filter", "subtree"),
            disabled("stream-xpath-filter", "xpath"),
        ];
        let top = vec![
            container(SN, "streams", vec![stream]).state(),
            container(SN, "filters", vec![list(SN, "stream-filter", 1, filter)]),
            container(SN, "subscriptions", vec![subscription()]),
            yang_library().state(),
            modules_state().state(),
        ];
        Self { root: container("", "", top) }
    }
}

fn subscription() -> Definition {
    const ORIGIN: &str = "notification-message-origin";
    let children = vec![
        leaf(SN, "id", unsigned(0, u32::MAX.into())),
        leaf(SN, "stream-filter-name", Type::Name).case("target", "stream"),
        disabled("stream-subtree-filter", "subtree"),
        disabled("stream-xpath-filter", "xpath"),
        leaf(SN, "stream", Type::Name).case("target", "stream").mandatory(),
        state(SN, "replay-start-time"),
        leaf(SN, "configured-replay", Type::Empty).case("target", "stream"),
        leaf(SN, "stop-time", Type::DateAndTime),
        leaf(SN, "dscp", unsigned(0, 63)),
        disabled("weighting", "qos"),
        disabled("dependency", "qos"),
        // Mandatory by its description in RFC 8639, though not by a statement.
        leaf(SN, "transport", Type::Identity(TRANSPORTS)).mandatory(),
        leaf(SN, "encoding", Type::Identity(ENCODINGS)),
        leaf(SN, "purpose", Type::Text),
        leaf(SN, "source-interface", Type::Device).case(ORIGIN, "interface-originated"),
        leaf(SN, "source-vrf", Type::Device).case(ORIGIN, "address-originated"),
        leaf(SN, "source-address", Type::Address).case(ORIGIN, "address-originated"),
        state(SN, "configured-subscription-state"),
        container(SN, "receivers", vec![receiver().mandatory()]),
        leaf(HW, "resume-after-reboot", Type::Empty),
        state(HW, "invalid-reason"),
    ];
    list(SN, "subscription", 1, children)
}

fn receiver() -> Definition {
    let retry = vec![
        leaf(HW, "initial-delay", unsigned(10, 3_600_000)),
        leaf(HW, "max-delay", unsigned(10, 3_600_000)),
        leaf(HW, "max-attempts", unsigned(1, u32::MAX.into())),
    ];
    let keepalive = vec![
        leaf(HW, "idle-time", unsigned(1, 7200)),
        leaf(HW, "probe-interval", unsigned(1, 7200)),
        leaf(HW, "max-probes", unsigned(1, 127)),
    ];
    let children = vec![
        leaf(SN, "name", Type::Name),
        state(SN, "sent-event-records"),
        state(SN, "excluded-event-records"),
        state(SN, "state"),
        leaf(HW, "address", Type::Host).mandatory(),
        leaf(HW, "port", unsigned(1, 65_535)),
        leaf(HW, "username", Type::Name),
        leaf(HW, "acknowledged", Type::Empty),
        container(HW, "retry", retry),
        container(HW, "keepalive", keepalive),
        state(HW, "backlog"),
        state(HW, "skipped-records"),
        state(HW, "last-error"),
        state(HW, "last-error-time"),
        state(HW, "next-attempt"),
    ];
    list(SN, "receiver", 1, children)
}

fn yang_library() -> Definition {
    let mut set = library_list("module-set", &["name"]);
    set.children.push(library_list("module", &["name"]));
    set.children.push(library_list("import-only-module", &["name", "revision"]));
    let children =
        vec![set, library_list("schema", &["name"]), library_list("datastore", &["name"])];
    container(LIBRARY, "yang-library", children)
}

fn modules_state() -> Definition {
    let mut module = library_list("module", &["name", "revision"]);
    module.children.push(library_list("deviation", &["name", "revision"]));
    container(LIBRARY, "modules-state", vec![module])
}

fn library_list(local: &'static str, keys: &[&'static str]) -> Definition {
    list(LIBRARY, local, keys.len(), keys.iter().map(|key| state(LIBRARY, key)).collect())
}

fn node(namespace: &'static str, local: &'static str, kind: Kind) -> Definition {
    let name = Name::new(namespace, local);
    Definition { name, kind, config: true, mandatory: false, case: None, children: Vec::new() }
}

fn container(
    namespace: &'static str,
    local: &'static str,
    children: Vec<Definition>,
) -> Definition {
    Definition { children, ..node(namespace, local, Kind::Container) }
}

fn list(
    ns: &'static str,
    local: &'static str,
    keys: usize,
    children: Vec<Definition>,
) -> Definition {
    Definition { children, ..node(ns, local, Kind::List { keys }) }
}

fn leaf(namespace: &'static str, local: &'static str, of: Type) -> Definition {
    node(namespace, local, Kind::Leaf(of))
}

/// A state leaf. The agent writes these and never reads them, so their types are not needed.
fn state(namespace: &'static str, local: &'static str) -> Definition {
    leaf(namespace, local, Type::Text).state()
}

fn disabled(local: &'static str, feature: &'static str) -> Definition {
    node(SN, local, Kind::Disabled { feature })
}

fn unsigned(min: u64, max: u64) -> Type {
    Type::Unsigned { min, max }
}

impl Definition {
    fn state(self) -> Self {
        let children = self.children.into_iter().map(Self::state).collect();
        Self { config: false, children, ..self }
    }

    fn mandatory(self) -> Self {
        Self { mandatory: true, ..self }
    }

    fn case(self, choice: &'static str, name: &'static str) -> Self {
        Self { case: Some(Case { choice, name }), ..self }
    }
}
