//! The calls about dynamic subscriptions (RFC 8639 2.4).
//!
//! Over RESTCONF, one request establishes a subscription and another fetches it (RFC 8650 3.4). In
//! between it is pending: it waits on a connection of its own, with its cursor where it was
//! established, until it is fetched or its time is up. It belongs to a user, not to a session.

use homeward_yang::time::{Now, Timestamp};

use super::Publisher;
use crate::access::User;
use crate::model::{SubscriptionId, SubscriptionKind, SubscriptionParams};
use crate::publisher::ids::ConnectionId;
use crate::publisher::subscriptions::{Lookup, SubscribeError};
use crate::record::Sequence;

impl Publisher {
    pub fn is_dynamic(&self, id: SubscriptionId) -> bool {
        self.subscriptions.is_dynamic(id)
    }

    /// Gives `params` an id, and returns that with any `replay-start-time-revision`.
    pub fn establish(
        &mut self,
        connection: ConnectionId,
        params: SubscriptionParams,
        receiver_name: String,
        now: Now,
    ) -> Result<(SubscriptionId, Option<Timestamp>), SubscribeError> {
        let established = self.lifecycle().establish(connection, params, receiver_name, now)?;
        if let Some(receiver) = established.generating {
            self.push.request_snapshot(receiver, &mut self.actions);
        }
        self.conclude_due(now);
        Ok((established.id, established.revision))
    }

    /// Starts a replay that has just been established at `start`, since no earlier record is in its
    /// time range.
    pub fn start_at(&mut self, id: SubscriptionId, start: Sequence) {
        for &member in self.subscriptions.receivers_of(id) {
            if let Some(receiver) = self.receivers.get_mut(member) {
                receiver.start_at(start);
            }
        }
    }

    /// The parameters of a subscription that was established on this connection.
    pub fn established(
        &self,
        connection: ConnectionId,
        id: SubscriptionId,
    ) -> Result<&SubscriptionParams, SubscribeError> {
        let mut own =
            self.receivers.using(connection, &self.connections).map(|each| &**each.params());
        let found = own.find(|params| params.id == id && params.kind == SubscriptionKind::Dynamic);
        found.ok_or(SubscribeError::NoSubscription)
    }

    /// `modify-subscription` (RFC 8639 2.4.3). `params` are those of `established`, with another
    /// filter or `stop-time`.
    pub fn modify(
        &mut self,
        connection: ConnectionId,
        params: SubscriptionParams,
        now: Now,
    ) -> Result<(), SubscribeError> {
        let stop_moved = self.established(connection, params.id)?.stop_time != params.stop_time;
        self.lifecycle().modify(connection, params, stop_moved, now)?;
        self.conclude_due(now);
        Ok(())
    }

    /// `delete-subscription` (RFC 8639 2.4.4).
    pub fn cancel(
        &mut self,
        connection: ConnectionId,
        id: SubscriptionId,
    ) -> Result<(), SubscribeError> {
        self.established(connection, id)?;
        self.lifecycle().cancel(connection, id);
        Ok(())
    }

    /// `kill-subscription` (RFC 8639 2.4.5).
    pub fn kill(&mut self, id: SubscriptionId) -> Result<(), SubscribeError> {
        self.lifecycle().kill(id)
    }

    /// Drops the dynamic subscriptions of a session that is ending (RFC 8640 section 5).
    pub fn cancel_all(&mut self, connection: ConnectionId) {
        self.lifecycle().cancel_all(connection);
    }

    /// Looks up the named filters of dynamic subscriptions again, after an edit of filters or
    /// access rules (RFC 8639 2.7.2 and 2.7.3).
    pub fn review_named_filters(&mut self, lookup: Lookup<'_>) {
        self.lifecycle().review_named_filters(lookup);
    }

    /// Makes a connection to establish a pending subscription on. It is removed again if that
    /// fails.
    pub fn add_pending(&mut self, user: &User, now: Now) -> Result<ConnectionId, SubscribeError> {
        let most = self.limits.session_subscriptions;
        if self.owned_by(&user.name).count() >= most {
            return Err(SubscribeError::Limit("session-subscriptions", most));
        }
        let connection = self.adopt(user, now);
        self.timers.set_connection(connection, now.uptime + self.limits.fetch());
        self.connections.mark_changed(connection);
        Ok(connection)
    }

    /// The user's subscriptions that are fetched by URI, each with the connection that it is on.
    pub fn owned_by(
        &self,
        user: &str,
    ) -> impl Iterator<Item = (&SubscriptionParams, ConnectionId)> {
        self.receivers.owned_by(user, &self.connections)
    }

    /// Whether the connection holds a subscription that waits to be fetched.
    pub fn is_pending(&self, connection: ConnectionId) -> bool {
        self.connections.is_pending(connection, &self.timers)
    }

    /// Moves a pending subscription onto a session, where it becomes active.
    pub fn fetch(&mut self, id: SubscriptionId, connection: ConnectionId) {
        if let Some(&receiver) = self.subscriptions.receivers_of(id).first() {
            self.receivers.fetch(receiver, connection, &self.streams, &mut self.connections);
        }
    }

    /// Drops a dynamic subscription whose subscriber has stopped reading it.
    pub fn abandon(&mut self, id: SubscriptionId) {
        if self.is_dynamic(id) {
            self.subscriptions.forget(id, &mut self.receivers, &mut self.connections);
        }
    }
}
