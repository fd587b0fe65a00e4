//! The capabilities that an HTTPS receiver advertises (draft-ietf-netconf-https-notif section 3).

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::net::SocketAddr;

use anyhow::{Context, ensure};
use homeward_net::netconf::hello::is_bundle_capability;
use homeward_proto::model::Encoding;
use homeward_yang::TreeLimits;
use homeward_yang::text::read_text;
use serde_json::Value;

use super::requests::Requests;
use crate::sockets::failover::MAX_REMEMBERED;

/// The prefixes of capability URIs. The draft's examples use the first, and its registry the
/// second.
const PREFIXES: [&str; 2] =
    ["urn:ietf:capability:https-notif-receiver:", "urn:ietf:params:yang-notif:https-capability:"];

/// The encodings and forms of message that a receiver accepts.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Offer {
    /// Which encodings it accepts, indexed by `Encoding`.
    encodings: [bool; 2],
    pub takes_bundles: bool,
}

/// The encoding that each of a receiver's addresses last answered with 415, and what it offered
/// then.
#[derive(Default)]
pub(crate) struct UnsupportedEncodings(RefCell<BTreeMap<SocketAddr, (Offer, Encoding)>>);

impl UnsupportedEncodings {
    pub(super) fn note(&self, address: SocketAddr, offer: Offer, encoding: Encoding) {
        let all = &mut *self.0.borrow_mut();
        if all.len() == MAX_REMEMBERED {
            all.pop_first();
        }
        all.insert(address, (offer, encoding));
    }

    /// The other encoding, if the address has refused one and its capabilities are as they were.
    pub(super) fn alternative(&self, address: SocketAddr, offer: Offer) -> Option<Encoding> {
        let (offered, refused) = *self.0.borrow().get(&address)?;
        Encoding::ALL.into_iter().find(|encoding| offered == offer && *encoding != refused)
    }
}

/// Fetches the receiver's capabilities. Discovery is optional (section 3.1), so any answer but a
/// list of capabilities counts as an empty list. A faulty receiver shows in its answer to a POST.
pub(super) async fn discover(requests: &mut Requests<'_>) -> anyhow::Result<Offer> {
    let reply = requests.get("capabilities").await?;
    let body = reply.body.filter(|_| reply.status.is_success());
    Ok(body.and_then(|body| Offer::read(&body).ok()).unwrap_or_default())
}

impl Offer {
    /// Parses capabilities in XML or JSON. No module describes them, so any namespace is accepted.
    fn read(body: &[u8]) -> anyhow::Result<Self> {
        let text = read_text(body, usize::MAX >> 1)?;
        let mut offer = Self::default();
        if text.trim_start().starts_with('<') {
            let root = homeward_yang::parse(text.as_bytes(), TreeLimits::WIDEST)?;
            ensure!(*root.name.local == *"receiver-capabilities", "they are in {}", root.name);
            for capability in root.children.iter() {
                offer.note(capability.value());
            }
        } else if !text.trim().is_empty() {
            let root: Value = serde_json::from_str(&text)?;
            let all = member(&root, "receiver-capabilities")
                .context("they have no receiver-capabilities")?;
            let list = member(all, "receiver-capability").unwrap_or(&Value::Null);
            let list = list.as_array().map_or(std::slice::from_ref(list), Vec::as_slice);
            for uri in list.iter().filter_map(Value::as_str) {
                offer.note(uri.trim());
            }
        }
        Ok(offer)
    }

    fn note(&mut self, uri: &str) {
        match PREFIXES.iter().find_map(|prefix| uri.strip_prefix(prefix)) {
            Some("encoding:xml") => self.encodings[Encoding::Xml as usize] = true,
            Some("encoding:json") => self.encodings[Encoding::Json as usize] = true,
            _ => self.takes_bundles |= is_bundle_capability(uri),
        }
    }

    /// The configured encoding, or else the first that the receiver accepts. A receiver that names
    /// no encoding is taken to accept either.
    pub fn encoding(&self, configured: Option<Encoding>) -> anyhow::Result<Encoding> {
        let takes = |encoding: &Encoding| {
            self.encodings[*encoding as usize] || self.encodings == [false; 2]
        };
        let encoding = configured.or(Encoding::ALL.into_iter().find(takes)).unwrap_or_default();
        ensure!(
            takes(&encoding),
            "the subscription has {}, which the receiver's capabilities leave out",
            &*encoding.identity().local
        );
        Ok(encoding)
    }
}

fn member<'a>(object: &'a Value, local: &str) -> Option<&'a Value> {
    let mut members = object.as_object()?.iter();
    members.find(|(name, _)| name.rsplit(':').next() == Some(local)).map(|(_, value)| value)
}

#[cfg(test)]
mod tests {
    use super::*;
    use homeward_yang::schema::module::BUNDLES;

    #[test]
    fn both_prefixes_are_read_in_either_encoding_however_it_is_written() {
        for prefix in PREFIXES {
            let xml = format!(
                "\u{feff}<p:receiver-capabilities xmlns:p='u'>\r\n<p:receiver-capability>\r\n {prefix}encoding:json\r\n\
                 </p:receiver-capability><p:receiver-capability>{BUNDLES}</p:receiver-capability></p:receiver-capabilities>"
            );
            let json = format!(
                r#"{{"m:receiver-capabilities":{{"receiver-capability":["urn:x", 1, "{prefix}encoding:json", "{BUNDLES}"]}}}}"#
            );
            let wide: Vec<_> = xml.encode_utf16().flat_map(u16::to_le_bytes).collect();
            for body in [xml.as_bytes(), json.as_bytes(), &wide] {
                let offer = Offer::read(body).unwrap();
                assert_eq!(offer, Offer { encodings: [false, true], takes_bundles: true });
                assert_eq!(offer.encoding(None).unwrap(), Encoding::Json);
                assert!(offer.encoding(Some(Encoding::Xml)).is_err());
            }
        }
        assert_eq!(Offer::read(b"\n").unwrap().encoding(None).unwrap(), Encoding::Xml);
        assert!(Offer::read(b"<html/>").is_err() && Offer::read(b"ok").is_err());
    }
}
