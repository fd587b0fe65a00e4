//! The full update that one receiver of a journalled subscription is owed, after a gap, a new
//! session or a change of its rights.
//!
//! It is never written to the journal. There it would push out the oldest records, which are the
//! ones that the receiver is about to be sent, and the new gap would call for another full update.
//! Instead the generator's tree is held in memory with the place in the journal at which it was true, and
//! is sent when the receiver gets there. Trees share their nodes, so holding one costs only what
//! has changed since.

use std::rc::Rc;

use homeward_yang::Node;
use homeward_yang::time::{Now, Timestamp};

use super::generator::Baseline;
use super::update::{Update, View};
use crate::model::SubscriptionId;
use crate::publisher::flow::Step;
use crate::publisher::receiver::{Receiver, ReceiverId};
use crate::publisher::schedule::SendContext;
use crate::publisher::states::ReceiverState;
use crate::publisher::{Action, Publisher};
use crate::record::Sequence;

pub(super) enum Resync {
    /// The tree is taken with the next batch of updates.
    Wanted,
    Held(Held),
}

pub(super) struct Held {
    /// With none, the receiver is only told that its copy is incomplete.
    root: Option<Rc<Node>>,
    is_partial: bool,
    time: Timestamp,
    /// The first record of the batch that it was taken with.
    batch_start: Sequence,
    /// It is sent before this record. `None` until that batch has been written.
    due: Option<Sequence>,
}

impl Resync {
    /// Whether a full update follows the batch that this record is in.
    pub fn follows(&self, record: Sequence) -> bool {
        matches!(self, Self::Held(held) if held.root.is_some() && held.batch_start <= record)
    }
}

impl Publisher {
    /// A receiver has started again; or, with `has_gap`, its copy has missed something. A full
    /// update that it is yet to be sent will do.
    pub(in crate::publisher) fn resync_receiver(&mut self, id: ReceiverId, has_gap: bool) {
        let Some(receiver) = self.receivers.get(&id) else { return };
        let Some(generator) = self.generators.journalling.get_mut(&receiver.params.id) else {
            return;
        };
        if !(generator.may_sync() || (has_gap && generator.is_on_change())) {
            return;
        }
        let replica = self.generators.replicas.entry(id).or_default();
        if replica.resync.is_none() {
            replica.resync = Some(Resync::Wanted);
            generator.end_dampening();
            self.generators.is_resync_wanted = true;
            self.actions.extend([Action::Sample, Action::Journal]);
        }
    }

    /// Each receiver of the subscription needs a full update that is no older than this moment.
    pub(super) fn resync_receivers(&mut self, id: SubscriptionId) {
        for receiver in self.receivers_of(id) {
            self.generators.replicas.entry(receiver).or_default().resync = None;
            self.resync_receiver(receiver, true);
        }
    }

    /// The subscription has a new generator, or none, so the trees of the old one must not be sent.
    pub(super) fn renew_resyncs(&mut self, id: SubscriptionId) {
        for receiver in self.receivers_of(id) {
            let replica = self.generators.replicas.get_mut(&receiver);
            if replica.and_then(|replica| replica.resync.take()).is_some() {
                self.resync_receiver(receiver, true);
            }
        }
    }

    pub(super) fn receivers_of(&self, id: SubscriptionId) -> Vec<ReceiverId> {
        self.subscriptions.get(&id).map(|found| found.receivers.clone()).unwrap_or_default()
    }

    /// Takes the trees that are wanted. All that the generators have made is in the batch now starting.
    pub(super) fn hold_resyncs(&mut self, now: Now) {
        if !std::mem::take(&mut self.generators.is_resync_wanted) {
            return;
        }
        let batch_start = self.update_journal().head;
        for (id, replica) in &mut self.generators.replicas {
            if !matches!(replica.resync, Some(Resync::Wanted)) {
                continue;
            }
            let subscription = self.receivers.get(id).map(|receiver| receiver.params.id);
            let Some(generator) = subscription.and_then(|id| self.generators.journalling.get(&id))
            else {
                replica.resync = None;
                continue;
            };
            let root = match generator.baseline() {
                Baseline::Tree(root) => Some(root),
                Baseline::Unavailable => None,
                Baseline::Pending => {
                    self.generators.is_resync_wanted = true;
                    continue;
                }
            };
            let is_partial = generator.is_partial();
            let held = Held { root, is_partial, time: now.wall, batch_start, due: None };
            replica.resync = Some(Resync::Held(held));
            self.generators.is_resync_unplaced = true;
        }
    }

    /// The batch has been written, so the trees that were taken with it are due at the head.
    pub(super) fn place_resyncs(&mut self) {
        if !std::mem::take(&mut self.generators.is_resync_unplaced) {
            return;
        }
        let head = self.update_journal().head;
        for (id, replica) in &mut self.generators.replicas {
            if let Some(Resync::Held(held @ Held { due: None, .. })) = &mut replica.resync {
                held.due = Some(head);
                let connection = self.receivers.get(id).and_then(|receiver| receiver.connection);
                self.actions.extend(connection.map(Action::Wake));
            }
        }
    }
}

impl Receiver {
    /// Sends the full update that it is owed, if that is due; or else keeps the turn from passing it.
    pub(super) fn step_resync(&mut self, context: &mut SendContext<'_>) -> Option<Step> {
        let flow = self.flow.as_deref_mut()?;
        let resync = &mut context.replica.as_deref_mut()?.resync;
        let Some(Resync::Held(Held { due: Some(due), .. })) = *resync else { return None };
        if due < flow.next {
            // The journal has dropped that place before the receiver got there.
            *resync = None;
            context.wants_resync = true;
            return None;
        }
        let has_gap = flow.skipped > 0 || self.left_behind > 0;
        if flow.next < due || has_gap || self.state != ReceiverState::Active {
            context.until = Some(context.until.map_or(due, |until| until.min(due)));
            return None;
        }
        let Some(Resync::Held(held)) = resync.take() else { return None };
        let full = held.root.map(|root| {
            let view = View::new(context.session.rights.readable(&root).children);
            let encoding = context.sink.encoding(&flow.params);
            let update =
                Update::full(view.into(), encoding, context.record_filter.schema(), held.time);
            Update { is_incomplete: held.is_partial, ..update }
        });
        let update = match full {
            Some(full) if full.bytes <= context.limits.update_bytes => full,
            Some(_) => {
                let cause = "the full update that it is owed is over limits.update-bytes";
                self.last_error = Some((context.now.wall, cause.into()));
                Update::incomplete_patch(held.time)
            }
            None => Update::incomplete_patch(held.time),
        };
        flow.send_update(update, &mut self.counters, context);
        Some(Step::Progressed)
    }
}
