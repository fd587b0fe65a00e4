//! A session's bundles (draft-ietf-netconf-notification-messages-04): their size, their headers,
//! and what is signed in them.

use std::pin::Pin;
use std::rc::Rc;

use anyhow::Context;
use homeward_proto::model::Encoding;
use homeward_proto::publisher::ConnectionId;
use homeward_system::clock;
use tokio::task::spawn_blocking;

use super::draft::Draft;
use super::gather::{Item, MessageLimits, RecordId};
use super::single::JSON_IN_XML;
use crate::runtime::Delivery;

/// The most notifications in a signed bundle, so that a slow signer delays replies only briefly.
const MAX_SIGNED: usize = 64;

/// A message that may still be waiting for its signatures.
pub(crate) type Sealing = Pin<Box<dyn Future<Output = anyhow::Result<Vec<u8>>>>>;

/// Makes one session's bundles, and owns their numbering. The session gathers as many items as
/// `room` allows, and passes them to `seal`.
pub(crate) struct Bundler {
    delivery: Rc<Delivery>,
    /// The `message-generator-id`. Each session has its own, so that its message ids have no gaps.
    generator: String,
    message_id: u32,
}

impl Bundler {
    pub fn new(delivery: Rc<Delivery>) -> Self {
        let host = delivery.host_name().unwrap_or_else(|| "homeward".into());
        let generator = format!("{host}/{:016x}", fastrand::u64(..) ^ clock::wall().0 as u64);
        Self { delivery, generator, message_id: 0 }
    }

    pub fn room(&self) -> MessageLimits {
        let signs = self.delivery.signing().is_some_and(|signing| signing.covers_any());
        let items = if signs { MAX_SIGNED } else { usize::from(u16::MAX / 2) };
        MessageLimits { bytes: self.delivery.limits().bundle_bytes, items, is_bundle: true }
    }

    /// Builds the next bundle in `encoding`, and signs it on a blocking thread if need be. An XML
    /// bundle can hold JSON items.
    pub fn seal(
        &mut self,
        connection_id: ConnectionId,
        items: &[Item],
        encoding: Encoding,
    ) -> Sealing {
        let draft = self.draft(items, encoding);
        let delivery = self.delivery.clone();
        Box::pin(async move {
            if !draft.needs_signer() {
                return draft.finish(None);
            }
            let signer =
                delivery.signer().context("cannot sign: the settings have no [tls] table")?;
            delivery.set_signing(connection_id, true);
            let signed = spawn_blocking(move || draft.finish(Some(&signer))).await;
            delivery.set_signing(connection_id, false);
            signed?.context("cannot sign")
        })
    }

    /// Makes the next bundle reuse the last one's `message-id`, because that one was refused.
    #[cfg(feature = "https")]
    pub fn reuse_message_id(&mut self) {
        self.message_id = self.message_id.wrapping_sub(1);
    }

    fn draft(&mut self, items: &[Item], encoding: Encoding) -> Draft {
        self.message_id = self.message_id.wrapping_add(1);
        let signing = self.delivery.signing().unwrap_or_default();
        let size = items.iter().map(|item| 512 + item.content.len()).sum();
        let mut draft = Draft::new(encoding, size);
        draft.open("message-header");
        draft.text("message-time", clock::wall().to_string().as_bytes());
        draft.numbers("message-id", false, [self.message_id]);
        draft.text("message-generator-id", self.generator.as_bytes());
        draft.numbers("notification-count", false, [items.len() as u32]);
        draft.close("message-header");
        let mut domain = (None, String::new());
        for item in items {
            let [module, name] = &*item.kind;
            draft.open_notification();
            draft.open("notification-header");
            draft.text("notification-time", &item.time);
            draft.text("yang-module", module.as_bytes());
            draft.text("yang-notification-name", name.as_bytes());
            draft.numbers("subscription-id", true, item.params.iter().map(|params| params.id.0));
            if let Some(RecordId { stream, epoch, sequence }) = item.record {
                let key = Some((stream, epoch, sequence.0 >> 32));
                if domain.0 != key {
                    let name = self.delivery.journal_name(stream);
                    domain = (key, domain_id(name, epoch, sequence.0));
                }
                draft.numbers("notification-id", false, [sequence.0 as u32]);
                draft.text("observation-domain-id", domain.1.as_bytes());
            }
            draft.close("notification-header");
            let [before, after] = if item.encoding == encoding { ["", ""] } else { JSON_IN_XML };
            draft.contents([before.as_bytes(), &item.content, after.as_bytes()]);
            draft.close_notification(signing.covers(module, name));
        }
        draft.close_message(signing.messages);
        draft
    }
}

/// The `observation-domain-id`: the stream, the epoch and the upper half of the sequence number,
/// whose lower half is the `notification-id`. So the pair never repeats, even after a wrap, in a
/// new journal or in a copy.
fn domain_id(stream: &str, epoch: u64, sequence: u64) -> String {
    format!("{stream}/{epoch:x}/{}", sequence >> 32)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wrap_or_a_new_journal_starts_another_domain() {
        let last = u64::from(u32::MAX);
        assert_eq!(domain_id("NETCONF", 255, last), "NETCONF/ff/0");
        assert_eq!(domain_id("NETCONF", 255, last + 1), "NETCONF/ff/1");
        assert_eq!(domain_id("NETCONF", 256, 0), "NETCONF/100/0");
    }
}
