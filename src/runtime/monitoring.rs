//! What the NETCONF server says of itself: its capabilities, and `/netconf-state` (RFC 6022).

use std::cell::Cell;

use homeward_proto::config::Target;
use homeward_proto::model::Transport;
use homeward_yang::schema::module::{self, BUNDLES, HW, LIBRARY, MONITORING, Module};
use homeward_yang::{Name, Node};

use super::{Engine, Session};

const CAPABILITIES: [&str; 8] = [
    "writable-running:1.0",
    "candidate:1.0",
    "rollback-on-error:1.0",
    "validate:1.0",
    "validate:1.1",
    "xpath:1.0",
    "notification:1.0",
    "interleave:1.0",
];

/// In the order of the module. The first three are not kept by session.
#[derive(Clone, Copy)]
pub(crate) enum Counter {
    InBadHellos,
    InSessions,
    DroppedSessions,
    InRpcs,
    InBadRpcs,
    OutRpcErrors,
    OutNotifications,
}

const COUNTER_NAMES: [&str; 7] = [
    "in-bad-hellos",
    "in-sessions",
    "dropped-sessions",
    "in-rpcs",
    "in-bad-rpcs",
    "out-rpc-errors",
    "out-notifications",
];

#[derive(Default)]
pub(super) struct Counters([Cell<u32>; 7]);

impl Counters {
    pub fn add(&self, counter: Counter, count: u32) {
        let cell = &self.0[counter as usize];
        cell.set(cell.get().wrapping_add(count));
    }

    fn leaves(&self, first: Counter) -> impl Iterator<Item = Node> {
        let named = COUNTER_NAMES.into_iter().zip(&self.0).skip(first as usize);
        named.map(|(name, count)| leaf(name, count.get()))
    }
}

impl Engine {
    pub fn count(&self, session: &Session, counter: Counter, count: u32) {
        session.counters.add(counter, count);
        self.statistics.add(counter, count);
    }

    pub fn capabilities(&self) -> Vec<String> {
        let revision = module::by_namespace(LIBRARY).map_or("", |module| module.revision);
        let id = self.schema.content_id();
        let libraries = [
            format!("yang-library:1.0?revision={revision}&module-set-id={id}"),
            format!("yang-library:1.1?revision={revision}&content-id={id}"),
        ];
        let optional = CAPABILITIES.map(String::from).into_iter().chain(libraries);
        let announce = |Module { namespace, name, revision, features, deviations, .. }: &Module| {
            let mut uri = format!("{namespace}?module={name}");
            uri.extend((!revision.is_empty()).then(|| format!("&revision={revision}")));
            uri.extend((!features.is_empty()).then(|| format!("&features={}", features.join(","))));
            uri.extend(
                (!deviations.is_empty()).then(|| format!("&deviations={}", deviations.join(","))),
            );
            uri
        };
        (["1.0", "1.1"]
            .into_iter()
            .map(|version| format!("urn:ietf:params:netconf:base:{version}")))
        .chain(optional.map(|name| format!("urn:ietf:params:netconf:capability:{name}")))
        .chain([BUNDLES.into()])
        .chain(self.schema.modules().filter(|module| module.is_implemented()).map(announce))
        .collect()
    }

    pub(super) fn report_monitoring(&self) -> Node {
        let sessions = self.sessions.borrow();
        let node = |local| Node::new(MONITORING, local);
        let datastores = Target::ALL.map(|target| {
            let lock = sessions.locks[target as usize].map(|lock| {
                let held =
                    [leaf("locked-by-session", lock.holder), leaf("locked-time", lock.since)];
                node("locks").with(node("global-lock").with_all(held))
            });
            node("datastore").with(leaf("name", target.name())).with_all(lock)
        });
        let schemas = self.installed_parts().map(|part| {
            node("schema").with_all([
                leaf("identifier", part.name),
                leaf("version", part.revision),
                node("format").holding(&Name::new(MONITORING, "yang")),
                leaf("namespace", part.module.namespace),
                leaf("location", "NETCONF"),
            ])
        });
        let statistics = node("statistics")
            .with(leaf("netconf-start-time", self.started))
            .with_all(self.statistics.leaves(Counter::InBadHellos));
        node("netconf-state").with_all([
            node("capabilities")
                .with_all(self.capabilities().iter().map(|uri| leaf("capability", uri))),
            node("datastores").with_all(datastores),
            node("schemas").with_all(schemas),
            node("sessions")
                .with_all(sessions.open.values().map(|session| report_session(session))),
            statistics,
        ])
    }
}

fn report_session(session: &Session) -> Node {
    let transport = match session.client.transport {
        Some(Transport::NetconfTls) => Name::new(MONITORING, "netconf-tls"),
        Some(Transport::NetconfSsh) => Name::new(MONITORING, "netconf-ssh"),
        Some(other) => other.identity(),
        None => Name::new(HW, "local-socket"),
    };
    Node::new(MONITORING, "session")
        .with(leaf("session-id", session.id))
        .with(Node::new(MONITORING, "transport").holding(&transport))
        .with(leaf("username", &session.client.user.name))
        .with_all(session.client.host.map(|host| leaf("source-host", host)))
        .with(leaf("login-time", session.login))
        .with_all(session.counters.leaves(Counter::InRpcs))
}

fn leaf(local: &'static str, value: impl std::fmt::Display) -> Node {
    Node::leaf(MONITORING, local, value)
}
