//! What the NETCONF server reports of itself in `/netconf-state` (RFC 6022).

use homeward_proto::config::Target;
use homeward_proto::model::Transport;
use homeward_yang::schema::module::{HW, MONITORING};
use homeward_yang::{Name, Node};

use super::{Counter, Session, Sessions};
use crate::runtime::library::Library;

impl Sessions {
    pub(in crate::runtime) fn report(&self, library: &Library) -> Node {
        let open = self.open.borrow();
        let node = |local| Node::new(MONITORING, local);
        let datastores = Target::ALL.map(|target| {
            let lock = self.lock_on(target).map(|lock| {
                let held =
                    [leaf("locked-by-session", lock.holder), leaf("locked-time", lock.since)];
                node("locks").with(node("global-lock").with_all(held))
            });
            node("datastore").with(leaf("name", target.name())).with_all(lock)
        });
        let schemas = library.installed_parts().map(|part| {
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
                .with_all(library.capabilities().iter().map(|uri| leaf("capability", uri))),
            node("datastores").with_all(datastores),
            node("schemas").with_all(schemas),
            node("sessions").with_all(open.values().map(|session| report_session(session))),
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
