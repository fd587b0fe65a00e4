//! The full update that one receiver of a journalled subscription is owed, after a gap, a new
//! session or a change of its rights.
//!
//! It is never written to the journal. There it would push out the oldest records, which are the
//! ones that the receiver is about to be sent, and the new gap would call for another full update.
//! Instead the generator's tree is held in memory with the place in the journal at which it was
//! true, and is sent when the receiver gets there. Trees share their nodes, so holding one costs
//! only what has changed since.

use homeward_yang::time::Now;

use super::{Sampler, YangPush};
use crate::model::SubscriptionId;
use crate::publisher::action::{Action, Actions};
use crate::publisher::ids::ReceiverId;
use crate::publisher::receivers::{Receiver, Receivers};
use crate::publisher::update::generator::Baseline;
use crate::publisher::update::replica::{Held, Resync};

impl YangPush {
    /// Owes a full update to a receiver that has started again or, with `has_gap`, whose copy has
    /// missed something. One that it is owed already will do.
    pub fn resync_receiver(
        &mut self,
        id: ReceiverId,
        has_gap: bool,
        receivers: &Receivers,
        actions: &mut Actions,
    ) {
        let Some(receiver) = receivers.get(id) else { return };
        let Some(generator) = self.journalling.get_mut(&receiver.params().id) else {
            return;
        };
        if !(generator.may_sync() || (has_gap && generator.is_on_change())) {
            return;
        }
        let replica = self.replicas.entry(id).or_default();
        if replica.resync.is_none() {
            replica.resync = Some(Resync::Wanted);
            generator.end_dampening();
            self.is_resync_wanted = true;
            actions.extend([Action::Sample, Action::Journal]);
        }
    }
}

impl Sampler<'_> {
    /// Each receiver of the subscription needs a full update that is no older than this moment.
    pub(super) fn resync_receivers(&mut self, id: SubscriptionId) {
        for &receiver in self.subscriptions.receivers_of(id) {
            self.push.replicas.entry(receiver).or_default().resync = None;
            self.push.resync_receiver(receiver, true, self.receivers, self.actions);
        }
    }

    /// The subscription has a new generator, or none, so the trees of the old one must not be sent.
    pub(super) fn renew_resyncs(&mut self, id: SubscriptionId) {
        for &receiver in self.subscriptions.receivers_of(id) {
            let replica = self.push.replicas.get_mut(&receiver);
            if replica.and_then(|replica| replica.resync.take()).is_some() {
                self.push.resync_receiver(receiver, true, self.receivers, self.actions);
            }
        }
    }

    /// Takes the trees that are wanted. All that the generators have made is in the batch now
    /// starting.
    pub(super) fn hold_resyncs(&mut self, now: Now) {
        if !std::mem::take(&mut self.push.is_resync_wanted) {
            return;
        }
        let batch_start = self.update_journal().head;
        for (id, replica) in &mut self.push.replicas {
            if !matches!(replica.resync, Some(Resync::Wanted)) {
                continue;
            }
            let subscription = self.receivers.get(*id).map(|receiver| receiver.params().id);
            let Some(generator) = subscription.and_then(|id| self.push.journalling.get(&id)) else {
                replica.resync = None;
                continue;
            };
            let root = match generator.baseline() {
                Baseline::Tree(root) => Some(root),
                Baseline::Unavailable => None,
                Baseline::Pending => {
                    self.push.is_resync_wanted = true;
                    continue;
                }
            };
            let is_partial = generator.is_partial();
            let held = Held { root, is_partial, time: now.wall, batch_start, due: None };
            replica.resync = Some(Resync::Held(held));
            self.push.is_resync_unplaced = true;
        }
    }

    /// The batch has been written, so the trees that were taken with it are due at the head.
    pub(super) fn place_resyncs(&mut self) {
        if !std::mem::take(&mut self.push.is_resync_unplaced) {
            return;
        }
        let head = self.update_journal().head;
        for (id, replica) in &mut self.push.replicas {
            if let Some(Resync::Held(held @ Held { due: None, .. })) = &mut replica.resync {
                held.due = Some(head);
                let connection = self.receivers.get(*id).and_then(Receiver::connection);
                self.actions.extend(connection.map(Action::Wake));
            }
        }
    }
}
