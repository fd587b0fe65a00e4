//! From a device's message to lines of output, with its signatures checked and its gaps reported.

use std::fmt::{self, Write};
use std::net::IpAddr;
use std::path::Path;
use std::sync::{Mutex, PoisonError};

use anyhow::Context;
use homeward_net::cert_to_name::own_name;
use homeward_net::{signature, tls};
use homeward_proto::model::{Encoding, Transport};
use homeward_system::logging::LogThrottle;
use homeward_yang::json::write_string;
use homeward_yang::text::{printable, quoted};
use rustls::crypto::WebPkiSupportedAlgorithms;
use rustls::pki_types::CertificateDer;

use super::message::{Message, Notification, Signature};
use super::output::Output;
use super::salvage::Bundle;
use super::{json, xml};
use crate::cli::arguments::Arguments;
use crate::cli::lines::{bound_in_words, write_json, write_line};

pub(super) struct Collector {
    pub output: Output,
    is_raw: bool,
    requires_signatures: bool,
    signers: Vec<CertificateDer<'static>>,
    algorithms: WebPkiSupportedAlgorithms,
    failures: Mutex<LogThrottle>,
}

/// Who a message comes from.
pub(super) struct Device {
    /// What it has proved to be, and over UDP its address.
    pub name: String,
    transport: Transport,
    /// How each of its lines starts.
    heading: String,
    certificate: Option<CertificateDer<'static>>,
}

/// Lines that are yet to be stored.
#[derive(Default)]
pub(super) struct Lines {
    pub text: Vec<u8>,
    /// Where each ends, and the domain and number of its record.
    pub ends: Vec<(usize, Option<(String, u32)>)>,
}

/// A message that is well formed, and cannot be trusted.
#[derive(Debug)]
pub(super) struct Untrusted(&'static str);

impl fmt::Display for Untrusted {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.0)
    }
}

impl std::error::Error for Untrusted {}

impl Device {
    pub fn new(name: Option<String>, address: IpAddr, transport: Transport) -> Self {
        let address = address.to_canonical().to_string();
        let name = name.unwrap_or_else(|| address.clone());
        let mut heading = String::from("{\"device\":");
        write_string(&name, &mut heading);
        member(&mut heading, "address", Some(&address));
        member(&mut heading, "transport", Some(&transport.identity().local));
        Self { name, transport, heading, certificate: None }
    }

    pub fn certified(
        chain: Option<&[CertificateDer<'static>]>,
        address: IpAddr,
        transport: Transport,
    ) -> Self {
        let certificate = chain.and_then(<[_]>::first).cloned();
        let name = certificate.as_deref().and_then(own_name);
        Self { certificate, ..Self::new(name, address, transport) }
    }
}

impl Lines {
    fn push(&mut self, line: &str, id: Option<(String, u32)>) {
        self.text.extend_from_slice(line.as_bytes());
        self.text.push(b'\n');
        self.ends.push((self.text.len(), id));
    }
}

impl Collector {
    pub fn new(arguments: &Arguments) -> anyhow::Result<Self> {
        let signers =
            arguments.option("signers").map(|path| tls::read_certificates(Path::new(path)));
        Ok(Self {
            signers: signers.transpose()?.unwrap_or_default(),
            output: Output::open(arguments.option("output").map(Path::new))?,
            is_raw: arguments.has("raw"),
            requires_signatures: arguments.has("require-signatures"),
            algorithms: tls::provider().signature_verification_algorithms,
            failures: Mutex::default(),
        })
    }

    pub fn takes_bundles(&self) -> bool {
        !self.is_raw
    }

    /// After an error, nothing of the message is among `lines`.
    pub fn read(
        &self,
        device: &Device,
        encoding: Encoding,
        bytes: &[u8],
        lines: &mut Lines,
    ) -> anyhow::Result<()> {
        let message = match (self.is_raw, encoding) {
            (true, Encoding::Xml) => return write_line(bytes, &mut lines.text),
            (_, Encoding::Xml) => xml::read(bytes),
            (_, Encoding::Json) => json::read(bytes),
        };
        let message = message.context("the message is malformed")?;
        if self.is_raw {
            let mut line = String::new();
            write_json(str::from_utf8(bytes)?, false, &mut line);
            lines.push(&line, None);
            return Ok(());
        }
        let of_all = self.verdict(device, message.signature.as_ref(), bytes)?;
        Ok(self.add(device, message, bytes, of_all, lines)?)
    }

    /// Like `read`, for a transport on which a device cannot be told that a message is malformed,
    /// and would send it again for ever. What cannot be read gets a line that says so, and the rest
    /// of a bundle is kept. Only a message that cannot be trusted is an error.
    pub fn read_or_salvage(
        &self,
        device: &Device,
        encoding: Encoding,
        bytes: &[u8],
        lines: &mut Lines,
    ) -> anyhow::Result<()> {
        let cause = match self.read(device, encoding, bytes, lines) {
            Err(error) if !error.is::<Untrusted>() => error,
            outcome => return outcome,
        };
        let Some(bundle) = Bundle::split(bytes).filter(|_| !self.is_raw) else {
            self.note_unreadable(device, &cause, bytes, lines);
            return Ok(());
        };
        let of_all = self.verdict(device, bundle.signature().as_ref(), bytes)?;
        let mut is_noted = false;
        for entry in &bundle.entries {
            let alone = bundle.with_only(entry);
            match xml::read(&alone) {
                Ok(message) => self.add(device, message, &alone, of_all, lines)?,
                Err(cause) => {
                    self.note_unreadable(device, &cause, entry, lines);
                    is_noted = true;
                }
            }
        }
        // The fault is then in the bundle's own header or footer.
        if !is_noted {
            self.note_unreadable(device, &cause, bytes, lines);
        }
        Ok(())
    }

