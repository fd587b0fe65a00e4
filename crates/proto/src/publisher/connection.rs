//! A connection is one call-home session and the attempts to get it, which receivers with equal
//! destinations share; or a session that a subscriber opened.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use super::in_flight::InFlight;
use super::receiver::ReceiverId;
use super::schedule::VirtualTime;
use super::sink::NotificationSink;
use super::state_change::{Exists, StateChange, StateNotification, SuspendReason};
use crate::access::{Rights, User};
use crate::model::Destination;
use crate::model::Keepalive;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ConnectionId(u64);

pub(super) struct Connection {
    /// `None` if the peer opened the session.
    pub destination: Option<Destination>,
    pub phase: Phase,
    /// The receivers that use the connection, and those that have left with messages still in flight.
    pub members: Vec<ReceiverId>,
    /// Failures since the last session that got somewhere.
    pub failures: u32,
    /// While waiting, when to dial; while up and unused, when to stop waiting for the peer.
    deadline: Option<Duration>,
}

pub(super) enum Phase {
    Waiting,
    Dialling,
    Up(Box<OpenConnection>),
}

/// The notification messages of a session are counted from its start.
pub(super) struct OpenConnection {
    pub user: User,
    pub rights: Rights,
    /// The virtual time of the flow that was served last.
    pub clock: VirtualTime,
    pub since: Duration,
    pub keepalive: Option<Keepalive>,
    pub sent: u64,
    /// By the peer's TCP.
    pub delivered: u64,
    /// By `hw:acknowledge`.
    pub acknowledged: u64,
    /// Set if the peer counts bundles, where the fields above count what is in them.
    pub bundles: Option<Box<Bundles>>,
    /// What a receiver that is overtaken now has been short of.
    pub suspend_reason: SuspendReason,
    /// A cursor has moved.
    pub progressed: bool,
    /// Notices that go out before any further record. A receiver has at most three here, because
    /// it is sent nothing else, and so cannot start again, until they are gone.
    urgent: VecDeque<(ReceiverId, StateNotification)>,
    withdrawn: u64,
}

#[derive(Default)]
pub(super) struct Bundles {
    pub sent: u64,
    /// From a count of bundles to a count of notifications.
    pub ends: InFlight,
}

impl OpenConnection {
    pub fn new(user: User, rights: Rights, since: Duration) -> Self {
        let urgent = VecDeque::new();
        Self {
            user,
            rights,
            clock: VirtualTime::default(),
            since,
            keepalive: None,
            sent: 0,
            delivered: 0,
            acknowledged: 0,
            bundles: None,
            suspend_reason: SuspendReason::Bandwidth,
            progressed: false,
            urgent,
            withdrawn: 0,
        }
    }

    pub fn send(
        &mut self,
        notification: &StateNotification,
        sink: &mut dyn NotificationSink,
        exists: Exists<'_>,
    ) {
        if let Some(content) = notification.to_node(exists) {
            self.sent += 1;
            sink.send_state_change(&notification.0, &content);
        }
    }

    /// Drops what is queued for a receiver.
    pub fn withdraw(&mut self, receiver: ReceiverId) {
        // Others wait for the numbers of their messages, which must not outrun what is sent.
        let before = self.urgent.len();
        self.urgent.retain(|(owner, _)| *owner != receiver);
        self.withdrawn += (before - self.urgent.len()) as u64;
    }

    /// Whether the peer's TCP has the message for which `queue` returned `number`.
    pub fn has_delivered(&self, number: u64) -> bool {
        self.delivered + self.withdrawn >= number
    }

    /// Queues a notice, and returns a number for `has_delivered`.
    pub fn queue(&mut self, receiver: ReceiverId, notification: StateNotification) -> u64 {
        if !notification.is_told() {
            return self.sent + self.withdrawn;
        }
        let last = self.urgent.iter().rposition(|(owner, _)| *owner == receiver);
        let index = match (last.map(|index| (index, &mut self.urgent[index].1)), notification) {
            // Only the latest of several modifications need be told (RFC 8639 2.5.3).
            (
                Some((index, older @ StateNotification(_, StateChange::Modified { .. }))),
                newer @ StateNotification(_, StateChange::Modified { .. }),
            ) => {
                *older = newer;
                index
            }
            (_, notification) => {
                self.urgent.push_back((receiver, notification));
                self.urgent.len() - 1
            }
        };
        self.sent + self.withdrawn + index as u64 + 1
    }

    /// Sends what is queued, as far as the sink takes it.
    pub fn send_urgent(&mut self, sink: &mut dyn NotificationSink, exists: Exists<'_>) {
        while !sink.is_full()
            && let Some((_, notification)) = self.urgent.pop_front()
        {
            self.send(&notification, sink, exists);
        }
    }

