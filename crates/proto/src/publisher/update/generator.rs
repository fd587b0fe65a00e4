//! When a subscription's next update is due, and what is in it (RFC 8641 3.3 and 4.2).

use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use homeward_yang::Node;
use homeward_yang::data::patch::Change;
use homeward_yang::time::{Now, Timestamp};

use super::content::{Content, Update};
use super::replica::is_emptied;
use super::tracker::ChangeTracker;
use super::views::{Viewer, Views};
use crate::model::push::{Push, Trigger, centiseconds};
use crate::model::{Encoding, SubscriptionParams};
use crate::publisher::state_change::SuspendReason;

/// With no `anchor-time`, a first update waits this long to align with an equal subscription's.
const JOIN_WITHIN: Duration = Duration::from_secs(1);
/// While `anchor-time` rules, the wall clock is looked at this often, in case it has stepped.
const CLOCK_CHECK: Duration = Duration::from_secs(10);
/// A smaller difference is drift, not a step of the clock.
const CLOCK_STEP: Duration = Duration::from_millis(100);
/// An on-change subscription that has failed is tried again after this long.
const RETRY: Duration = Duration::from_secs(1);
/// A patch of this size that only adds nodes may be a producer supplying its state again.
const BULK_BYTES: usize = 16 << 10;

/// Makes one subscription's updates from snapshots of its datastore.
///
/// It owns the schedule and, on change, the tree that was last reported. Its owner asks for its
/// [`deadline`](Self::deadline), and calls [`sample`](Self::sample) with a snapshot at that time or
/// when the data changes.
pub(crate) struct UpdateGenerator {
    pub params: Rc<SubscriptionParams>,
    push: Push,
    /// Periodic: the next update's uptime, once it is known. On change: when dampening ends, or
    /// with no `tracker`, when to try again.
    due: Option<Duration>,
    tracker: Option<ChangeTracker>,
    /// The receiver's copy is to be replaced whole.
    wants_sync: bool,
    /// Something that the receiver should have been told is lost.
    is_incomplete: bool,
    /// The last update could not be made, and the receivers will learn that.
    pub has_failed: bool,
    /// The last snapshot lacked something that the filter can reach.
    is_partial: bool,
    /// Since its view was last partial, it has only made patches that bring state in bulk.
    is_refilling: bool,
}

/// What all the updates that an on-change generator has made add up to.
pub(crate) enum Baseline {
    Tree(Rc<Node>),
    /// The generator is about to make an update that must be part of it.
    Pending,
    /// No full update is allowed, or none can be made.
    Unavailable,
}

/// What a generator has made of one snapshot.
#[derive(Default)]
pub(crate) struct SampleResult {
    /// The periods that have gone by with no update.
    pub missed: u64,
    pub update: Option<Result<Update, SuspendReason>>,
}

impl UpdateGenerator {
    /// With `is_interrupted`, the receiver has had updates before, and may have missed some since.
    pub fn new(params: Rc<SubscriptionParams>, push: Push, is_interrupted: bool) -> Self {
        let mut generator = Self {
            params,
            push,
            due: None,
            tracker: None,
            wants_sync: false,
            is_incomplete: false,
            has_failed: false,
            is_partial: false,
            is_refilling: false,
        };
        generator.wants_sync = generator.may_sync();
        if is_interrupted {
            generator.resync();
        }
        generator
    }

    /// Takes new parameters, if they select the same data with the same kind of trigger. Returns
    /// whether they do.
    pub fn update_params(&mut self, params: &Rc<SubscriptionParams>, push: &Push) -> bool {
        use Trigger::{OnChange, Periodic};
        if params.filter != self.params.filter || push.is_operational != self.push.is_operational {
            return false;
        }
        self.due = match (&self.push.trigger, &push.trigger) {
            (Periodic { .. }, Periodic { .. }) => self.due.filter(|_| *push == self.push),
            (
                OnChange { dampening: old, sync: old_sync, excluded: old_excluded },
                OnChange { dampening, sync, excluded },
            ) if old_sync == sync && old_excluded == excluded => self
                .due
                .map(|due| (due + centiseconds(*dampening)).saturating_sub(centiseconds(*old))),
            _ => return false,
        };
        self.params = params.clone();
        self.push = push.clone();
        true
    }

    pub fn is_on_change(&self) -> bool {
        self.push.is_on_change()
    }

    pub fn is_operational(&self) -> bool {
        self.push.is_operational
    }

    pub fn may_sync(&self) -> bool {
        matches!(self.push.trigger, Trigger::OnChange { sync: true, .. })
    }

    /// The receiver's copy may be wrong. Where no full update is allowed, it is told just that.
    pub fn resync(&mut self) {
        self.wants_sync = self.may_sync();
        self.is_incomplete |= self.is_on_change() && !self.wants_sync;
    }

    pub fn is_partial(&self) -> bool {
        self.is_partial
    }

