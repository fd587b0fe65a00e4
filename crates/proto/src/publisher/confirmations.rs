//! What a session reports of the messages that it has been handed.

use std::rc::Rc;

use homeward_yang::Node;
use homeward_yang::time::Now;

use super::Publisher;
use super::connection::{ConnectionId, Phase};
use super::state_change::SuspendReason;
use super::state_change::{Gap, StateChange, StateNotification};
use crate::model::{SubscriptionId, SubscriptionParams};
use crate::record::Sequence;

impl Publisher {
    /// What has been transmitted since the last call goes out as one message.
    pub fn bundled(&mut self, id: ConnectionId) {
        if let Some(session) = self.connections.session(id) {
            let bundles = session.bundles.get_or_insert_default();
            bundles.sent += 1;
            bundles.ends.note(bundles.sent, Sequence(session.sent));
        }
    }

    /// While a session waits for its signer, that is why its receivers fall behind.
    pub fn signing(&mut self, id: ConnectionId, is_busy: bool) {
        if let Some(session) = self.connections.session(id) {
            session.suspend_reason =
                if is_busy { SuspendReason::Resources } else { SuspendReason::Bandwidth };
        }
    }

    /// The peer's TCP has acknowledged the session's first `count` notification messages.
    pub fn delivered(&mut self, id: ConnectionId, count: u64) {
        if let Some(session) = self.connections.session(id) {
            session.delivered = session.delivered.max(count);
            self.confirm(id);
        }
    }

    /// `hw:acknowledge`, for which a bundle is one message. If `count` is more than were sent, returns how many were.
    pub fn acknowledge(&mut self, id: ConnectionId, count: u64) -> Result<(), u64> {
        let Some(session) = self.connections.session(id) else { return Ok(()) };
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

    fn confirm(&mut self, id: ConnectionId) {
        let Some(connection) = self.connections.get_mut(id) else { return };
        let Phase::Up(session) = &mut connection.phase else { return };
        for member in &connection.members {
            if let Some(receiver) = self.receivers.get_mut(member) {
                receiver.confirm(id, session);
            }
        }
        if connection.deadline().is_some() {
            self.connections.mark_changed(id);
        }
    }
}

impl Publisher {
    /// What a session sends in place of a record that it cannot deliver (RFC 8639 2.5.2).
    pub fn gap_notification(&self, params: SubscriptionParams) -> Option<Node> {
        StateNotification(
            params.into(),
            StateChange::Started { replay: None, skipped: Gap::exactly(1) },
        )
        .to_node(&|id| self.subscriptions.contains_key(&id))
    }

    /// A `subscription-started` for one of the connection's receivers, which leaves it `connecting`.
    pub fn probe_notification(&self, id: ConnectionId) -> Option<(Rc<SubscriptionParams>, Node)> {
        let mut members =
            self.connections.get(id)?.members.iter().filter_map(|id| self.receivers.get(id));
        let params = members.find(|receiver| receiver.connection == Some(id))?.params.clone();
        let notification = StateNotification(
            params.clone(),
            StateChange::Started { replay: None, skipped: Gap::exactly(0) },
        );
        Some((params, notification.to_node(&|id| self.subscriptions.contains_key(&id))?))
    }

    /// Gives the connection's receivers a last error, or takes it away. With `skipped`, only those of that
    /// subscription are meant, and a record has been given up for them.
    pub fn note_trouble(
        &mut self,
        id: ConnectionId,
        cause: Option<&str>,
        skipped: Option<SubscriptionId>,
        now: Now,
    ) {
        let error = cause.map(|cause| (now.wall, Rc::from(cause)));
        for member in self.connections.get(id).iter().flat_map(|connection| &connection.members) {
            if let Some(receiver) = self.receivers.get_mut(member)
                && receiver.connection == Some(id)
                && skipped.is_none_or(|id| id == receiver.params.id)
            {
                receiver.last_error.clone_from(&error);
                receiver.counters.skipped += u64::from(skipped.is_some());
            }
        }
    }
}
