//! The connections, and when each is dialled, dialled again and closed.
//!
//! This part knows its receivers only by their ids. Its deadlines are kept in [`Timers`].

mod connection;
mod open;

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::Duration;

use homeward_yang::time::Now;

use super::action::{Action, Actions};
use super::backoff::jittered;
use super::ids::{ConnectionId, ReceiverId};
use super::timers::Timers;
use crate::access::Policy;
use crate::model::{Destination, Keepalive};
pub(crate) use connection::Failure;
use connection::{Connection, Phase};
pub(crate) use open::OpenConnection;

/// How long a session that no receiver uses any more waits for its last confirmations.
const LINGER: Duration = Duration::from_secs(30);

/// Every connection, by id and by destination.
///
/// Whatever changes a connection's members marks it as changed. The façade later pops each changed
/// connection and has it [reviewed](Self::review), so that an edit of many receivers dials or
/// closes it only once.
pub(crate) struct Connections {
    last_id: u64,
    by_id: BTreeMap<ConnectionId, Connection>,
    by_destination: BTreeMap<Destination, ConnectionId>,
    changed: BTreeSet<ConnectionId>,
    jitter: fastrand::Rng,
}

/// What is left to do after a review.
#[derive(PartialEq)]
pub(crate) enum Review {
    Done,
    /// Nothing needs the connection any more.
    Close,
}

impl Connections {
    pub fn new(seed: u64) -> Self {
        Self {
            last_id: 0,
            by_id: BTreeMap::new(),
            by_destination: BTreeMap::new(),
            changed: BTreeSet::new(),
            jitter: fastrand::Rng::with_seed(seed),
        }
    }

    pub fn get(&self, id: ConnectionId) -> Option<&Connection> {
        self.by_id.get(&id)
    }

    pub fn get_mut(&mut self, id: ConnectionId) -> Option<&mut Connection> {
        self.by_id.get_mut(&id)
    }

    /// The connection's session, if it is up.
    pub fn open(&self, id: ConnectionId) -> Option<&OpenConnection> {
        self.get(id)?.open()
    }

    pub fn open_mut(&mut self, id: ConnectionId) -> Option<&mut OpenConnection> {
        self.get_mut(id)?.open_with_members().map(|(open, _)| open)
    }

    pub fn members(&self, id: ConnectionId) -> &[ReceiverId] {
        self.get(id).map_or(&[], Connection::members)
    }

    pub fn destination(&self, id: ConnectionId) -> Option<&Destination> {
        self.get(id)?.destination()
    }

    /// Whether it only holds a subscription that waits to be fetched (RFC 8650 3.4).
    pub fn is_pending(&self, id: ConnectionId, timers: &Timers) -> bool {
        self.destination(id).is_none() && timers.connection(id).is_some()
    }

    /// The uptime at which a connection that is backing off will be dialled.
    pub fn next_attempt(&self, id: ConnectionId, timers: &Timers) -> Option<Duration> {
        timers.connection(id).filter(|_| {
            self.get(id).is_some_and(|connection| matches!(connection.phase, Phase::Waiting))
        })
    }

    /// Makes `receiver` a member of the connection to `destination`, which is made if need be.
    pub fn join(&mut self, destination: Destination, receiver: ReceiverId) -> ConnectionId {
        let id = *self.by_destination.entry(destination.clone()).or_insert_with(|| {
            self.last_id += 1;
            ConnectionId(self.last_id)
        });
        self.by_id.entry(id).or_insert_with(|| Connection::new(Some(destination), Phase::Waiting));
        self.add_member(id, receiver);
        id
    }

    /// Adds a session that the peer opened.
    pub fn adopt(&mut self, open: OpenConnection) -> ConnectionId {
        self.last_id += 1;
        let id = ConnectionId(self.last_id);
        self.by_id.insert(id, Connection::new(None, Phase::Up(open.into())));
        id
    }

