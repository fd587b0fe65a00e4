//! Subscriptions ending: at their `stop-time`, or because the publisher terminates them.

use homeward_yang::time::Now;

use super::{Lifecycle, Subscriptions};
use crate::model::SubscriptionId;
use crate::publisher::action::Action;
use crate::publisher::connections::Connections;
use crate::publisher::ids::ReceiverId;
use crate::publisher::receivers::Receivers;
use crate::publisher::state_change::{StateChange, Termination};
use crate::publisher::states::{Conclusion, SubscriptionEvent};

impl Lifecycle<'_> {
    /// Concludes one subscription whose `stop-time` has come, if there is one, and returns its id
    /// (RFC 8639 Figure 8 (5)). A receiver with a session is still sent what was accepted until
    /// now.
    pub fn conclude_next(&mut self, now: Now) -> Option<SubscriptionId> {
        let stop_times = &mut self.subscriptions.stop_times;
        let (stop_time, id) = *stop_times.first().filter(|(time, _)| *time <= now.wall)?;
        stop_times.remove(&(stop_time, id));
        let Some(subscription) = self.subscriptions.by_id.get_mut(&id) else { return Some(id) };
        let stream = self.streams.named(&subscription.config.params.stream);
        let end = stream.map(|stream| self.streams.get(stream).extent.head).unwrap_or_default();
        subscription.state =
            subscription.state.after(SubscriptionEvent::StopTime(Conclusion { stop_time, end }));
        if subscription.config.params.is_configured() {
            self.actions.push_back(Action::Concluded(id));
        }
        for &member in &subscription.receivers {
            let Some(receiver) = self.receivers.get_mut(member) else { continue };
            if let Some(connection) = receiver.finish_at(end, now, self.timers) {
                self.actions.push_back(Action::Wake(connection));
                continue;
            }
            let undelivered = end.since(receiver.confirmed());
            if undelivered > 0 {
                let name = receiver.config().name.clone();
                self.actions.push_back(Action::UndeliveredAtStopTime(id, name, undelivered));
            }
            self.receivers.release(member, StateChange::Completed, self.connections);
        }
        Some(id)
    }

    /// Ends a dynamic subscription, and tells its subscriber why.
    pub fn terminate(&mut self, id: SubscriptionId, why: Termination) {
        for &member in self.subscriptions.receivers_of(id) {
            self.receivers.release(member, StateChange::Terminated(why), self.connections);
        }
        self.subscriptions.forget(id, self.receivers, self.connections);
    }
}

impl Subscriptions {
    /// Drops a dynamic subscription, and sends its subscriber nothing. Returns the receivers that
    /// it had.
    pub fn forget(
        &mut self,
        id: SubscriptionId,
        receivers: &mut Receivers,
        connections: &mut Connections,
    ) -> Vec<ReceiverId> {
        let Some(subscription) = self.take(id) else { return Vec::new() };
        for &member in &subscription.receivers {
            receivers.remove(member, connections);
        }
        subscription.receivers
    }
}
