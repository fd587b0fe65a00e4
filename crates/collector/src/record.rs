//! What a sink is given: records, and the device that each came from.
//!
//! All text in these types was chosen by a device. Escape it before it reaches a terminal.

use std::net::IpAddr;
use std::sync::Arc;

use homeward_net::cert_to_name::own_name;
use homeward_proto::model::Transport;
use rustls::pki_types::CertificateDer;
use serde::Serialize;
use serde_json::value::RawValue;

/// One thing that a device has sent, or has failed to send. The built-in sinks write it as a line.
#[derive(Clone, Debug)]
pub struct Record {
    /// The sender, which all records of one connection share.
    pub device: Arc<Device>,
    /// What was received.
    pub kind: RecordKind,
}

/// The kinds of [`Record`].
#[derive(Clone, Debug)]
#[allow(clippy::large_enum_variant, reason = "nearly every record is of the largest kind")]
pub enum RecordKind {
    /// An event, an update or a subscription's state change.
    Notification(Notification),
    /// A gap in UDP-notif's message ids: this many messages have not arrived.
    MissingMessages(u32),
    /// A message, or one entry of a bundle, that could not be decoded.
    Unreadable {
        /// Why it could not.
        cause: String,
        /// What was sent. It is absent if that was empty or too long, or signatures are required.
        text: Option<String>,
    },
    /// A whole message under [`crate::Config::raw`], as one line that is harmless on a terminal.
    Raw(String),
}

/// A notification with its headers, whichever form and encoding its message had.
#[derive(Clone, Debug, Default)]
pub struct Notification {
    /// The `hostname` of its envelope, if it came in one.
    pub host: Option<String>,
    /// When it was made, as the device wrote it.
    pub time: String,
    /// The subscriptions that its header names.
    pub subscriptions: Vec<u32>,
    /// It is absent unless the header has both parts, and always over UDP.
    pub id: Option<RecordId>,
    /// The header's `yang-module`.
    pub module: Option<String>,
    /// The header's `yang-notification-name`.
    pub name: Option<String>,
    /// It is absent if neither the notification nor its message was signed.
    pub signature: Option<Verdict>,
    /// How many records this state change says that the device has skipped.
    pub skipped_records: Option<u64>,
    /// `at-most` or `at-least`, if that count is not exact.
    pub skipped_bound: Option<String>,
    /// The notification itself.
    pub content: Content,
}

/// Identifies an event record among those of one device, and so tells a duplicate.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RecordId {
    /// The header's `observation-domain-id`.
    pub domain: String,
    /// The header's `notification-id`.
    pub number: u32,
}

/// The outcome of checking a signature. A message with a bad signature yields no record at all.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    /// It verifies with the device's certificate, or with one of [`crate::Config::signers`].
    Good,
    /// There is no certificate to verify it with.
    Unchecked,
}

/// A notification's content, as the device wrote it.
#[derive(Clone, Debug)]
pub enum Content {
    /// One element, which declares every namespace that it had inherited.
    Xml(String),
    /// One object (RFC 7951).
    Json(Box<RawValue>),
}

impl Default for Content {
    fn default() -> Self {
        Self::Xml(String::new())
    }
}

impl Content {
    /// The text, in either encoding.
    pub fn as_str(&self) -> &str {
        match self {
            Self::Xml(element) => element,
            Self::Json(object) => object.get(),
        }
    }
}

/// The sender of a record.
#[derive(Debug)]
pub struct Device {
    /// The name in its certificate, or its SSH host key's fingerprint, or else its address.
    pub name: String,
    /// Where it connected or sent from.
    pub address: IpAddr,
    /// How its messages arrive.
    pub transport: Transport,
    /// The certificate that it has authenticated with, over TLS.
    pub certificate: Option<CertificateDer<'static>>,
}

impl Device {
    /// A device that has shown no certificate.
    pub fn new(name: Option<String>, address: IpAddr, transport: Transport) -> Self {
        let address = address.to_canonical();
        let name = name.unwrap_or_else(|| address.to_string());
        Self { name, address, transport, certificate: None }
    }

    /// A device named by the first certificate of the `chain` that TLS has verified.
    pub(crate) fn with_certificate(
        chain: Option<&[CertificateDer<'static>]>,
        address: IpAddr,
        transport: Transport,
    ) -> Self {
        let certificate = chain.and_then(<[_]>::first).cloned();
        let name = certificate.as_deref().and_then(own_name);
        Self { certificate, ..Self::new(name, address, transport) }
    }
}
