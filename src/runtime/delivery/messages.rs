//! What a transport needs in order to put notifications into messages: names, bundling and signing.

use std::rc::Rc;
use std::sync::Arc;

use homeward_net::signature::Signer;
use homeward_proto::config::sections::headers::Signing;
use homeward_proto::publisher::{ConnectionId, StreamId};
use homeward_yang::canonical_host;

use super::Delivery;

impl Delivery {
    /// The device's name, if it has one that is an `inet:host-name`.
    pub fn host_name(&self) -> Option<String> {
        self.host_name.clone().or_else(|| host_name(nix::unistd::gethostname().ok()?.to_str()?))
    }

    pub fn journal_name(&self, id: StreamId) -> &str {
        self.streams.all()[id.0].name()
    }

    /// What the configuration wants signed, if it has any headers.
    pub fn signing(&self) -> Option<Rc<Signing>> {
        self.datastores.read().view()
    }

    pub fn signer(&self) -> Option<Arc<Signer>> {
        self.access.signer()
    }

    /// What has been transmitted since the last call goes out as one message.
    pub fn bundled(&self, connection_id: ConnectionId) {
        self.update_unreported(|publisher| publisher.bundled(connection_id));
    }

    /// The connection has started, or has finished, waiting for a signature.
    pub fn set_signing(&self, connection_id: ConnectionId, is_busy: bool) {
        self.update_unreported(|publisher| publisher.signing(connection_id, is_busy));
    }
}

/// `text` as an `inet:host-name`, if it is one.
pub(crate) fn host_name(text: &str) -> Option<String> {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'.');
    canonical_host(text.trim()).filter(|name| name.len() >= 2 && name.bytes().all(is_allowed))
}
