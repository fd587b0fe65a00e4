//! Making the updates that go through a journal (`hw:journal-updates`). They are made with no
//! regard to access, since the user is not known until the receiver connects.

use homeward_yang::time::Now;

use super::Sampler;
use crate::model::{Encoding, SubscriptionId, UPDATES};
use crate::publisher::action::Action;
use crate::publisher::states::{InvalidReason, SubscriptionState};
use crate::publisher::update::content::{Update, View};
use crate::publisher::update::generator::{SampleResult, UpdateGenerator};
use crate::publisher::update::stored::{Unwritten, to_stored};
use crate::publisher::update::views::Views;
use crate::record::Extent;

/// With this much waiting for the disk, no more is made for the journal.
const MAX_UNWRITTEN: usize = 1 << 20;
const SMALL_UPDATE: usize = 512;

impl Sampler<'_> {
    /// Gives a subscription the generator that it now needs, if any. It journals for as long as it
    /// can make updates, whether or not its receivers can be reached. With `has_new_receivers`,
    /// some receiver has no copy yet.
    pub fn review_journalling(&mut self, id: SubscriptionId, has_new_receivers: bool) {
        let old = self.push.journalling.remove(&id);
        let Some(subscription) = self.subscriptions.get(id) else { return };
        let params = subscription.params();
        let push = match (subscription.state(), params.push()) {
            (SubscriptionState::Concluded(_), _) => return,
            (
                SubscriptionState::Invalid(InvalidReason::Filter(_) | InvalidReason::Params(_)),
                _,
            ) => None,
            (_, push) => push.filter(|_| !params.is_live()),
        };
        let Some(push) = push else { return self.renew_resyncs(id) };
        let is_interrupted = old.as_ref().is_some_and(UpdateGenerator::has_unreported);
        let mut kept = old;
        if let Some(generator) = &mut kept
            && !generator.update_params(params, push)
        {
            kept = None;
        }
        let is_new = kept.is_none();
        let mut generator = kept
            .unwrap_or_else(|| UpdateGenerator::new(params.clone(), push.clone(), is_interrupted));
        generator.has_failed &= !has_new_receivers;
        if has_new_receivers && generator.may_sync() {
            generator.resync();
        }
        self.push.journalling.insert(id, generator);
        if is_new {
            self.renew_resyncs(id);
        }
        self.actions.push_back(Action::Sample);
    }

    /// Starts a batch for the journal, with all that has been made since the last one.
    pub fn take_unwritten(&mut self, now: Now) -> Vec<Unwritten> {
        self.hold_resyncs(now);
        self.push.writing_bytes = self.unwritten_bytes();
        std::mem::take(&mut self.push.unwritten)
    }

    /// The journal has taken all that was unwritten, but for updates of the `refused`
    /// subscriptions.
    pub fn updates_written(&mut self, refused: &[SubscriptionId], now: Now) {
        self.push.writing_bytes = 0;
        self.place_resyncs();
        for id in refused {
            if let Some(generator) = self.push.journalling.get_mut(id) {
                generator.lose(now);
                self.actions.push_back(Action::Sample);
            }
        }
    }

    /// Shows a snapshot to a subscription's generator, and queues what comes of it for the journal.
    pub(super) fn sample_for_journal(
        &mut self,
        id: SubscriptionId,
        views: &mut Views<'_>,
        has_room: bool,
        now: Now,
    ) {
        let Some(generator) = self.push.journalling.get_mut(&id) else { return };
        let had_failed = generator.has_failed;
        let was_partial = generator.is_partial();
        let SampleResult { missed, update } = generator.sample(views, None, has_room, now);
        let is_on_change = generator.is_on_change();
        let is_partial = generator.is_partial();
        let mut needs_resync = was_partial && !is_partial && generator.may_sync();
        let is_restatement =
            matches!(&update, Some(Ok(update)) if generator.is_restatement(update));
        let params = generator.params.clone();
        if !had_failed && let Some(Err(suspend_reason)) = &update {
            self.actions
                .extend(suspend_reason.describe().map(|cause| Action::UpdateFailed(id, cause)));
        }
        let update = match update {
            None => None,
            Some(_) if !has_room => {
                generator.lose(now);
                None
            }
            // A copy stays marked as incomplete until it is made whole.
            Some(Err(_)) if is_on_change && had_failed => None,
            // No receiver need be connected to be told of a suspension, so an empty update marks
            // the failure.
            Some(Err(_)) if is_on_change => Some(Update::incomplete_patch(now.wall)),
            Some(Err(_)) => {
                let nothing = View::new(Vec::new()).into();
                let empty = Update::full(nothing, Encoding::Xml, views.schema, now.wall);
                Some(Update { is_incomplete: true, ..empty })
            }
            Some(Ok(update)) if is_restatement && self.would_displace_backlog(&update) => {
                needs_resync = true;
                Some(Update::incomplete_patch(now.wall))
            }
            Some(Ok(update)) => Some(update),
        };
        if let Some(mut update) = update {
            update.is_incomplete |= missed > 0;
            self.push.unwritten.push(to_stored(update, is_partial, &params, views.schema));
        }
        if needs_resync {
            self.resync_receivers(id);
        }
    }

    pub(super) fn journal_has_room(&self) -> bool {
        self.unwritten_bytes() < MAX_UNWRITTEN
    }

    pub(super) fn update_journal(&self) -> &Extent {
        self.streams.extent(self.streams.named(UPDATES))
    }

    /// Whether the update could push records out that a receiver has yet to confirm. Those are
    /// worth more than a restatement, since the state can also be sent from memory.
    fn would_displace_backlog(&self, update: &Update) -> bool {
        if update.bytes <= SMALL_UPDATE {
            return false;
        }
        let journal = self.update_journal();
        let receivers =
            self.push.journalling.keys().flat_map(|id| self.subscriptions.receivers_of(*id));
        let slowest = receivers.filter_map(|id| Some(self.receivers.get(*id)?.confirmed())).min();
        let backlog = journal.head.since(slowest.unwrap_or(journal.head).max(journal.oldest));
        // The records are taken to be of one size. A quarter of the journal is kept free in case
        // they are not.
        let backlog_bytes = journal.bytes / journal.head.since(journal.oldest).max(1) * backlog;
        let coming = self.push.writing_bytes + self.unwritten_bytes() + update.bytes;
        backlog_bytes + coming as u64 > self.limits.update_journal_bytes / 4 * 3
    }

    fn unwritten_bytes(&self) -> usize {
        self.push.unwritten.iter().map(|update| update.xml.len()).sum()
    }
}
