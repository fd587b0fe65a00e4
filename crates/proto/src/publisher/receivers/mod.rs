//! The receivers of all subscriptions, and what each is sent.
//!
//! This part may borrow the connections, the streams and the timers. The fields of a receiver and
//! of its flow are visible only in this directory.

mod attachment;
mod counters;
mod cursors;
mod flow;
mod losses;
mod modification;
mod receiver;
mod records;
mod suspension;
mod updates;

use std::collections::BTreeMap;
use std::rc::Rc;

use super::connections::Connections;
use super::ids::{ConnectionId, ReceiverId};
use crate::model::{self, SubscriptionParams};
pub use cursors::{Cursor, Position};
pub(crate) use flow::Step;
pub use losses::Losses;
pub(crate) use receiver::Receiver;

/// Every receiver, by id.
///
/// A subscription adds and removes its receivers, and attaches them to connections. The scheduler
/// serves them one at a time, and the façade tells them what becomes of their connections.
#[derive(Default)]
pub(crate) struct Receivers {
    by_id: BTreeMap<ReceiverId, Receiver>,
    last_id: u64,
}

impl Receivers {
    pub fn get(&self, id: ReceiverId) -> Option<&Receiver> {
        self.by_id.get(&id)
    }

    pub fn get_mut(&mut self, id: ReceiverId) -> Option<&mut Receiver> {
        self.by_id.get_mut(&id)
    }

    pub fn all(&self) -> impl Iterator<Item = &Receiver> {
        self.by_id.values()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (ReceiverId, &mut Receiver)> {
        self.by_id.iter_mut().map(|(id, receiver)| (*id, receiver))
    }

    /// Those with ids from `first` to `last`.
    pub fn between(
        &mut self,
        first: ReceiverId,
        last: ReceiverId,
    ) -> impl Iterator<Item = &mut Receiver> {
        self.by_id.range_mut(first..=last).map(|(_, receiver)| receiver)
    }

    /// The receivers that use a connection now, without the members that have left it.
    pub fn using<'a>(
        &'a self,
        connection: ConnectionId,
        connections: &'a Connections,
    ) -> impl Iterator<Item = &'a Receiver> {
        let members = connections.members(connection).iter().filter_map(|id| self.get(*id));
        members.filter(move |receiver| receiver.connection == Some(connection))
    }

    /// The subscriptions of a user's that are fetched by URI (RFC 8650 3.4), each with its
    /// connection.
    pub fn owned_by<'a>(
        &'a self,
        user: &str,
        connections: &'a Connections,
    ) -> impl Iterator<Item = (&'a SubscriptionParams, ConnectionId)> {
        self.all().filter(|receiver| receiver.params.uri.is_some()).filter_map(move |receiver| {
            let connection = receiver.connection?;
            let is_own = connections.open(connection)?.user().name == user;
            is_own.then_some((&*receiver.params, connection))
        })
    }

    /// Adds a receiver that is `disconnected`, and has no cursor yet.
    pub fn add(&mut self, config: model::Receiver, params: Rc<SubscriptionParams>) -> ReceiverId {
        self.last_id += 1;
        let id = ReceiverId(self.last_id);
        self.by_id.insert(id, Receiver::new(config, params));
        id
    }

    /// Drops a receiver, and sends its peer nothing.
    pub fn remove(&mut self, id: ReceiverId, connections: &mut Connections) {
        let removed = self.by_id.remove(&id);
        if let Some(connection) = removed.and_then(|receiver| receiver.connection) {
            connections.mark_changed(connection);
        }
    }

    /// Whether every configured receiver has confirmed all that it was sent.
    pub fn are_settled(&self) -> bool {
        self.all().all(|receiver| !receiver.params.is_configured() || !receiver.has_in_flight())
    }
}
