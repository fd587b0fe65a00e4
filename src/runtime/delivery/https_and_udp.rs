//! What HTTPS and UDP-notif need of `Delivery`, since their receivers have no NETCONF session.

use homeward_proto::access::User;
use homeward_proto::model::{Encoding, Peer, SubscriptionId, SubscriptionParams};
use homeward_proto::publisher::ConnectionId;
use homeward_yang::Node;

use super::{CallHome, Delivery};

/// The user whose rights apply to a receiver that has no `username` configured.
const DEFAULT_USER: &str = "receiver";

impl Delivery {
    /// The connection is up, with the rights of the configured user.
    pub fn connected_as_configured_user(&self, call: &CallHome) {
        let Peer { username, .. } = &call.destination.peer;
        let name = username.as_deref().unwrap_or(DEFAULT_USER).into();
        self.connected(call.connection_id, &User { name, recovery: false });
    }

    /// What a session sends in place of a record that it cannot deliver.
    pub fn gap_notification(
        &self,
        params: &SubscriptionParams,
        encoding: Encoding,
    ) -> Option<Node> {
        self.publisher.borrow().gap_notification(SubscriptionParams { encoding, ..params.clone() })
    }

    /// What a connection that is not up yet sends to find out whether ICMP objects.
    #[cfg(feature = "udp")]
    pub fn probe_notification(
        &self,
        connection_id: ConnectionId,
    ) -> Option<(std::rc::Rc<SubscriptionParams>, Node)> {
        self.publisher.borrow().probe_notification(connection_id)
    }

    /// The receiver has been told that it will not get a record or an update.
    pub fn note_undeliverable(
        &self,
        call: &CallHome,
        id: SubscriptionId,
        was_patch: bool,
        cause: &str,
    ) {
        self.update(|publisher, now| {
            publisher.note_trouble(call.connection_id, Some(cause), Some(id), now);
            if was_patch {
                publisher.patch_lost(call.connection_id, id);
            }
        });
        self.saves.at_once();
        let subject = format!("subscription {id}, receiver at {}", call.destination.peer);
        self.warnings.borrow_mut().warn(&subject, cause);
    }

    /// Says why the connection's records are being held back, or that they no longer are.
    #[cfg(feature = "https")]
    pub fn note_held_back(&self, connection_id: ConnectionId, cause: Option<&str>) {
        self.update(|publisher, now| publisher.note_trouble(connection_id, cause, None, now));
    }
}
