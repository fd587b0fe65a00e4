//! What a receiver says that it takes (draft-ietf-netconf-https-notif section 3).

use anyhow::{Context, ensure};
use hyper::StatusCode;
use serde_json::Value;

use super::requests::Requests;
use crate::base::text::read_text;
use crate::datastore::model::Encoding;
use crate::messages::is_bundle_capability;
use crate::yang::{self, TreeLimits};

/// The draft's examples have the first, and its registry the second.
const PREFIXES: [&str; 2] =
    ["urn:ietf:capability:https-notif-receiver:", "urn:ietf:params:yang-notif:https-capability:"];
/// A receiver need not have the resource.
const ABSENT: [StatusCode; 4] = [
    StatusCode::NO_CONTENT,
    StatusCode::NOT_FOUND,
    StatusCode::METHOD_NOT_ALLOWED,
    StatusCode::NOT_IMPLEMENTED,
];

#[derive(Debug, Default, PartialEq)]
pub(super) struct Offer {
    /// By `Encoding`.
    encodings: [bool; 2],
    pub takes_bundles: bool,
}

pub(super) async fn discover(requests: &mut Requests<'_>) -> anyhow::Result<Offer> {
    let reply = requests.send("capabilities", None).await?;
    if ABSENT.contains(&reply.status) {
        return Ok(Offer::default());
    }
    ensure!(reply.status.is_success(), "capabilities: {reply}");
    let body = reply.body.context("the receiver's capabilities are too long, or cut short")?;
    Offer::read(&body).context("the receiver's capabilities are malformed")
}

impl Offer {
    /// No module describes the document, so its names may be in any namespace.
    fn read(body: &[u8]) -> anyhow::Result<Self> {
        let (text, mut offer) = (read_text(body, usize::MAX >> 1)?, Self::default());
        if text.trim_start().starts_with('<') {
            let root = yang::parse(text.as_bytes(), TreeLimits::WIDEST)?;
            ensure!(*root.name.local == *"receiver-capabilities", "they are in {}", root.name);
            root.children.iter().for_each(|capability| offer.note(capability.value()));
        } else if !text.trim().is_empty() {
            let root: Value = serde_json::from_str(&text)?;
            let all = member(&root, "receiver-capabilities")
                .context("they have no receiver-capabilities")?;
            let list = member(all, "receiver-capability").unwrap_or(&Value::Null);
            let list = list.as_array().map_or(std::slice::from_ref(list), Vec::as_slice);
            list.iter().filter_map(Value::as_str).for_each(|uri| offer.note(uri.trim()));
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

    /// A receiver that names no encoding is taken to accept either.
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
    use crate::yang::module::BUNDLES;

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
