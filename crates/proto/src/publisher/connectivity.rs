//! The life of a link: dialling, backing off, and closing.

use std::rc::Rc;
use std::time::Duration;

use homeward_yang::time::Now;

use super::backoff::{STABLE, backoff, jittered};
use super::connection::{LinkId, Phase, Session};
use super::states::ReceiverEvent;
use super::{Action, Publisher};
use crate::access::User;

/// How long a session that no receiver uses any more waits for its last confirmations.
const LINGER: Duration = Duration::from_secs(30);

impl Publisher {
    /// The peer has proved who it is, and both hellos have been exchanged.
    pub fn connected(&mut self, id: LinkId, user: &User, now: Now) {
        let Some(link) = self.links.get_mut(id) else { return };
        link.phase =
            Phase::Up(Session::new(user.clone(), self.policy.rights(user), now.uptime).into());
        for member in &link.members {
            if let Some(receiver) =
                self.receivers.get_mut(member).filter(|each| each.link == Some(id))
            {
                receiver.enter_session(id);
            }
        }
        self.links.mark_changed(id);
    }

    /// Whether the link is still dialled, up, or waiting to be dialled again.
    pub fn has_link(&self, id: LinkId) -> bool {
        self.links.get(id).is_some()
    }

    /// The attempt has failed, or the session has ended.
    pub fn lost(&mut self, id: LinkId, cause: &str, now: Now) {
        self.cancel_all(id);
        let Some(link) = self.links.get_mut(id) else { return };
        if link.destination.is_none() {
            return self.links.remove(id);
        }
        let session = match std::mem::replace(&mut link.phase, Phase::Waiting) {
            Phase::Up(session) => Some(session),
            Phase::Waiting | Phase::Dialling => None,
        };
        let worked = |session: &Session| session.progressed || now.uptime >= session.since + STABLE;
        link.failures = if session.as_deref().is_some_and(worked) {
            1
        } else {
            link.failures.saturating_add(1)
        };
        let (cause, mut delay) = (Rc::<str>::from(cause), None::<Duration>);
        for member in &link.members {
            let Some(receiver) = self.receivers.get_mut(member) else { continue };
            let flow = receiver.flow.take_if(|flow| flow.link == id);
            if receiver.link != Some(id) {
                continue;
            }
            receiver.last_error = Some((now.wall, cause.clone()));
            receiver.failed_attempts =
                receiver.failed_attempts.saturating_add(session.is_none().into());
            receiver.state.apply(ReceiverEvent::TransportLost);
            let retry = receiver.config.retry;
            if flow.is_some_and(|flow| flow.finish_at.is_some()) {
                receiver.state.apply(ReceiverEvent::Released);
                receiver.link = None;
            } else if retry.max_attempts.is_some_and(|most| receiver.failed_attempts >= most) {
                receiver.state.apply(ReceiverEvent::Timeout);
                receiver.link = None;
            } else {
                let own = backoff(retry, link.failures);
                delay = Some(delay.map_or(own, |shortest| shortest.min(own)));
            }
        }
        let wait = delay.map(|delay| jittered(delay, &mut self.jitter));
        self.links.set_deadline(id, wait.map(|wait| now.uptime + wait));
        self.links.mark_changed(id);
    }

    /// Brings a link in line with its members: dials, retunes, lingers or closes.
    pub(super) fn review_link(&mut self, id: LinkId, now: Now) {
        let Some(link) = self.links.get_mut(id) else { return };
        link.members.retain(|member| {
            let Some(receiver) = self.receivers.get_mut(member) else { return false };
            if receiver.link != Some(id) {
                receiver.flow.take_if(|flow| flow.link == id && flow.in_flight.is_empty());
            }
            receiver.link == Some(id) || receiver.flow_on(id).is_some()
        });
        if link.is_parking() && link.members.is_empty() {
            return self.links.remove(id);
        }
        let Some(destination) = &link.destination else {
            return self.actions.push_back(Action::Wake(id));
        };
        let users = link.members.iter().filter_map(|member| self.receivers.get(member));
        // A dynamic subscription keeps the session open, and has no say in its keepalives.
        let chosen = users.filter(|receiver| receiver.link == Some(id)).min_by_key(|receiver| {
            (!receiver.terms.is_configured(), receiver.config.keepalive.patience())
        });
        let keepalive = chosen.map(|receiver| receiver.config.keepalive);
        let deadline = link.deadline();
        match (&mut link.phase, keepalive) {
            (Phase::Waiting, Some(keepalive)) if deadline.is_none() => {
                link.phase = Phase::Dialling;
                self.actions.push_back(Action::Dial(id, destination.clone(), keepalive));
            }
            (Phase::Waiting | Phase::Dialling, Some(_)) => {}
            (Phase::Up(session), Some(keepalive)) => {
                if session.keepalive.replace(keepalive) != Some(keepalive) {
                    self.actions.push_back(Action::Retune(id, keepalive));
                }
                self.links.set_deadline(id, None);
                self.actions.push_back(Action::Wake(id));
            }
            (Phase::Up(session), None) if !session.is_drained() || !link.members.is_empty() => {
                self.links.set_deadline(id, deadline.or(Some(now.uptime + LINGER)));
                self.actions.push_back(Action::Wake(id));
            }
            (_, None) => self.close_link(id),
        }
    }

    pub(super) fn link_timed_out(&mut self, id: LinkId) {
        if self.links.session(id).is_some() {
            // It has lingered for long enough, or its subscription has not been fetched.
            self.cancel_all(id);
            self.close_link(id);
        } else {
            self.links.mark_changed(id);
        }
    }

    fn close_link(&mut self, id: LinkId) {
        for member in self.links.get(id).iter().flat_map(|link| &link.members) {
            if let Some(receiver) = self.receivers.get_mut(member) {
                receiver.flow.take_if(|flow| flow.link == id);
            }
        }
        self.links.remove(id);
        self.actions.push_back(Action::Close(id));
    }
}
