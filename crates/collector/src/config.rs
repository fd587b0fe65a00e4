//! What the caller decides: how messages are decoded, and what each listener speaks.
//!
//! Keys and certificates arrive already loaded, so the caller chooses where they are kept.

use rustls::pki_types::{CertificateDer, ServerName};

/// How messages are decoded, on every listener.
#[derive(Default)]
pub struct Config {
    /// Ask devices for no bundles, and pass each message on as a [`crate::RecordKind::Raw`].
    /// Signatures are then not checked.
    pub raw: bool,
    /// Refuse every notification that no good signature covers.
    pub require_signatures: bool,
    /// These verify the signatures of devices that show no certificate, as over SSH and UDP.
    pub signers: Vec<CertificateDer<'static>>,
}

/// What a listener speaks, with the credentials for it.
#[allow(clippy::large_enum_variant, reason = "one is made for each listener, and is not stored")]
pub enum Protocol {
    /// NETCONF call home over TLS (RFC 8071), in which the collector is the TLS client.
    NetconfTls {
        /// The collector's certificate, and the CAs of devices.
        tls: rustls::ClientConfig,
        /// Without it, a device's certificate must name the address that the device calls from.
        device_name: Option<DeviceName>,
    },
    /// NETCONF call home over SSH (RFC 8071), in which the collector is the SSH client.
    #[cfg(feature = "ssh")]
    NetconfSsh(homeward_net::ssh::client::SshClient),
    /// An HTTPS receiver (draft-ietf-netconf-https-notif).
    #[cfg(feature = "https")]
    Https {
        /// The collector's certificate, and the CAs of devices. The collector sets ALPN itself.
        tls: rustls::ServerConfig,
        /// Without it, any certificate from those CAs is accepted.
        device_name: Option<DeviceName>,
    },
    /// UDP-notif (draft-ietf-netconf-udp-notif), which authenticates and acknowledges nobody.
    #[cfg(feature = "udp")]
    UdpNotif,
}

/// A host name or an address that a device's certificate must be valid for.
#[derive(Clone, Debug)]
pub struct DeviceName(pub(crate) ServerName<'static>);

impl DeviceName {
    /// Returns `None` if `text` is neither a host name nor an address.
    pub fn new(text: &str) -> Option<Self> {
        ServerName::try_from(text.to_owned()).ok().map(Self)
    }
}