    pub fn is_drained(&self) -> bool {
        self.urgent.is_empty() && self.delivered >= self.sent
    }
}

impl Connection {
    fn new(destination: Option<Destination>, phase: Phase) -> Self {
        Self { destination, phase, members: Vec::new(), failures: 0, deadline: None }
    }

    pub fn is_up(&self) -> bool {
        matches!(self.phase, Phase::Up(_))
    }

    /// It holds a subscription that waits to be fetched.
    pub fn holds_pending(&self) -> bool {
        self.destination.is_none() && self.deadline.is_some()
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.deadline
    }
}

/// The connections, by id, by destination and by deadline.
#[derive(Default)]
pub(super) struct Connections {
    next_id: u64,
    by_id: BTreeMap<ConnectionId, Connection>,
    by_destination: BTreeMap<Destination, ConnectionId>,
    deadlines: BTreeSet<(Duration, ConnectionId)>,
    /// Reviewed once after a whole edit, however many of their members it touched.
    changed: BTreeSet<ConnectionId>,
}

impl Connections {
    pub fn get(&self, id: ConnectionId) -> Option<&Connection> {
        self.by_id.get(&id)
    }

    pub fn get_mut(&mut self, id: ConnectionId) -> Option<&mut Connection> {
        self.by_id.get_mut(&id)
    }

    pub fn session(&mut self, id: ConnectionId) -> Option<&mut OpenConnection> {
        match &mut self.get_mut(id)?.phase {
            Phase::Up(session) => Some(session),
            Phase::Waiting | Phase::Dialling => None,
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (ConnectionId, &Connection)> {
        self.by_id.iter().map(|(id, connection)| (*id, connection))
    }

    /// Makes `receiver` a member of the connection to `destination`, which is made if need be.
    pub fn join(&mut self, destination: Destination, receiver: ReceiverId) -> ConnectionId {
        let id = *self.by_destination.entry(destination.clone()).or_insert_with(|| {
            self.next_id += 1;
            ConnectionId(self.next_id)
        });
        self.by_id.entry(id).or_insert_with(|| Connection::new(Some(destination), Phase::Waiting));
        self.add_member(id, receiver);
        id
    }

    pub fn adopt(&mut self, session: OpenConnection) -> ConnectionId {
        self.next_id += 1;
        self.by_id
            .insert(ConnectionId(self.next_id), Connection::new(None, Phase::Up(session.into())));
        ConnectionId(self.next_id)
    }

    pub fn add_member(&mut self, id: ConnectionId, receiver: ReceiverId) {
        if let Some(connection) =
            self.get_mut(id).filter(|connection| !connection.members.contains(&receiver))
        {
            connection.members.push(receiver);
        }
        self.mark_changed(id);
    }

    pub fn sessions(&mut self) -> impl Iterator<Item = (ConnectionId, &mut OpenConnection)> {
        self.by_id.iter_mut().filter_map(|(id, connection)| match &mut connection.phase {
            Phase::Up(session) => Some((*id, &mut **session)),
            Phase::Waiting | Phase::Dialling => None,
        })
    }

    pub fn remove(&mut self, id: ConnectionId) {
        self.set_deadline(id, None);
        if let Some(destination) =
            self.by_id.remove(&id).and_then(|connection| connection.destination)
        {
            self.by_destination.remove(&destination);
        }
    }

    /// Ends any backoff: an operator has just asked for this connection.
    pub fn hurry(&mut self, id: ConnectionId) {
        self.set_deadline(id, None);
        self.mark_changed(id);
        if let Some(connection) = self.get_mut(id) {
            connection.failures = 0;
        }
    }

    pub fn set_deadline(&mut self, id: ConnectionId, deadline: Option<Duration>) {
        let Some(connection) = self.by_id.get_mut(&id) else { return };
        if let Some(old) = std::mem::replace(&mut connection.deadline, deadline) {
            self.deadlines.remove(&(old, id));
        }
        self.deadlines.extend(deadline.map(|deadline| (deadline, id)));
    }

    pub fn next_deadline(&self) -> Option<Duration> {
        self.deadlines.first().map(|(deadline, _)| *deadline)
    }

    pub fn pop_expired(&mut self, uptime: Duration) -> Option<ConnectionId> {
        let (_, id) = *self.deadlines.first().filter(|(deadline, _)| *deadline <= uptime)?;
        self.set_deadline(id, None);
        Some(id)
    }

    pub fn mark_changed(&mut self, id: ConnectionId) {
        self.changed.insert(id);
    }

    pub fn pop_changed(&mut self) -> Option<ConnectionId> {
        self.changed.pop_first()
    }
}
