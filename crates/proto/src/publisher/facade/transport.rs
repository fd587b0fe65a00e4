//! The calls that a transport makes: a connection comes up, transmits, is confirmed, and is lost.

use std::rc::Rc;

use homeward_yang::Node;
use homeward_yang::time::Now;

use super::Publisher;
use crate::access::User;
use crate::model::{SubscriptionId, SubscriptionParams};
use crate::publisher::action::Action;
use crate::publisher::connections::{OpenConnection, Review};
use crate::publisher::ids::ConnectionId;
use crate::publisher::scheduler::Scheduler;
use crate::publisher::sink::{BlockSource, NotificationSink};
use crate::publisher::state_change::{Gap, StateChange, StateNotification};

impl Publisher {
    /// The peer has proved who it is, and both hellos have been exchanged.
    pub fn connected(&mut self, id: ConnectionId, user: &User, now: Now) {
        let Some(connection) = self.connections.get_mut(id) else { return };
        connection.come_up(OpenConnection::new(user.clone(), self.policy.rights(user), now.uptime));
        self.receivers.connection_up(id, connection.members());
        self.connections.mark_changed(id);
    }

    /// Makes a connection of a session that the publisher did not dial. It lasts until it is
    /// `lost`.
    pub fn adopt(&mut self, user: &User, now: Now) -> ConnectionId {
        self.connections.adopt(OpenConnection::new(
            user.clone(),
            self.policy.rights(user),
            now.uptime,
        ))
    }

    /// Whether the connection is still dialled, up, or waiting to be dialled again.
    pub fn has_connection(&self, id: ConnectionId) -> bool {
        self.connections.get(id).is_some()
    }

    /// Whether any subscription uses the connection.
    pub fn is_used(&self, connection: ConnectionId) -> bool {
        self.receivers.using(connection, &self.connections).next().is_some()
    }

    /// The attempt has failed, or the session has ended.
    pub fn lost(&mut self, id: ConnectionId, cause: &str, now: Now) {
        self.cancel_all(id);
        let Some(connection) = self.connections.get_mut(id) else { return };
        if connection.destination().is_none() {
            return self.connections.remove(id, &mut self.timers);
        }
        let failure = connection.fail(now);
        let delay = self.receivers.connection_lost(id, connection.members(), failure, cause, now);
        self.connections.retry_after(id, delay, now, &mut self.timers);
    }

    /// Fills `sink` with what is due on the connection.
    pub fn transmit(
        &mut self,
        id: ConnectionId,
        blocks: &mut dyn BlockSource,
        sink: &mut dyn NotificationSink,
        now: Now,
    ) {
        let mut scheduler = Scheduler {
            subscriptions: &mut self.subscriptions,
            receivers: &mut self.receivers,
            connections: &mut self.connections,
            push: &mut self.push,
            timers: &mut self.timers,
            actions: &mut self.actions,
            record_filter: &mut self.record_filter,
            streams: &self.streams,
            limits: &self.limits,
            blocks,
            sink,
            now,
        };
        scheduler.transmit(id);
    }

    /// Notes that what has been transmitted since the last call goes out as one message.
    pub fn bundled(&mut self, id: ConnectionId) {
        if let Some(open) = self.connections.open_mut(id) {
            open.end_bundle();
        }
    }

    /// While a session waits for its messages to be signed, a receiver that falls behind is
    /// suspended for lack of resources, not of bandwidth.
    pub fn signing(&mut self, id: ConnectionId, is_busy: bool) {
        if let Some(open) = self.connections.open_mut(id) {
            open.set_signing(is_busy);
        }
    }

    /// The peer's TCP has acknowledged the session's first `count` notification messages.
    pub fn delivered(&mut self, id: ConnectionId, count: u64) {
        let Some(connection) = self.connections.get_mut(id) else { return };
        let Some((open, members)) = connection.open_with_members() else { return };
        open.note_delivered(count);
        self.receivers.confirm(id, members, open);
        // A connection that lingers may have been waiting for just this.
        if self.timers.connection(id).is_some() {
            self.connections.mark_changed(id);
        }
    }

    /// `hw:acknowledge`, for which a bundle is one message. If `count` is more than were sent, the
    /// error is how many were.
    pub fn acknowledge(&mut self, id: ConnectionId, count: u64) -> Result<(), u64> {
        let Some(open) = self.connections.open_mut(id) else { return Ok(()) };
        let notifications = open.acknowledge(count)?;
        self.delivered(id, notifications);
        Ok(())
    }

    /// What a session sends in place of a record that it cannot deliver (RFC 8639 2.5.2).
    pub fn gap_notification(&self, params: SubscriptionParams) -> Option<Node> {
        StateNotification(
            params.into(),
            StateChange::Started { replay: None, skipped: Gap::exactly(1) },
        )
        .to_node(&|id| self.subscriptions.contains(id))
    }

    /// A `subscription-started` for one of the connection's receivers, which leaves it
    /// `connecting`.
    pub fn probe_notification(&self, id: ConnectionId) -> Option<(Rc<SubscriptionParams>, Node)> {
        let params = self.receivers.using(id, &self.connections).next()?.params().clone();
        let notification = StateNotification(
            params.clone(),
            StateChange::Started { replay: None, skipped: Gap::exactly(0) },
        );
        Some((params, notification.to_node(&|id| self.subscriptions.contains(id))?))
    }

    /// Sets or clears the last error of the connection's receivers. With `skipped`, only those of
    /// that subscription are meant, and each has lost a record.
    pub fn note_trouble(
        &mut self,
        id: ConnectionId,
        cause: Option<&str>,
        skipped: Option<SubscriptionId>,
        now: Now,
    ) {
        self.receivers.note_trouble(id, self.connections.members(id), cause, skipped, now);
    }

    /// Drops the members that are done with a changed connection, and then dials, keeps or closes
    /// it.
    pub(super) fn review_connection(&mut self, id: ConnectionId, now: Now) {
        let Some(connection) = self.connections.get_mut(id) else { return };
        connection.retain_members(|member| {
            self.receivers.get_mut(*member).is_some_and(|receiver| receiver.review_membership(id))
        });
        let keepalive = self.receivers.keepalive_for(id, &self.connections);
        let review =
            self.connections.review(id, keepalive, now, &mut self.timers, &mut self.actions);
        if review == Review::Close {
            self.close_connection(id);
        }
    }

    pub(super) fn connection_timed_out(&mut self, id: ConnectionId) {
        if self.connections.open(id).is_some() {
            // It has lingered for long enough, or its subscription has not been fetched.
            self.cancel_all(id);
            self.close_connection(id);
        } else {
            self.connections.mark_changed(id);
        }
    }

    fn close_connection(&mut self, id: ConnectionId) {
        self.receivers.connection_closed(id, self.connections.members(id));
        self.connections.remove(id, &mut self.timers);
        self.actions.push_back(Action::Close(id));
    }
}
