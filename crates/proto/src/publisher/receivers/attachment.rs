//! Receivers joining and leaving connections, and what a connection's fate does to them
//! (RFC 8639 Figure 9).

use std::rc::Rc;
use std::time::Duration;

use homeward_yang::time::Now;

use super::Receivers;
use super::flow::Flow;
use super::receiver::Receiver;
use crate::model::{Destination, Keepalive, Push, SubscriptionId};
use crate::publisher::backoff::backoff;
use crate::publisher::connections::{Connections, Failure, OpenConnection};
use crate::publisher::ids::{ConnectionId, ReceiverId, StreamId};
use crate::publisher::state_change::{StateChange, StateNotification, Termination};
use crate::publisher::states::ReceiverEvent;
use crate::publisher::streams::Streams;
use crate::publisher::timers::Timers;
use crate::record::Extent;

impl Receiver {
    /// Its connection is up. On a session that it has used before, it goes on after what it sent
    /// there.
    fn enter_session(&mut self, connection: ConnectionId) {
        if self.flow_on(connection).is_none() {
            self.flow = Some(Box::new(Flow::new(connection, self.params.clone(), self.confirmed)));
        }
        self.failed_attempts = 0;
        self.last_error = None;
    }

    /// Starts the receiver of a new dynamic subscription on its subscriber's connection. Returns
    /// whether it has been given a generator of updates.
    pub fn establish(
        &mut self,
        connection: ConnectionId,
        stream: Option<StreamId>,
        extent: &Extent,
        is_pending: bool,
    ) -> bool {
        let replay_from = self.params.replay_from;
        let start = if replay_from.is_some() { extent.oldest } else { extent.head };
        self.place(stream, start, 0);
        let mut flow = Flow::new(connection, self.params.clone(), start);
        flow.announced = true;
        flow.replay_end = replay_from.map(|_| extent.head);
        // Changes count from the reply on, even if the subscription is fetched much later.
        let has_generator =
            self.params.push().is_some_and(Push::is_on_change) && flow.ensure_generator(false);
        self.state.apply(if is_pending { ReceiverEvent::Reset } else { ReceiverEvent::Requested });
        self.connection = Some(connection);
        self.flow = Some(flow.into());
        has_generator
    }

    /// Leaves its connection. The flow stays for as long as it has messages in flight.
    pub fn detach(&mut self, connections: &mut Connections) {
        self.state.apply(ReceiverEvent::Released);
        if let Some(connection) = self.connection.take() {
            connections.mark_changed(connection);
        }
    }

    /// Whether it is still a member of the connection: it uses it, or has messages in flight on it.
    /// If not, it drops its flow there.
    pub fn review_membership(&mut self, id: ConnectionId) -> bool {
        if self.connection == Some(id) {
            return true;
        }
        self.flow.take_if(|flow| flow.connection == id && flow.in_flight.is_empty());
        self.flow_on(id).is_some()
    }

    /// Returns how long it would wait before the next attempt, if it wants one.
    fn lose_connection(
        &mut self,
        id: ConnectionId,
        failure: Failure,
        cause: &Rc<str>,
        now: Now,
    ) -> Option<Duration> {
        let flow = self.flow.take_if(|flow| flow.connection == id);
        if self.connection != Some(id) {
            return None;
        }
        self.last_error = Some((now.wall, cause.clone()));
        self.failed_attempts = self.failed_attempts.saturating_add(u32::from(!failure.was_up));
        self.state.apply(ReceiverEvent::TransportLost);
        let retry = self.config.retry;
        if flow.is_some_and(|flow| flow.finish_at.is_some()) {
            self.state.apply(ReceiverEvent::Released);
        } else if retry.max_attempts.is_some_and(|most| self.failed_attempts >= most) {
            self.state.apply(ReceiverEvent::Timeout);
        } else {
            return Some(backoff(retry, failure.count));
        }
        self.connection = None;
        None
    }
}

impl Receivers {
    /// Has a receiver of a valid subscription use `destination`, and tells the peer what changed.
    /// `is_new` is arrow (1) of RFC 8639 Figure 8: the subscription as a whole is new or modified.
    pub fn set_destination(
        &mut self,
        id: ReceiverId,
        destination: Destination,
        is_new: bool,
        streams: &Streams,
        connections: &mut Connections,
        timers: &mut Timers,
    ) {
        let Some(receiver) = self.get_mut(id) else { return };
        if is_new {
            // RFC 8639 2.8 counts from the creation or the last modification.
            receiver.counters.sent = 0;
            receiver.counters.excluded = 0;
        }
        let current = receiver
            .connection
            .and_then(|connection| Some((connection, connections.destination(connection)?)));
        let state_change = match current {
            Some((connection, old)) if *old == destination => {
                if let Some(flow) = receiver.current_flow() {
                    flow.finish_at = None;
                }
                if is_new && let Some(open) = connections.open_mut(connection) {
                    let head = streams.extent(receiver.stream).head;
                    receiver.announce_params(id, head, open);
                }
                return connections.cancel_backoff(connection, timers);
            }
            // The same peer goes on being served, over a connection with other parameters.
            Some((_, old)) if old.peer.is_same(&destination.peer) => {
                StateChange::Modified { replay_start: None }
            }
            _ => StateChange::Terminated(Termination::NoSuchSubscription),
        };
        self.release(id, state_change, connections);
        self.attach(id, destination, connections, timers);
    }