    /// Whether the update that it has just made only restates data, so that a later full update can
    /// replace it.
    pub fn is_restatement(&self, update: &Update) -> bool {
        self.may_sync()
            && (matches!(update.content, Content::Full(_))
                || (self.is_refilling && is_bulk(update)))
    }

    /// The changes that it holds back are due at once.
    pub fn end_dampening(&mut self) {
        if self.tracker.is_some() && self.has_unreported() {
            self.due = None;
        }
    }

    pub fn baseline(&self) -> Baseline {
        let is_behind = self.wants_sync || (self.due.is_none() && self.has_unreported());
        match &self.tracker {
            _ if self.has_failed || !self.may_sync() => Baseline::Unavailable,
            Some(tracker) if !is_behind => Baseline::Tree(tracker.reported().clone()),
            _ => Baseline::Pending,
        }
    }

    /// What it last made has not reached the journal.
    pub fn lose(&mut self, now: Now) {
        self.start_over(now);
        self.has_failed = false;
    }

    /// Starts afresh after a lost update. It waits first, since the cause is likely to last.
    fn start_over(&mut self, now: Now) {
        self.is_incomplete = true;
        if self.is_on_change() {
            self.tracker = None;
            self.due = Some(now.uptime + RETRY);
            self.resync();
        }
    }

    pub fn note_unseen_changes(&mut self) {
        self.is_incomplete |= self.is_on_change();
    }

    /// Whether it holds back changes.
    pub fn has_unreported(&self) -> bool {
        self.is_incomplete || self.tracker.as_ref().is_some_and(ChangeTracker::has_changes)
    }

    /// The access rules have changed, so the same data may give another view.
    pub fn rights_changed(&mut self) {
        if let Some(tracker) = &mut self.tracker {
            tracker.invalidate();
        }
    }

    /// The uptime at which it needs a snapshot, even if nothing changes.
    pub fn deadline(&self, has_room: bool) -> Option<Duration> {
        let Some(tracker) = &self.tracker else { return Some(self.due.unwrap_or_default()) };
        match (has_room, self.wants_sync) {
            _ if tracker.is_invalid() => Some(Duration::ZERO),
            (false, _) => None,
            (true, true) => Some(Duration::ZERO),
            (true, false) if !tracker.has_changes() && !self.is_incomplete => None,
            (true, false) => Some(self.due.unwrap_or_default()),
        }
    }

    /// When the next update is due, if the new generator `other` could share it.
    pub fn phase_for(&self, other: &Self, now: Now) -> Option<Duration> {
        let is_equal = self.push == other.push && self.params.filter == other.params.filter;
        self.due.filter(|due| is_equal && *due <= now.uptime + JOIN_WITHIN)
    }

    pub fn needs_phase(&self) -> bool {
        self.due.is_none() && matches!(self.push.trigger, Trigger::Periodic { anchor: None, .. })
    }

    pub fn join(&mut self, phase: Duration) {
        self.due = Some(phase);
    }

    /// Sets a periodic generator's first update, and follows the wall clock if that has stepped.
    /// Returns the uptime at which to call it again.
    pub fn schedule(&mut self, now: Now) -> Option<Duration> {
        let Trigger::Periodic { period, anchor } = self.push.trigger else { return None };
        let Some(anchor) = anchor else { return Some(*self.due.get_or_insert(now.uptime)) };
        let period = centiseconds(period);
        // A due time that is only a little off is kept, or a slow clock would give an update twice.
        let stands = |due: &Duration| {
            let off = until_multiple(anchor, period, now.wall_at(*due));
            *due <= now.uptime || off.min(period - off) <= CLOCK_STEP
        };
        let next = || now.uptime + until_multiple(anchor, period, now.wall);
        let due = *self.due.insert(self.due.filter(stands).unwrap_or_else(next));
        Some(due.min(now.uptime + CLOCK_CHECK))
    }

    /// Makes the update that is due, if one is. For a journal, it is the caller that marks the
    /// update as partial, and resynchronises afterwards.
    pub fn sample(
        &mut self,
        views: &mut Views<'_>,
        viewer: Viewer<'_>,
        has_room: bool,
        now: Now,
    ) -> SampleResult {
        let is_for_journal = viewer.is_none();
        let was_partial = self.is_partial;
        self.is_partial = views.is_partial(&self.params, &self.push);
        // The receiver may have set the incomplete updates aside, so it is sent one that is whole.
        if was_partial && !self.is_partial && self.may_sync() && !is_for_journal {
            self.resync();
        }
        let mut result = match self.push.trigger.clone() {
            Trigger::Periodic { period, anchor } => {
                let Some(missed) = self.advance(centiseconds(period), anchor, now) else {
                    return SampleResult::default();
                };
                let update =
                    has_room.then(|| self.full(views, viewer, SuspendReason::UpdateSize, now));
                SampleResult { missed, update: update.or(Some(Err(SuspendReason::Bandwidth))) }
            }
            Trigger::OnChange { dampening, excluded, .. } => {
                let update = self.changes(views, viewer, &excluded, has_room, now).transpose();
                let is_withheld = |update: &Update| {
                    viewer.is_some_and(|(_, rights)| is_emptied(update, &self.params, rights))
                };
                match &update {
                    // RFC 8641 3.9: what access control keeps back starts no dampening period.
                    Some(Ok(update)) if is_withheld(update) => {}
                    Some(Ok(_)) => self.due = Some(now.uptime + centiseconds(dampening)),
                    Some(Err(_)) => self.start_over(now),
                    None => {}
                }
                SampleResult { missed: 0, update }
            }
        };
        self.has_failed = result.update.as_ref().map_or(self.has_failed, Result::is_err);
        if let Some(Ok(update)) = &mut result.update {
            let is_whole = std::mem::take(&mut self.wants_sync);
            update.is_incomplete |= std::mem::take(&mut self.is_incomplete) && !is_whole;
            update.is_incomplete |= self.is_partial && !is_for_journal;
            self.is_refilling = self.is_partial || (self.is_refilling && is_bulk(update));
        }
        result
    }

