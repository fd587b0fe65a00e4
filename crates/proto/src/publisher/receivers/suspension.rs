//! Suspending receivers that the journal has overtaken, and ending suspensions that last too long.

use std::time::Duration;

use homeward_yang::time::Now;

use super::Receivers;
use super::flow::Suspension;
use super::receiver::Receiver;
use crate::model::{SubscriptionId, SubscriptionKind};
use crate::publisher::action::{Action, Actions};
use crate::publisher::connections::{Connections, OpenConnection};
use crate::publisher::ids::{ReceiverId, StreamId};
use crate::publisher::state_change::{Gap, StateChange, StateNotification};
use crate::publisher::states::{ReceiverEvent, ReceiverState};
use crate::publisher::streams::Streams;
use crate::publisher::timers::Timers;
use crate::record::Sequence;

impl Receiver {
    /// RFC 8639 Figure 9 (d), if the journal has dropped records that it was yet to be sent.
    /// Returns whether it has been suspended.
    fn suspend_if_overtaken(
        &mut self,
        id: ReceiverId,
        oldest: Sequence,
        limit: Duration,
        open: &mut OpenConnection,
    ) -> bool {
        let active = self.state == ReceiverState::Active;
        let Some(flow) =
            self.current_flow().filter(|flow| active && flow.next < flow.capped(oldest))
        else {
            return false;
        };
        let message = open.queue(
            id,
            StateNotification(flow.params.clone(), StateChange::Suspended(open.suspend_reason())),
        );
        flow.suspension = Suspension { limit, resume_after: Some(message) };
        self.state.apply(ReceiverEvent::Overflow);
        true
    }
}

impl Receivers {
    /// The stream's journal now starts at `oldest`. `limit` is when a suspension that starts now
    /// has lasted too long. Returns whether any receiver has been suspended.
    pub fn suspend_overtaken(
        &mut self,
        stream: StreamId,
        oldest: Sequence,
        limit: Duration,
        connections: &mut Connections,
    ) -> bool {
        let mut any = false;
        for (id, receiver) in self.iter_mut().filter(|(_, each)| each.stream == Some(stream)) {
            if let Some(open) = receiver.connection.and_then(|id| connections.open_mut(id)) {
                any |= receiver.suspend_if_overtaken(id, oldest, limit, open);
            }
        }
        any
    }

    /// Returns the dynamic subscriptions that have been suspended for too long, and must be
    /// terminated (RFC 8639 2.7.3). A configured one has nobody to start it again, so it gives up
    /// the record that its filter is stuck on, announces the gap, and goes on.
    pub fn end_long_suspensions(
        &mut self,
        now: Now,
        streams: &Streams,
        connections: &mut Connections,
        timers: &mut Timers,
        actions: &mut Actions,
    ) -> Vec<SubscriptionId> {
        let mut expired = Vec::new();
        for (id, receiver) in
            self.by_id.iter_mut().filter(|(_, each)| each.state == ReceiverState::Suspended)
        {
            let params = receiver.params.clone();
            let unsent =
                receiver.stream.map_or(0, |stream| receiver.unsent(&streams.get(stream).extent));
            let Some(flow) = receiver.current_flow() else { continue };
            let limit = flow.suspension.limit;
            if limit > now.uptime {
                timers.check_suspensions_by(limit);
            } else if !params.is_configured() {
                // RFC 5277's `notificationComplete` gives no reason, so the loss is told first.
                if params.kind == SubscriptionKind::Rfc5277
                    && let Some(open) = connections.open_mut(flow.connection)
                {
                    open.queue(
                        *id,
                        StateNotification(
                            params.clone(),
                            StateChange::Resumed { skipped: Gap::exactly(unsent) },
                        ),
                    );
                }
                expired.push(params.id);
            } else if flow.suspension.resume_after.is_none() && !flow.has_changes() {
                flow.skip_to(flow.next.plus(1));
                flow.suspension.resume_after = Some(0);
                actions.push_back(Action::Wake(flow.connection));
            }
        }
        expired
    }
}
