//! What a session reports of the messages that it has been handed.

use std::rc::Rc;

use homeward_yang::Node;
use homeward_yang::time::Now;

use super::Publisher;
use super::connection::{LinkId, Phase};
use super::state_change::Shortage;
use super::state_change::{Gap, News, Notice};
use crate::model::{SubscriptionId, Terms};
use crate::record::Sequence;

impl Publisher {
    /// What has been transmitted since the last call goes out as one message.
    pub fn bundled(&mut self, id: LinkId) {
        if let Some(session) = self.links.session(id) {
            let bundles = session.bundles.get_or_insert_default();
            bundles.sent += 1;
            bundles.ends.note(bundles.sent, Sequence(session.sent));
        }
    }

    /// While a session waits for its signer, that is why its receivers fall behind.
    pub fn signing(&mut self, id: LinkId, is_busy: bool) {
        if let Some(session) = self.links.session(id) {
            session.shortage = if is_busy { Shortage::Resources } else { Shortage::Bandwidth };
        }
    }

    /// The peer's TCP has acknowledged the session's first `count` notification messages.
    pub fn delivered(&mut self, id: LinkId, count: u64) {
        if let Some(session) = self.links.session(id) {
            session.delivered = session.delivered.max(count);
            self.confirm(id);
        }
    }

    /// `hw:acknowledge`, for which a bundle is one message. If `count` is more than were sent, returns how many were.
    pub fn acknowledge(&mut self, id: LinkId, count: u64) -> Result<(), u64> {
        let Some(session) = self.links.session(id) else { return Ok(()) };
        let sent = session.bundles.as_ref().map_or(session.sent, |bundles| bundles.sent);
        if count > sent {
            return Err(sent);
        }
        let count = match &mut session.bundles {
            Some(bundles) => bundles.ends.confirm(count).map_or(0, |end| end.0),
            None => count,
        };
        session.acknowledged = session.acknowledged.max(count);
        self.delivered(id, count);
        Ok(())
    }

    fn confirm(&mut self, id: LinkId) {
        let Some(link) = self.links.get_mut(id) else { return };
        let Phase::Up(session) = &mut link.phase else { return };
        for member in &link.members {
            if let Some(receiver) = self.receivers.get_mut(member) {
                receiver.confirm(id, session);
            }
        }
        if link.deadline().is_some() {
            self.links.mark_changed(id);
        }
    }
}

impl Publisher {
    /// What a session sends in place of a record that it cannot deliver (RFC 8639 2.5.2).
    pub fn gap_notice(&self, terms: Terms) -> Option<Node> {
        Notice(terms.into(), News::Started { replay: None, skipped: Gap::exactly(1) })
            .to_node(&|id| self.subscriptions.contains_key(&id))
    }

    /// A `subscription-started` for one of the link's receivers, which leaves it `connecting`.
    pub fn probe_notice(&self, id: LinkId) -> Option<(Rc<Terms>, Node)> {
        let mut members =
            self.links.get(id)?.members.iter().filter_map(|id| self.receivers.get(id));
        let terms = members.find(|receiver| receiver.link == Some(id))?.terms.clone();
        let notice =
            Notice(terms.clone(), News::Started { replay: None, skipped: Gap::exactly(0) });
        Some((terms, notice.to_node(&|id| self.subscriptions.contains_key(&id))?))
    }

    /// Gives the link's receivers a last error, or takes it away. With `skipped`, only those of that
    /// subscription are meant, and a record has been given up for them.
    pub fn note_trouble(
        &mut self,
        id: LinkId,
        cause: Option<&str>,
        skipped: Option<SubscriptionId>,
        now: Now,
    ) {
        let error = cause.map(|cause| (now.wall, Rc::from(cause)));
        for member in self.links.get(id).iter().flat_map(|link| &link.members) {
            if let Some(receiver) = self.receivers.get_mut(member)
                && receiver.link == Some(id)
                && skipped.is_none_or(|id| id == receiver.terms.id)
            {
                receiver.last_error.clone_from(&error);
                receiver.counters.skipped += u64::from(skipped.is_some());
            }
        }
    }
}
