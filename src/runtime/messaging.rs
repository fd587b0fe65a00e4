//! What sessions need of the engine to make messages, and to say what became of them.

use std::sync::Arc;

use homeward_net::signature::Signer;
use homeward_proto::publisher::ConnectionId;
use homeward_yang::canonical_host;

use super::Engine;

impl Engine {
    /// The device's name, if it has one that is an `inet:host-name`.
    pub fn host_name(&self) -> Option<String> {
        self.host_name.clone().or_else(|| host_name(nix::unistd::gethostname().ok()?.to_str()?))
    }

    pub fn signer(&self) -> Option<Arc<Signer>> {
        self.signer.borrow().clone()
    }

    pub fn set_signer(&self, signer: Option<Arc<Signer>>) {
        self.signer.replace(signer);
    }

    /// What has been transmitted since the last call goes out as one message.
    pub fn bundled(&self, connection_id: ConnectionId) {
        self.publisher.borrow_mut().bundled(connection_id);
    }

    pub fn signing(&self, connection_id: ConnectionId, is_busy: bool) {
        self.publisher.borrow_mut().signing(connection_id, is_busy);
    }
}

/// `text` as an `inet:host-name`, if it is one.
pub(crate) fn host_name(text: &str) -> Option<String> {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'.');
    canonical_host(text.trim()).filter(|name| name.len() >= 2 && name.bytes().all(is_allowed))
}

#[cfg(any(feature = "https", feature = "udp"))]
mod without_netconf {
    use super::{ConnectionId, Engine};
    use crate::runtime::Call;
    use homeward_proto::access::User;
    use homeward_proto::model::{Encoding, Peer, SubscriptionId, SubscriptionParams};
    use homeward_yang::Node;

    /// Whose rights a receiver has that proves no name, and is given none.
    const DEFAULT_USER: &str = "receiver";

    impl Engine {
        /// The connection is up, with the rights of the configured user.
        pub fn reached(&self, call: &Call) {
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
            self.publisher
                .borrow()
                .gap_notification(SubscriptionParams { encoding, ..params.clone() })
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
        pub fn gave_up(&self, call: &Call, id: SubscriptionId, was_patch: bool, cause: &str) {
            self.update(|publisher, now| {
                publisher.note_trouble(call.connection_id, Some(cause), Some(id), now);
                if was_patch {
                    publisher.patch_lost(call.connection_id, id);
                }
            });
            self.unsaved.at_once();
            let subject = format!("subscription {id}, receiver at {}", call.destination.peer);
            self.gaps.borrow_mut().warn(&subject, cause);
        }

        /// Says why the connection's records are being held back, or that they no longer are.
        #[cfg(feature = "https")]
        pub fn held_back(&self, connection_id: ConnectionId, cause: Option<&str>) {
            self.update(|publisher, now| publisher.note_trouble(connection_id, cause, None, now));
        }
    }
}
