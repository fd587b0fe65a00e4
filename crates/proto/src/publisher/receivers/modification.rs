//! What a receiver does when its subscription is modified, or reaches its `stop-time`.

use std::rc::Rc;

use homeward_yang::time::Now;

use super::receiver::Receiver;
use crate::model::{self, SubscriptionParams};
use crate::publisher::connections::OpenConnection;
use crate::publisher::ids::{ConnectionId, ReceiverId};
use crate::publisher::state_change::{StateChange, StateNotification};
use crate::publisher::states::{ReceiverEvent, ReceiverState};
use crate::publisher::timers::Timers;
use crate::record::Sequence;

impl Receiver {
    /// Takes new settings, and tells the peer nothing. Returns whether its own have changed.
    pub fn reconfigure(
        &mut self,
        config: &model::Receiver,
        params: &Rc<SubscriptionParams>,
    ) -> bool {
        let has_changed = self.config != *config;
        self.config = config.clone();
        self.params = params.clone();
        has_changed
    }

    /// Takes new parameters, which the peer is told in order with its records.
    pub fn modify(
        &mut self,
        id: ReceiverId,
        params: Rc<SubscriptionParams>,
        head: Sequence,
        open: &mut OpenConnection,
    ) {
        self.params = params;
        self.announce_params(id, head, open);
    }

    /// RFC 8639 Figure 1: its subscriber has modified it, and so needs no `subscription-modified`.
    pub fn renegotiate(&mut self, params: Rc<SubscriptionParams>, oldest: Sequence) {
        let keeps_filter = params.filter == self.params.filter && params.push.is_none();
        if let Some(flow) = self.current_flow() {
            if keeps_filter {
                flow.move_stop_time(params.stop_time);
            } else {
                flow.change_now(params.clone());
            }

            flow.skip_to(oldest);
        }
        self.params = params;
        self.last_error = None;
        self.state.apply(ReceiverEvent::Requested);
    }

    /// Tells the peer of new parameters on the same session. `head` is where they take over.
    pub(super) fn announce_params(
        &mut self,
        id: ReceiverId,
        head: Sequence,
        open: &mut OpenConnection,
    ) {
        let params = self.params.clone();
        let state = self.state;
        let Some(flow) = self.current_flow() else { return };
        match state {
            ReceiverState::Active if flow.params.stream != params.stream => {
                flow.params = params.clone();
                // A replay of the new stream needs a start of its own to say how far it reaches.
                if params.replay {
                    self.state.apply(ReceiverEvent::Reset);
                }
                open.queue(
                    id,
                    StateNotification(params, StateChange::Modified { replay_start: None }),
                );
            }
            ReceiverState::Active | ReceiverState::Suspended => flow.change_at(head, params),
            ReceiverState::Connecting if params.uri.is_some() => flow.change_at(head, params),
            // `subscription-started` will have the latest parameters.
            ReceiverState::Connecting | ReceiverState::Disconnected => {}
        }
    }

    /// Has its flow end before the record `end`. Returns the connection that will send the rest, or
    /// `None` if it has no session.
    pub fn finish_at(
        &mut self,
        end: Sequence,
        now: Now,
        timers: &mut Timers,
    ) -> Option<ConnectionId> {
        let flow = self.current_flow()?;
        flow.finish_at = Some(end);
        // A filter that is stuck must not keep the subscription from ending.
        if flow.suspension.resume_after.is_none() {
            flow.suspension.limit = now.uptime;
            timers.check_suspensions_now(now);
        }
        Some(flow.connection)
    }

    /// The `stop-time` has moved, so its flow no longer ends where it did.
    pub fn cancel_finish(&mut self) {
        if let Some(flow) = self.current_flow() {
            flow.finish_at = None;
        }
    }

    /// The connection on which it is being sent the last records of a concluded subscription.
    pub fn draining_on(&mut self) -> Option<ConnectionId> {
        self.current_flow().filter(|flow| flow.finish_at.is_some()).map(|flow| flow.connection)
    }
}