    /// Puts a receiver in `connecting`, on the connection to `destination`.
    pub fn attach(
        &mut self,
        id: ReceiverId,
        destination: Destination,
        connections: &mut Connections,
        timers: &mut Timers,
    ) {
        let Some(receiver) = self.get_mut(id) else { return };
        let connection = connections.join(destination, id);
        receiver.connection = Some(connection);
        receiver.failed_attempts = 0;
        receiver.state.apply(ReceiverEvent::Reset);
        if connections.open_mut(connection).is_some() {
            receiver.enter_session(connection);
        }
        connections.cancel_backoff(connection, timers);
    }

    /// Takes a receiver off its connection. A peer that was told of a start is sent `state_change`.
    pub fn release(
        &mut self,
        id: ReceiverId,
        state_change: StateChange,
        connections: &mut Connections,
    ) {
        let Some(receiver) = self.get_mut(id) else { return };
        let notification = StateNotification(receiver.params.clone(), state_change);
        if let Some(flow) = receiver.current_flow() {
            flow.finish_at = None;
            if std::mem::take(&mut flow.announced)
                && let Some(open) = connections.open_mut(flow.connection)
            {
                open.queue(id, notification);
            }
        }
        receiver.detach(connections);
        if let Some(flow) = &receiver.flow {
            connections.mark_changed(flow.connection);
        }
    }

    /// Moves the receiver of a pending subscription onto a session, where it becomes active.
    pub fn fetch(
        &mut self,
        id: ReceiverId,
        connection: ConnectionId,
        streams: &Streams,
        connections: &mut Connections,
    ) {
        let Some(receiver) = self.get_mut(id) else { return };
        if let Some(flow) = &mut receiver.flow {
            flow.connection = connection;
            flow.skip_to(streams.extent(receiver.stream).oldest);
        }
        receiver.state.apply(ReceiverEvent::Requested);
        if let Some(pending) = receiver.connection.replace(connection) {
            connections.mark_changed(pending);
        }
        connections.add_member(connection, id);
    }

    /// Gives a flow to each of the `members` that uses the connection, which has come up.
    pub fn connection_up(&mut self, id: ConnectionId, members: &[ReceiverId]) {
        for member in members {
            if let Some(receiver) = self.get_mut(*member)
                && receiver.connection == Some(id)
            {
                receiver.enter_session(id);
            }
        }
    }

    /// Returns the shortest delay that any of the `members` wants before the next attempt.
    pub fn connection_lost(
        &mut self,
        id: ConnectionId,
        members: &[ReceiverId],
        failure: Failure,
        cause: &str,
        now: Now,
    ) -> Option<Duration> {
        let cause = Rc::from(cause);
        let mut shortest = None;
        for member in members {
            let Some(receiver) = self.get_mut(*member) else { continue };
            let delay = receiver.lose_connection(id, failure, &cause, now);
            shortest = delay.into_iter().chain(shortest).min();
        }
        shortest
    }

    /// Drops the flows of the `members` on a connection that is being closed.
    pub fn connection_closed(&mut self, id: ConnectionId, members: &[ReceiverId]) {
        for member in members {
            if let Some(receiver) = self.get_mut(*member) {
                receiver.flow.take_if(|flow| flow.connection == id);
            }
        }
    }

    /// Moves the cursors of the `members` as far as the connection's confirmations allow.
    pub fn confirm(&mut self, id: ConnectionId, members: &[ReceiverId], open: &mut OpenConnection) {
        for member in members {
            if let Some(receiver) = self.get_mut(*member) {
                receiver.confirm(id, open);
            }
        }
    }

    /// The strictest keepalives that the connection's receivers want. A dynamic subscription keeps
    /// the session open, but its keepalives count only if no configured receiver is left.
    pub fn keepalive_for(&self, id: ConnectionId, connections: &Connections) -> Option<Keepalive> {
        let strictest = self.using(id, connections).min_by_key(|receiver| {
            (!receiver.params.is_configured(), receiver.config.keepalive.patience())
        });
        strictest.map(|receiver| receiver.config.keepalive)
    }

    /// Sets or clears the last error of the `members` that use the connection. With `skipped`, only
    /// that subscription's are meant, and each has lost a record.
    pub fn note_trouble(
        &mut self,
        id: ConnectionId,
        members: &[ReceiverId],
        cause: Option<&str>,
        skipped: Option<SubscriptionId>,
        now: Now,
    ) {
        let error = cause.map(|cause| (now.wall, Rc::from(cause)));
        for member in members {
            if let Some(receiver) = self.get_mut(*member)
                && receiver.connection == Some(id)
                && skipped.is_none_or(|id| id == receiver.params.id)
            {
                receiver.last_error.clone_from(&error);
                receiver.counters.skipped += u64::from(skipped.is_some());
            }
        }
    }
}