    pub fn add_member(&mut self, id: ConnectionId, receiver: ReceiverId) {
        if let Some(connection) =
            self.get_mut(id).filter(|connection| !connection.members.contains(&receiver))
        {
            connection.members.push(receiver);
        }
        self.mark_changed(id);
    }

    pub fn remove(&mut self, id: ConnectionId, timers: &mut Timers) {
        timers.stop_connection(id);
        if let Some(destination) =
            self.by_id.remove(&id).and_then(|connection| connection.destination)
        {
            self.by_destination.remove(&destination);
        }
    }

    /// Gives every session its user's rights under the new policy, and wakes it.
    pub fn apply_policy(&mut self, policy: &Rc<Policy>, actions: &mut Actions) {
        for (id, connection) in &mut self.by_id {
            if let Phase::Up(open) = &mut connection.phase {
                open.apply_policy(policy);
                actions.push_back(Action::Wake(*id));
            }
        }
    }

    pub fn wake_all(&self, actions: &mut Actions) {
        let up = self.by_id.iter().filter(|(_, connection)| connection.open().is_some());
        actions.extend(up.map(|(id, _)| Action::Wake(*id)));
    }

    /// Has a lost connection dialled again after about `delay`. That is `None` if no receiver wants
    /// it.
    pub fn retry_after(
        &mut self,
        id: ConnectionId,
        delay: Option<Duration>,
        now: Now,
        timers: &mut Timers,
    ) {
        match delay {
            Some(delay) => {
                timers.set_connection(id, now.uptime + jittered(delay, &mut self.jitter))
            }
            None => timers.stop_connection(id),
        }
        self.mark_changed(id);
    }

    /// Ends any backoff: an operator has just asked for this connection.
    pub fn cancel_backoff(&mut self, id: ConnectionId, timers: &mut Timers) {
        timers.stop_connection(id);
        self.mark_changed(id);
        if let Some(connection) = self.get_mut(id) {
            connection.failures = 0;
        }
    }

    pub fn mark_changed(&mut self, id: ConnectionId) {
        self.changed.insert(id);
    }

    pub fn pop_changed(&mut self) -> Option<ConnectionId> {
        self.changed.pop_first()
    }

    /// Brings a connection in line with its members: dials it, sets its keepalives, or lets it
    /// linger. `keepalive` is what the receivers that use it want, and `None` if there are none.
    pub fn review(
        &mut self,
        id: ConnectionId,
        keepalive: Option<Keepalive>,
        now: Now,
        timers: &mut Timers,
        actions: &mut Actions,
    ) -> Review {
        let Some(connection) = self.by_id.get_mut(&id) else { return Review::Done };
        let has_deadline = timers.connection(id).is_some();
        let Some(destination) = &connection.destination else {
            if has_deadline && connection.members.is_empty() {
                // Its pending subscription has been fetched, refused or ended.
                self.remove(id, timers);
            } else {
                actions.push_back(Action::Wake(id));
            }
            return Review::Done;
        };
        match (&mut connection.phase, keepalive) {
            (Phase::Waiting, Some(keepalive)) if !has_deadline => {
                connection.phase = Phase::Dialling;
                actions.push_back(Action::Dial(id, destination.clone(), keepalive));
            }
            (Phase::Waiting | Phase::Dialling, Some(_)) => {}
            (Phase::Up(open), Some(keepalive)) => {
                if open.set_keepalive(keepalive) {
                    actions.push_back(Action::SetKeepalive(id, keepalive));
                }
                timers.stop_connection(id);
                actions.push_back(Action::Wake(id));
            }
            (Phase::Up(open), None) if !open.is_drained() || !connection.members.is_empty() => {
                if !has_deadline {
                    timers.set_connection(id, now.uptime + LINGER);
                }
                actions.push_back(Action::Wake(id));
            }
            (_, None) => return Review::Close,
        }
        Review::Done
    }
}
