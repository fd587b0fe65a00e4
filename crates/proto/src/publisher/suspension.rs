//! Suspensions that have lasted too long.

use homeward_yang::time::Now;

use super::state_change::{Gap, StateChange, StateNotification, Termination};
use super::states::ReceiverState;
use super::{Action, Publisher};
use crate::model::Style;

impl Publisher {
    /// The next timeout finds out how long it may last.
    pub(super) fn suspension_began(&mut self, now: Now) {
        self.next_suspension_limit = Some(now.uptime);
    }

    /// A dynamic subscription ends (RFC 8639 2.7.3). A configured one has nobody to start it
    /// again, so it gives up the record that its filter is stuck on, says so, and goes on.
    pub(super) fn end_long_suspensions(&mut self, now: Now) {
        if self.next_suspension_limit.take_if(|limit| *limit <= now.uptime).is_none() {
            return;
        }
        let mut expired = Vec::new();
        for (id, receiver) in
            self.receivers.iter_mut().filter(|(_, each)| each.state == ReceiverState::Suspended)
        {
            let params = receiver.params.clone();
            let unsent =
                receiver.stream.map_or(0, |stream| receiver.unsent(&self.streams[stream.0].extent));
            let Some(flow) = receiver.live_flow() else { continue };
            let limit = flow.suspension.limit;
            if limit > now.uptime {
                self.next_suspension_limit =
                    Some(self.next_suspension_limit.map_or(limit, |next| next.min(limit)));
            } else if !params.is_configured() {
                // RFC 5277's mark of the end gives no reason, so the loss is told first.
                if let (Style::Rfc5277, Some(session)) =
                    (params.style, self.connections.session(flow.connection))
                {
                    session.queue(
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
                self.actions.push_back(Action::Wake(flow.connection));
            }
        }
        for id in expired {
            self.terminate(id, Termination::SuspensionTimeout);
        }
    }
}
