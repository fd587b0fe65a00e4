//! Turns a device's message into records, checks its signatures, and warns of gaps.

use std::fmt;
use std::sync::Arc;

use anyhow::Context;
use homeward_net::lines::{bound_in_words, write_json, xml_on_one_line};
use homeward_net::{signature, tls};
use homeward_proto::model::{Encoding, Transport};
use homeward_yang::text::{printable, quoted};
use rustls::crypto::WebPkiSupportedAlgorithms;

use super::message::{Message, Signature};
use super::salvage::SplitBundle;
use super::{json, xml};
use crate::config::Config;
use crate::record::{Device, Record, RecordKind, Verdict};
use crate::warnings::Warnings;

/// Decodes messages as the [`Config`] says, and appends their records to the caller's list.
///
/// It keeps nothing between messages, so all listeners share one.
pub(crate) struct Decoder {
    config: Config,
    algorithms: WebPkiSupportedAlgorithms,
    warnings: Warnings,
}

/// Why a message that is well formed is refused all the same.
#[derive(Debug)]
pub(crate) enum Untrusted {
    BadSignature,
    NoGoodSignature,
}

impl fmt::Display for Untrusted {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::BadSignature => "a signature does not verify",
            Self::NoGoodSignature => {
                "a notification has no signature that can be verified (--require-signatures)"
            }
        })
    }
}

impl std::error::Error for Untrusted {}

impl Decoder {
    pub fn new(config: Config, warnings: Warnings) -> Self {
        Self { config, algorithms: tls::provider().signature_verification_algorithms, warnings }
    }

    /// Whether devices are to be told that they may send bundles.
    pub fn takes_bundles(&self) -> bool {
        !self.config.raw
    }

    /// Appends all the records of a message, or after an error none of them.
    pub fn decode(
        &self,
        device: &Arc<Device>,
        encoding: Encoding,
        bytes: &[u8],
        records: &mut Vec<Record>,
    ) -> anyhow::Result<()> {
        if self.config.raw {
            push(records, device, RecordKind::Raw(raw_line(encoding, bytes)?));
            return Ok(());
        }
        let message = parse(encoding, bytes)?;
        let message_verdict = self.verify(device, message.signature.as_ref(), bytes)?;
        Ok(self.add_notifications(device, message, bytes, message_verdict, records)?)
    }

    /// Like `decode`, for a transport on which a device cannot be told that a message is malformed,
    /// and would send it again for ever. What cannot be read gets a record that says so, and the
    /// rest of a bundle is kept. The only error is [`Untrusted`].
    pub fn decode_or_salvage(
        &self,
        device: &Arc<Device>,
        encoding: Encoding,
        bytes: &[u8],
        records: &mut Vec<Record>,
    ) -> anyhow::Result<()> {
        let cause = match self.decode(device, encoding, bytes, records) {
            Err(error) if !error.is::<Untrusted>() => error,
            outcome => return outcome,
        };
        let Some(bundle) = SplitBundle::split(bytes).filter(|_| !self.config.raw) else {
            self.add_unreadable(device, &cause, bytes, records);
            return Ok(());
        };
        let message_verdict = self.verify(device, bundle.signature().as_ref(), bytes)?;
        let mut has_bad_entry = false;
        for entry in &bundle.entries {
            let alone = bundle.with_only(entry);
            match xml::read(&alone) {
                Ok(message) => {
                    self.add_notifications(device, message, &alone, message_verdict, records)?;
                }
                Err(cause) => {
                    self.add_unreadable(device, &cause, entry, records);
                    has_bad_entry = true;
                }
            }
        }
        // If every entry could be read, the fault is in the bundle's own header or footer.
        if !has_bad_entry {
            self.add_unreadable(device, &cause, bytes, records);
        }
        Ok(())
    }