    /// If an update is due, sets the next, and returns how many have been missed. Each follows from
    /// the last one's due time, not from when that was made, so there is no drift.
    fn advance(&mut self, period: Duration, anchor: Option<Timestamp>, now: Now) -> Option<u64> {
        let late = now.uptime.checked_sub(self.due?)?;
        let missed = late.as_micros() / period.as_micros().max(1);
        let last = now.uptime
            - Duration::from_micros((late.as_micros() - missed * period.as_micros()) as u64);
        self.due = Some(match anchor {
            None => last + period,
            Some(anchor) => {
                let halfway = now.wall.minus(now.uptime - last).plus(period / 2);
                last + period / 2 + until_multiple(anchor, period, halfway)
            }
        });
        Some(missed as u64)
    }

    fn full(
        &self,
        views: &mut Views<'_>,
        viewer: Viewer<'_>,
        if_too_big: SuspendReason,
        now: Now,
    ) -> Result<Update, SuspendReason> {
        let view =
            views.of(&self.params, &self.push, viewer).map_err(|_| SuspendReason::Resources)?;
        let encoding = if viewer.is_some() { self.params.encoding } else { Encoding::Xml };
        let update = Update::full(view, encoding, views.schema, now.wall);
        if update.bytes > views.limits.largest_update(viewer.is_none()) {
            Err(if_too_big)
        } else {
            Ok(update)
        }
    }

    fn changes(
        &mut self,
        views: &mut Views<'_>,
        viewer: Viewer<'_>,
        excluded: &BTreeSet<Change>,
        has_room: bool,
        now: Now,
    ) -> Result<Option<Update>, SuspendReason> {
        if self.tracker.is_none() && self.due.is_some_and(|retry| retry > now.uptime) {
            return Ok(None);
        }
        self.observe(views, viewer, excluded)?;
        let is_due = self.deadline(has_room).is_some_and(|due| due <= now.uptime);
        let Some(tracker) = self.tracker.as_mut().filter(|_| is_due) else { return Ok(None) };
        if self.wants_sync {
            tracker.mark_reported();
            return self.full(views, viewer, SuspendReason::SyncSize, now).map(Some);
        }
        let mut edits = tracker.edits(views);
        tracker.mark_reported();
        edits.retain(|edit| !excluded.contains(&edit.change));
        let update = Update::patch(&edits, now.wall);
        if update.bytes > views.limits.largest_update(viewer.is_none()) {
            return Err(SuspendReason::UpdateSize);
        }
        Ok((!edits.is_empty() || self.is_incomplete).then_some(update))
    }

    /// Takes note of what has changed since the last snapshot.
    fn observe(
        &mut self,
        views: &mut Views<'_>,
        viewer: Viewer<'_>,
        excluded: &BTreeSet<Change>,
    ) -> Result<(), SuspendReason> {
        let inputs = views.inputs(&self.params, &self.push);
        if self.tracker.as_ref().is_some_and(|tracker| tracker.is_made_from(&inputs)) {
            return Ok(());
        }
        let view =
            views.of(&self.params, &self.push, viewer).map_err(|_| SuspendReason::Resources)?;
        let tracker = self.tracker.get_or_insert_with(|| ChangeTracker::new(&view.root));
        let is_undampened = matches!(self.push.trigger, Trigger::OnChange { dampening: 0, .. });
        self.is_incomplete |= tracker.observe(&view.root, inputs, excluded, is_undampened, views);
        Ok(())
    }
}

fn is_bulk(update: &Update) -> bool {
    update.bytes >= BULK_BYTES && update.has_only(&[Change::Create, Change::Insert])
}

/// The time from `from` to the next multiple of `period` from `anchor`, which may be still to come.
fn until_multiple(anchor: Timestamp, period: Duration, from: Timestamp) -> Duration {
    let rest =
        (i128::from(anchor.0) - i128::from(from.0)).rem_euclid(period.as_micros().max(1) as i128);
    Duration::from_micros(rest as u64)
}
