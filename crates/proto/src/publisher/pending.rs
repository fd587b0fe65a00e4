//! Subscriptions that are established by one request and fetched by another (RFC 8650 3.4). Each
//! waits on a connection of its own, with its cursor where it was established, until it is fetched onto
//! a session or its time is up. It belongs to a user, not to a session.

use homeward_yang::time::Now;

use super::connection::{ConnectionId, Phase};
use super::{Publisher, SubscribeError};
use crate::access::User;
use crate::model::SubscriptionId;
use crate::model::SubscriptionParams;

impl Publisher {
    /// A connection to establish such a subscription on. It goes again if that fails.
    pub fn add_pending(&mut self, user: &User, now: Now) -> Result<ConnectionId, SubscribeError> {
        let most = self.limits.session_subscriptions;
        if self.owned_by(&user.name).count() >= most {
            return Err(SubscribeError::Limit("session-subscriptions", most));
        }
        let connection = self.adopt(user, now);
        self.connections.set_deadline(connection, Some(now.uptime + self.limits.fetch()));
        self.connections.mark_changed(connection);
        Ok(connection)
    }

    /// Such subscriptions of a user's, each with the connection that it is on.
    pub fn owned_by(
        &self,
        user: &str,
    ) -> impl Iterator<Item = (&SubscriptionParams, ConnectionId)> {
        self.receivers.values().filter(|receiver| receiver.params.uri.is_some()).filter_map(
            move |receiver| {
                let Phase::Up(session) = &self.connections.get(receiver.connection?)?.phase else {
                    return None;
                };
                (session.user.name == user).then_some((&*receiver.params, receiver.connection?))
            },
        )
    }
}

impl Publisher {
    pub fn is_pending(&self, connection: ConnectionId) -> bool {
        self.connections.get(connection).is_some_and(super::connection::Connection::holds_pending)
    }

    /// Moves a parked subscription onto a session, where it becomes active.
    pub fn fetch(&mut self, id: SubscriptionId, connection: ConnectionId) {
        let Some(&member) = self.subscriptions.get(&id).and_then(|found| found.receivers.first())
        else {
            return;
        };
        let Some(receiver) = self.receivers.get_mut(&member) else { return };
        if let Some(flow) = &mut receiver.flow {
            flow.connection = connection;
            flow.skip_to(super::extent_of(&self.streams, receiver.stream).oldest);
        }
        receiver.state.apply(super::states::ReceiverEvent::Requested);
        if let Some(pending) = receiver.connection.replace(connection) {
            self.connections.mark_changed(pending);
        }
        self.connections.add_member(connection, member);
    }

    /// Its subscriber has stopped reading it.
    pub fn abandon(&mut self, id: SubscriptionId) {
        if self.is_dynamic(id) {
            self.forget(id);
        }
    }
}