    /// Warns that `bytes` cannot be read, and appends a record that stands for them.
    pub fn add_unreadable(
        &self,
        device: &Arc<Device>,
        cause: &anyhow::Error,
        bytes: &[u8],
        records: &mut Vec<Record>,
    ) {
        let cause = format!("{cause:#}");
        let subject = format!("gap: cannot read what {} has sent", quoted(&device.name));
        self.warnings.warn(&subject, &cause);
        // Where signatures are required, text that none covers must not reach the sink.
        let keeps_text = !bytes.is_empty() && !self.config.require_signatures;
        let text = keeps_text.then(|| String::from_utf8_lossy(bytes).into_owned());
        if !self.config.raw {
            push(records, device, RecordKind::Unreadable { cause, text });
        } else if let Some(text) = text {
            push(records, device, RecordKind::Raw(printable(&text).into_owned()));
        }
    }

    /// Warns of a gap of `count` messages in UDP-notif's ids, and appends a record for it.
    #[cfg(feature = "udp")]
    pub fn add_missing(&self, device: &Arc<Device>, count: u32, records: &mut Vec<Record>) {
        self.warnings.warn("gap", &format!("{count} messages from {} are missing", device.name));
        if !self.config.raw {
            push(records, device, RecordKind::MissingMessages(count));
        }
    }

    /// Appends every notification of a message that was parsed from `bytes`, or none of them.
    /// `message_verdict` stands for those that have no signature of their own.
    fn add_notifications(
        &self,
        device: &Arc<Device>,
        mut message: Message,
        bytes: &[u8],
        message_verdict: Option<Verdict>,
        records: &mut Vec<Record>,
    ) -> Result<(), Untrusted> {
        for parsed in &mut message.notifications {
            let verdict =
                self.verify(device, parsed.signature.as_ref(), bytes)?.or(message_verdict);
            if self.config.require_signatures && verdict != Some(Verdict::Good) {
                return Err(Untrusted::NoGoodSignature);
            }
            parsed.notification.signature = verdict;
        }
        for parsed in message.notifications {
            let mut notification = parsed.notification;
            if let Some(count) = notification.skipped_records {
                let bound = bound_in_words(notification.skipped_bound.as_deref());
                log::warn!("gap: {} has skipped {bound}{count} records", quoted(&device.name));
            }
            // Anyone can forge a datagram. Its id could have a real record dropped as a duplicate.
            if device.transport == Transport::UdpNotif {
                notification.id = None;
            }
            push(records, device, RecordKind::Notification(notification));
        }
        Ok(())
    }

    /// Checks a signature with the device's certificate, or with the signers' if it has none.
    fn verify(
        &self,
        device: &Device,
        signature: Option<&Signature>,
        bytes: &[u8],
    ) -> Result<Option<Verdict>, Untrusted> {
        let Some(Signature { algorithm, value, covers }) = signature else { return Ok(None) };
        let certificates = match &device.certificate {
            Some(own) => std::slice::from_ref(own),
            None => &self.config.signers,
        };
        if certificates.is_empty() {
            return Ok(Some(Verdict::Unchecked));
        }
        let signed = bytes.get(covers.clone()).unwrap_or_default();
        let is_good = certificates
            .iter()
            .any(|each| signature::verify(each, &self.algorithms, algorithm, value, signed));
        if is_good { Ok(Some(Verdict::Good)) } else { Err(Untrusted::BadSignature) }
    }
}

fn parse(encoding: Encoding, bytes: &[u8]) -> anyhow::Result<Message> {
    let message = match encoding {
        Encoding::Xml => xml::read(bytes),
        Encoding::Json => json::read(bytes),
    };
    message.context("the message is malformed")
}

fn raw_line(encoding: Encoding, bytes: &[u8]) -> anyhow::Result<String> {
    if encoding == Encoding::Xml {
        return Ok(xml_on_one_line(bytes)?.into_owned());
    }
    // `write_json` is right only for valid JSON.
    parse(encoding, bytes)?;
    let mut line = String::new();
    write_json(str::from_utf8(bytes)?, false, &mut line);
    Ok(line)
}

fn push(records: &mut Vec<Record>, device: &Arc<Device>, kind: RecordKind) {
    records.push(Record { device: device.clone(), kind });
}
