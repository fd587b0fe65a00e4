//! The life of a connection: dialling, backing off, and closing.

use std::rc::Rc;
use std::time::Duration;

use homeward_yang::time::Now;

use super::backoff::{STABLE, backoff, jittered};
use super::connection::{ConnectionId, OpenConnection, Phase};
use super::states::ReceiverEvent;
use super::{Action, Publisher};
use crate::access::User;

/// How long a session that no receiver uses any more waits for its last confirmations.
const LINGER: Duration = Duration::from_secs(30);

impl Publisher {
    /// The peer has proved who it is, and both hellos have been exchanged.
    pub fn connected(&mut self, id: ConnectionId, user: &User, now: Now) {
        let Some(connection) = self.connections.get_mut(id) else { return };
        connection.phase = Phase::Up(
            OpenConnection::new(user.clone(), self.policy.rights(user), now.uptime).into(),
        );
        for member in &connection.members {
            if let Some(receiver) =
                self.receivers.get_mut(member).filter(|each| each.connection == Some(id))
            {
                receiver.enter_session(id);
            }
        }
        self.connections.mark_changed(id);
    }

    /// Whether the connection is still dialled, up, or waiting to be dialled again.
    pub fn has_connection(&self, id: ConnectionId) -> bool {
        self.connections.get(id).is_some()
    }

    /// The attempt has failed, or the session has ended.
    pub fn lost(&mut self, id: ConnectionId, cause: &str, now: Now) {
        self.cancel_all(id);
        let Some(connection) = self.connections.get_mut(id) else { return };
        if connection.destination.is_none() {
            return self.connections.remove(id);
        }
        let session = match std::mem::replace(&mut connection.phase, Phase::Waiting) {
            Phase::Up(session) => Some(session),
            Phase::Waiting | Phase::Dialling => None,
        };
        let worked =
            |session: &OpenConnection| session.progressed || now.uptime >= session.since + STABLE;
        connection.failures = if session.as_deref().is_some_and(worked) {
            1
        } else {
            connection.failures.saturating_add(1)
        };
        let cause = Rc::<str>::from(cause);
        let mut delay = None::<Duration>;
        for member in &connection.members {
            let Some(receiver) = self.receivers.get_mut(member) else { continue };
            let flow = receiver.flow.take_if(|flow| flow.connection == id);
            if receiver.connection != Some(id) {
                continue;
            }
            receiver.last_error = Some((now.wall, cause.clone()));
            receiver.failed_attempts =
                receiver.failed_attempts.saturating_add(session.is_none().into());
            receiver.state.apply(ReceiverEvent::TransportLost);
            let retry = receiver.config.retry;
            if flow.is_some_and(|flow| flow.finish_at.is_some()) {
                receiver.state.apply(ReceiverEvent::Released);
                receiver.connection = None;
            } else if retry.max_attempts.is_some_and(|most| receiver.failed_attempts >= most) {
                receiver.state.apply(ReceiverEvent::Timeout);
                receiver.connection = None;
            } else {
                let own = backoff(retry, connection.failures);
                delay = Some(delay.map_or(own, |shortest| shortest.min(own)));
            }
        }
        let wait = delay.map(|delay| jittered(delay, &mut self.jitter));
        self.connections.set_deadline(id, wait.map(|wait| now.uptime + wait));
        self.connections.mark_changed(id);
    }

    /// Brings a connection in line with its members: dials, retunes, lingers or closes.
    pub(super) fn review_connection(&mut self, id: ConnectionId, now: Now) {
        let Some(connection) = self.connections.get_mut(id) else { return };
        connection.members.retain(|member| {
            let Some(receiver) = self.receivers.get_mut(member) else { return false };
            if receiver.connection != Some(id) {
                receiver.flow.take_if(|flow| flow.connection == id && flow.in_flight.is_empty());
            }
            receiver.connection == Some(id) || receiver.flow_on(id).is_some()
        });
        if connection.holds_pending() && connection.members.is_empty() {
            return self.connections.remove(id);
        }
        let Some(destination) = &connection.destination else {
            return self.actions.push_back(Action::Wake(id));
        };
        let users = connection.members.iter().filter_map(|member| self.receivers.get(member));
        // A dynamic subscription keeps the session open, and has no say in its keepalives.
        let chosen =
            users.filter(|receiver| receiver.connection == Some(id)).min_by_key(|receiver| {
                (!receiver.params.is_configured(), receiver.config.keepalive.patience())
            });
        let keepalive = chosen.map(|receiver| receiver.config.keepalive);
        let deadline = connection.deadline();
        match (&mut connection.phase, keepalive) {
            (Phase::Waiting, Some(keepalive)) if deadline.is_none() => {
                connection.phase = Phase::Dialling;
                self.actions.push_back(Action::Dial(id, destination.clone(), keepalive));
            }
            (Phase::Waiting | Phase::Dialling, Some(_)) => {}
            (Phase::Up(session), Some(keepalive)) => {
                if session.keepalive.replace(keepalive) != Some(keepalive) {
                    self.actions.push_back(Action::SetKeepalive(id, keepalive));
                }
                self.connections.set_deadline(id, None);
                self.actions.push_back(Action::Wake(id));
            }
            (Phase::Up(session), None)
                if !session.is_drained() || !connection.members.is_empty() =>
            {
                self.connections.set_deadline(id, deadline.or(Some(now.uptime + LINGER)));
                self.actions.push_back(Action::Wake(id));
            }
            (_, None) => self.close_connection(id),
        }
    }

    pub(super) fn connection_timed_out(&mut self, id: ConnectionId) {
        if self.connections.session(id).is_some() {
            // It has lingered for long enough, or its subscription has not been fetched.
            self.cancel_all(id);
            self.close_connection(id);
        } else {
            self.connections.mark_changed(id);
        }
    }

    fn close_connection(&mut self, id: ConnectionId) {
        for member in self.connections.get(id).iter().flat_map(|connection| &connection.members) {
            if let Some(receiver) = self.receivers.get_mut(member) {
                receiver.flow.take_if(|flow| flow.connection == id);
            }
        }
        self.connections.remove(id);
        self.actions.push_back(Action::Close(id));
    }
}
