//! The life of a link: dialling, backing off, taking turns on its session, and closing.

use std::rc::Rc;
use std::time::Duration;

use super::backoff::{STABLE, backoff, jittered};
use super::flow::{Step, Turn};
use super::link::{LinkId, Phase, Session};
use super::states::ReceiverEvent;
use super::{Action, Publisher, Wire};
use crate::base::time::Now;

/// How long a session that no receiver uses any more waits for its last confirmations.
const LINGER: Duration = Duration::from_secs(30);

impl Publisher {
    /// The peer has proved who it is, and both hellos have been exchanged.
    pub fn connected(&mut self, id: LinkId, now: Now) {
        let Some(link) = self.links.get_mut(id) else { return };
        link.phase = Phase::Up(Session::new(now.uptime));
        for member in &link.members {
            if let Some(receiver) =
                self.receivers.get_mut(member).filter(|each| each.link == Some(id))
            {
                receiver.enter_session(id);
            }
        }
        self.links.mark_changed(id);
    }

    /// The attempt has failed, or the session has ended.
    pub fn lost(&mut self, id: LinkId, cause: &str, now: Now) {
        let Some(link) = self.links.get_mut(id) else { return };
        let session = match std::mem::replace(&mut link.phase, Phase::Waiting) {
            Phase::Up(session) => Some(session),
            Phase::Waiting | Phase::Dialling => None,
        };
        let worked = |session: &Session| session.progressed || now.uptime >= session.since + STABLE;
        link.failures =
            if session.as_ref().is_some_and(worked) { 1 } else { link.failures.saturating_add(1) };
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

    /// Fills `wire` with what is due on the link. Its receivers take turns, a block each.
    pub fn transmit(&mut self, id: LinkId, wire: &mut dyn Wire, now: Now) {
        let Some(link) = self.links.get_mut(id) else { return };
        let Phase::Up(session) = &mut link.phase else { return };
        session.send_urgent(wire);
        let (mut blocked, mut finished) = (Vec::new(), false);
        while !wire.is_full()
            && let Some(member) = link.members.pop_front()
        {
            let receiver = self.receivers.get_mut(&member).filter(|each| each.link == Some(id));
            let Some((stream, receiver)) = receiver.and_then(|each| Some((each.stream?, each)))
            else {
                blocked.push(member);
                continue;
            };
            let extent = &self.streams[stream.0].extent;
            let skipped = receiver.counters.skipped;
            let step = receiver.step(&mut Turn { stream, extent, session, wire, now });
            if let count @ 1.. = receiver.counters.skipped - skipped {
                self.actions.push_back(Action::Skipped(
                    receiver.terms.id,
                    receiver.config.name.clone(),
                    count,
                ));
            }

            if step == Step::Finished {
                receiver.state.apply(ReceiverEvent::Released);
                (receiver.link, finished) = (None, true);
            }
            match step {
                Step::Progressed => link.members.push_back(member),
                Step::Blocked | Step::Finished => blocked.push(member),
            }
        }
        // Those that got nothing keep their place, so that each gets its block in turn.
        blocked.into_iter().rev().for_each(|member| link.members.push_front(member));
        if finished {
            self.links.mark_changed(id);
        }
    }

    /// The peer's TCP has acknowledged the session's first `count` notification messages.
    pub fn delivered(&mut self, id: LinkId, count: u64) {
        if let Some(session) = self.links.session(id) {
            session.delivered = session.delivered.max(count);
            self.confirm(id);
        }
    }

    /// `hw:acknowledge`. If `count` is more than were sent, returns how many were.
    pub fn acknowledge(&mut self, id: LinkId, count: u64) -> Result<(), u64> {
        let Some(session) = self.links.session(id) else { return Ok(()) };
        if count > session.sent {
            return Err(session.sent);
        }
        session.acknowledged = session.acknowledged.max(count);
        self.delivered(id, count);
        Ok(())
    }

    fn confirm(&mut self, id: LinkId) {
        let Some(link) = self.links.get_mut(id) else { return };
        let Phase::Up(session) = &mut link.phase else { return };
        for member in &link.members {
            if let Some(receiver) = self.receivers.get_mut(member) {
                receiver.confirm(id, session);
            }
        }
        if link.deadline().is_some() {
            self.links.mark_changed(id);
        }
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
        let users = link.members.iter().filter_map(|member| self.receivers.get(member));
        let users = users.filter(|receiver| receiver.link == Some(id));
        let keepalive =
            users.map(|receiver| receiver.config.keepalive).min_by_key(|each| each.patience());
        let deadline = link.deadline();
        match (&mut link.phase, keepalive) {
            (Phase::Waiting, Some(keepalive)) if deadline.is_none() => {
                link.phase = Phase::Dialling;
                self.actions.push_back(Action::Dial(id, link.destination.clone(), keepalive));
            }
            (Phase::Waiting | Phase::Dialling, Some(_)) => {}
            (Phase::Up(session), Some(keepalive)) => {
                if session.keepalive.replace(keepalive) != Some(keepalive) {
                    self.actions.push_back(Action::Retune(id, keepalive));
                }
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