    /// Adds a line that stands for `bytes`, and has them as text unless signatures are required.
    pub fn note_unreadable(
        &self,
        device: &Device,
        cause: &anyhow::Error,
        bytes: &[u8],
        lines: &mut Lines,
    ) {
        let cause = format!("{cause:#}");
        self.warn(&format!("gap: cannot read what {} has sent", quoted(&device.name)), &cause);
        let text = String::from_utf8_lossy(bytes);
        let text = Some(&*text).filter(|text| !text.is_empty() && !self.requires_signatures);
        if self.is_raw {
            if let Some(text) = text {
                lines.push(&printable(text), None);
            }
            return;
        }
        let mut line = device.heading.clone();
        member(&mut line, "unreadable", Some(&cause));
        member(&mut line, "text", text);
        line.push('}');
        lines.push(&line, None);
    }

    /// Adds a line for each notification of a message that was read from `bytes`, or for none.
    /// `of_all` is the verdict on the signature of the whole message.
    fn add(
        &self,
        device: &Device,
        message: Message,
        bytes: &[u8],
        of_all: Option<&'static str>,
        lines: &mut Lines,
    ) -> Result<(), Untrusted> {
        let verdicts = message.notifications.iter().map(|notification| {
            let verdict = self.verdict(device, notification.signature.as_ref(), bytes)?.or(of_all);
            if self.requires_signatures && verdict != Some("good") {
                return Err(Untrusted(
                    "a notification has no signature that can be verified (--require-signatures)",
                ));
            }
            Ok(verdict)
        });
        let verdicts = verdicts.collect::<Result<Vec<_>, _>>()?;
        let mut line = String::new();
        for (mut notification, verdict) in message.notifications.into_iter().zip(verdicts) {
            if let Some(count) = notification.skipped {
                let bound = bound_in_words(notification.skipped_bound.as_deref());
                log::warn!("gap: {} has skipped {bound}{count} records", quoted(&device.name));
            }
            // Anyone can send a datagram, and must not have a device's records taken for duplicates.
            notification.id.take_if(|_| device.transport == Transport::UdpNotif);
            line.clone_from(&device.heading);
            member(&mut line, "host", message.host.as_deref());
            describe(&notification, verdict, &mut line);
            lines.push(&line, notification.id);
        }
        Ok(())
    }

    #[cfg(feature = "udp")]
    pub fn note_missing(&self, device: &Device, count: u32, lines: &mut Lines) {
        self.warn("gap", &format!("{count} messages from {} are missing", device.name));
        if !self.is_raw {
            lines.push(&format!("{},\"missing-messages\":{count}}}", device.heading), None);
        }
    }

    pub fn warn(&self, subject: &str, cause: &str) {
        self.failures.lock().unwrap_or_else(PoisonError::into_inner).warn(subject, cause);
    }

    fn verdict(
        &self,
        device: &Device,
        signature: Option<&Signature>,
        bytes: &[u8],
    ) -> Result<Option<&'static str>, Untrusted> {
        let Some(Signature { algorithm, value, covers }) = signature else { return Ok(None) };
        let keys = device.certificate.as_ref().map_or(&self.signers[..], std::slice::from_ref);
        let signed = bytes.get(covers.clone()).unwrap_or_default();
        match keys
            .iter()
            .any(|key| signature::verify(key, &self.algorithms, (algorithm, value), signed))
        {
            true => Ok(Some("good")),
            false if keys.is_empty() => Ok(Some("unchecked")),
            false => Err(Untrusted("a signature does not verify")),
        }
    }
}

fn describe(notification: &Notification, verdict: Option<&str>, line: &mut String) {
    member(line, "time", Some(&notification.time));
    if let Some((first, others)) = notification.subscriptions.split_first() {
        let _ = write!(line, ",\"subscriptions\":[{first}");
        for id in others.iter() {
            _ = write!(line, ",{id}");
        }
        line.push(']');
    }
    if let Some((domain, id)) = &notification.id {
        member(line, "domain", Some(domain));
        let _ = write!(line, ",\"id\":{id}");
    }
    member(line, "module", notification.module.as_deref());
    member(line, "name", notification.name.as_deref());
    member(line, "signature", verdict);
    for count in notification.skipped.iter() {
        _ = write!(line, ",\"skipped-records\":{count}");
    }
    member(line, "skipped-bound", notification.skipped_bound.as_deref());
    // A string is written with the escapes of JSON alone, so that XML in it can still be read.
    let (name, content) = match notification.encoding {
        Encoding::Xml => ("xml", &serde_json::to_string(&notification.content).unwrap_or_default()),
        Encoding::Json => ("json", &notification.content),
    };
    line.extend([",\"", name, "\":"]);
    write_json(content, false, line);
    line.push('}');
}

fn member(line: &mut String, name: &str, value: Option<&str>) {
    if let Some(value) = value {
        line.extend([",\"", name, "\":"]);
        write_string(value, line);
    }
}
