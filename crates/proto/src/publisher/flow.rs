//! What one receiver is sent on one session, and in which order.
//!
//! Live delivery, replay and catching up are all the same walk along the journal. A state change
//! that belongs between two records is held as the sequence number at which it falls due.

use std::rc::Rc;
use std::time::Duration;

use heapless::Deque;
use homeward_yang::filter::Exhausted;
use homeward_yang::time::Timestamp;

use super::connection::ConnectionId;
use super::in_flight::InFlight;
use super::push::Live;
use super::receiver::{Counters, floor};
use super::record_filter::Verdict;
use super::schedule::{SendContext, VirtualTime};
use super::state_change::{Gap, Replay, StateChange, StateNotification, SuspendReason};
use crate::model::SubscriptionParams;
use crate::record::{Block, Record, Sequence};

pub(super) struct Flow {
    pub connection: ConnectionId,
    /// The terms that the peer was last told.
    pub params: Rc<SubscriptionParams>,
    /// The next record to send.
    pub next: Sequence,
    /// Records passed over that the peer has not been told of.
    pub skipped: u64,
    /// The peer has been told of a start, and of no end since.
    pub announced: bool,
    /// It means something only while the receiver is suspended.
    pub suspension: Suspension,
    /// Where a concluded subscription ends.
    pub finish_at: Option<Sequence>,
    pub in_flight: InFlight,
    pub virtual_time: VirtualTime,
    pub replay_end: Option<Sequence>,
    /// Where the updates of a datastore come from, if not from a journal.
    pub live: Option<Box<Live>>,
    /// The next `patch-id`.
    pub patches: u32,
    replay_start: Option<Timestamp>,
    changes: Deque<Change, 4>,
    /// The number, on the session, of the last message that it sent.
    last_message: u64,
    /// The block that it is in the middle of, so that taking turns does not read it again.
    block: Option<Rc<Block>>,
}

/// Terms that the peer is yet to be told.
struct Change {
    /// The terms before them hold up to here.
    due: Sequence,
    /// The first record that they hold for. Those between came under a filter that is forgotten.
    from: Sequence,
    params: Rc<SubscriptionParams>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Suspension {
    /// The uptime at which it has lasted too long.
    pub limit: Duration,
    /// Once the peer's TCP has this many messages, the way is clear. `None` while the filter is
    /// stuck on the next record.
    pub resume_after: Option<u64>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Step {
    Progressed,
    /// Nothing is due.
    Idle,
    /// The block that is due is not in memory.
    Reading,
    /// The filter has used up its budget on the next record.
    Exhausted,
    /// The peer has been told of the end.
    Finished,
}

/// What a step accounts for, on the receiver.
pub(super) struct Tally<'a> {
    pub counters: &'a mut Counters,
    pub left_behind: &'a mut u64,
}

impl Flow {
    pub fn new(connection: ConnectionId, params: Rc<SubscriptionParams>, next: Sequence) -> Self {
        Self {
            connection,
            params,
            next,
            skipped: 0,
            announced: false,
            suspension: Suspension::default(),
            finish_at: None,
            in_flight: InFlight::default(),
            virtual_time: VirtualTime::default(),
            live: None,
            patches: 0,
            replay_start: None,
            replay_end: None,
            changes: Deque::new(),
            last_message: 0,
            block: None,
        }
    }

    /// Forgets every position, since they were in another stream.
    pub fn restart_at(&mut self, next: Sequence) {
        let Self { announced, suspension, last_message, .. } = *self;
        *self = Self {
            announced,
            suspension,
            last_message,
            ..Self::new(self.connection, self.params.clone(), next)
        };
    }

    /// New terms take over at `position`. With no room, they replace the latest that are waiting.
    pub fn change_at(&mut self, position: Sequence, params: Rc<SubscriptionParams>) {
        let mut change = Change { due: position, from: position, params };
        if self.changes.is_full()
            && let Some(replaced) = self.changes.pop_back()
        {
            let has_its_filter = |other: &Change| other.params.filter == replaced.params.filter;
            if has_its_filter(&change) {
                (change.due, change.from) = (replaced.due, replaced.from);
            } else if replaced.due < replaced.from
                || !self.changes.back().is_some_and(has_its_filter)
            {
                change.due = replaced.due;
            }
        }
        let _ = self.changes.push_back(change);
    }

    /// The peer has moved the `stop-time`, which changes none of the filters that it has coming.
    pub fn move_stop_time(&mut self, stop_time: Option<Timestamp>) {
        for params in
            self.changes.iter_mut().map(|change| &mut change.params).chain([&mut self.params])
        {
            Rc::make_mut(params).stop_time = stop_time;
        }
    }

    /// The peer knows the new terms already, and they hold from the next record on.
    pub fn change_now(&mut self, params: Rc<SubscriptionParams>) {
        self.params = params;
        self.changes.clear();
    }

    pub fn has_changes(&self) -> bool {
        !self.changes.is_empty()
    }

    /// `position`, or the end of a concluded subscription if that comes first.
    pub fn capped(&self, position: Sequence) -> Sequence {
        self.finish_at.map_or(position, |end| end.min(position))
    }

    pub fn skip_to(&mut self, position: Sequence) {
        let count = self.capped(position).since(self.next);
        self.skipped += count;
        (self.next, self.block) = (self.next.plus(count), None);
    }

    pub fn tell(&mut self, state_change: StateChange, context: &mut SendContext<'_>) {
        let mut params = self.params.clone();
        let encoding = context.sink.encoding(&self.params);
        if params.encoding != encoding {
            Rc::make_mut(&mut params).encoding = encoding;
        }
        context.session.send(
            &StateNotification(params, state_change),
            context.sink,
            context.exists,
        );
        self.last_message = context.session.sent;
    }

    /// Figure 9 (a). Returns `None` if it must wait for a block.
    pub fn start(
        &mut self,
        params: &Rc<SubscriptionParams>,
        tally: &mut Tally<'_>,
        context: &mut SendContext<'_>,
    ) -> Option<()> {
        self.skip_to(floor(params, context.extent));
        let replay = if params.replay { Some(self.replay_times(context)?) } else { None };
        self.replay_start = replay.map(|replay| replay.start);
        self.replay_end = replay.map(|_| self.capped(context.extent.head));
        self.change_now(params.clone());
        (self.announced, self.live) = (true, None);
        self.tell_gap(|skipped| StateChange::Started { replay, skipped }, tally, context);
        Some(())
    }

    /// RFC 8639 2.5.6, and the module's description of `replay-start-time`.
    fn replay_times(&self, context: &mut SendContext<'_>) -> Option<Replay> {
        let extent = context.extent;
        let mut previous_event = None;
        if self.next > extent.oldest {
            let before = self.next.minus(1);
            let block = context.blocks.block(context.stream, before)?;
            let record =
                block.records_from(before).next().filter(|record| record.sequence == before);
            previous_event = record.map(|record| record.event.time);
        }
        let boot = (self.next >= extent.boot_start).then(|| context.now.boot_time());
        // The last event of the boot before must fall before the start, whatever the clock did.
        let margin = Duration::from_micros((self.next == extent.boot_start).into());
        // Within a boot, an event that its producer stamped in the future does not move the start.
        let previous = previous_event
            .filter(|time| *time <= context.now.wall || self.next <= extent.boot_start)
            .map(|time| time.plus(margin));
        let start = [extent.aged_time(context.now.wall), boot, previous]
            .into_iter()
            .flatten()
            .fold(extent.created, Ord::max);
        Some(Replay { start, previous_event })
    }

    /// Tells the `state_change` of how many records have been passed over.
    fn tell_gap(
        &mut self,
        state_change: impl FnOnce(Gap) -> StateChange,
        tally: &mut Tally<'_>,
        context: &mut SendContext<'_>,
    ) {
        let gap = std::mem::take(&mut self.skipped);
        let counters = &mut *tally.counters;
        counters.skipped += gap.min(self.next.since(counters.skipped_until));
        counters.skipped_until = counters.skipped_until.max(self.next);
        let bound = context.extent.bound_of_gap(self.next.minus(gap));
        self.tell(
            state_change(Gap { count: gap + std::mem::take(tally.left_behind), bound }),
            context,
        );
        // The cursor crosses a gap only when the peer is known to have been told of it.
        self.in_flight.note(self.last_message, self.next);
    }

    /// Figure 9 (e).
    pub fn resume(
        &mut self,
        latest: &Rc<SubscriptionParams>,
        tally: &mut Tally<'_>,
        context: &mut SendContext<'_>,
    ) {
        let modified = self.has_changes();
        self.change_now(latest.clone());
        self.skip_to(context.extent.oldest);
        if modified {
            self.tell(StateChange::Modified { replay_start: self.replay_start }, context);
        } else if latest.is_configured() {
            self.tell(StateChange::Resumed { skipped: Gap::exactly(0) }, context);
        } else {
            self.tell_gap(|skipped| StateChange::Resumed { skipped }, tally, context);
        }
    }

    /// Sends the next notice, or the next records of one block.
    pub fn advance(&mut self, tally: &mut Tally<'_>, context: &mut SendContext<'_>) -> Step {
        // It was overtaken past an end that has since been put off.
        if self.next < context.extent.oldest {
            self.skip_to(context.extent.oldest);
        }
        let next = self.next;
        if self.skipped > 0 || *tally.left_behind > 0 {
            self.mark_gap(tally, context);
        } else if self.replay_end.take_if(|end| *end <= next).is_some() {
            self.tell(StateChange::ReplayCompleted, context);
        } else if self.changes.front().is_some_and(|change| change.due <= next)
            && let Some(change) = self.changes.pop_front()
        {
            self.params = change.params;
            self.skip_to(change.from);
            self.tell(StateChange::Modified { replay_start: self.replay_start }, context);
        } else if self.finish_at.take_if(|end| *end <= next).is_some() {
            self.announced = false;
            self.tell(StateChange::Completed, context);
            return Step::Finished;
        } else {
            return self.send_records(tally, context);
        }
        Step::Progressed
    }

    fn mark_gap(&mut self, tally: &mut Tally<'_>, context: &mut SendContext<'_>) {
        if self.params.is_configured() {
            // RFC 8639 2.5.2: a new start marks a discontinuity.
            let start = self.replay_start.filter(|_| self.replay_end.is_some());
            let aged = context.extent.aged_time(context.now.wall);
            let start = start.map(|start| start.max(aged.unwrap_or(start)));
            let replay = start.map(|start| Replay { start, previous_event: None });
            self.tell_gap(|skipped| StateChange::Started { replay, skipped }, tally, context);
        } else {
            // A dynamic subscription is never sent a start, and a suspension is its sign of loss.
            self.tell(StateChange::Suspended(SuspendReason::Resources), context);
            self.tell_gap(|skipped| StateChange::Resumed { skipped }, tally, context);
        }
    }

    /// Where its run of records ends, for now or for a notice.
    fn limit(&self, context: &SendContext<'_>) -> Sequence {
        let change = self.changes.front().map(|change| change.due);
        let due = [self.replay_end, change, self.finish_at, context.until];
        due.into_iter().flatten().fold(context.extent.head, Ord::min)
    }

    /// The block of the next record, if that is due, and where its run of records ends.
    fn due(&mut self, context: &mut SendContext<'_>) -> Result<(Rc<Block>, Sequence), Step> {
        let held = self.block.take().filter(|block| block.covers(self.next));
        let limit = self.limit(context);
        if self.next >= limit {
            return Err(Step::Idle);
        }
        let block = held
            .or_else(|| context.blocks.block(context.stream, self.next))
            .ok_or(Step::Reading)?;
        self.block = context.keeps_blocks.then(|| block.clone());
        let end = limit.min(block.end);
        Ok((block, end))
    }

    /// When the next record happened, if one is due.
    pub fn waiting_since(&mut self, context: &mut SendContext<'_>) -> Option<Timestamp> {
        let (block, _) = self.due(context).ok()?;
        block.records_from(self.next).next().map(|record| record.event.time)
    }

    fn send_records(&mut self, tally: &mut Tally<'_>, context: &mut SendContext<'_>) -> Step {
        let (block, end) = match self.due(context) {
            Ok(due) => due,
            Err(step) => return step,
        };
        let mut records = None;
        let mut step = Step::Progressed;
        let mut passed_over = None;
        let mut may_leap = true;
        while self.next < end && context.has_room() {
            if std::mem::take(&mut may_leap) && self.leap(&block, end, tally.counters, context) {
                (records, passed_over) = (None, Some(self.next));
                continue;
            }
            let records = records.get_or_insert_with(|| block.records_from(self.next));
            let record = records.next();
            let Some(record) = record.filter(|record| record.sequence == self.next) else {
                self.skip_to(record.map_or(end, |record| record.sequence.min(end)));
                break;
            };
            let Ok(wanted) = self.offer(&record, tally.counters, context) else {
                step = Step::Exhausted;
                break;
            };
            self.next = self.next.plus(1);
            (passed_over, may_leap) = ((!wanted).then_some(self.next), !wanted);
            if wanted {
                tally.counters.sent += 1;
                self.last_message = context.session.sent;
                self.in_flight.note(self.last_message, self.next);
            }
        }
        // What is not for this receiver needs no message of its own to be confirmed.
        if let Some(next) = passed_over {
            self.in_flight.note(self.last_message, next);
        }
        self.block.take_if(|block| !block.covers(self.next));
        step
    }

    /// Leaps for as long as it can, in up to a few blocks that are in memory.
    pub fn pass_over_unwanted(&mut self, counters: &mut Counters, context: &mut SendContext<'_>) {
        let has_index_keys =
            self.params.filter.as_ref().is_some_and(|filter| filter.has_index_keys());
        if !has_index_keys || self.skipped > 0 || self.next < context.extent.oldest {
            return;
        }
        let limit = self.limit(context);
        for _ in 0..4 {
            let block = (self.next < limit)
                .then(|| context.blocks.block_at_hand(context.stream, self.next));
            let Some(block) = block.flatten() else { break };
            if !self.leap(&block, limit.min(block.end), counters, context) {
                break;
            }
            self.in_flight.note(self.last_message, self.next);
            self.block.take_if(|block| !block.covers(self.next));
        }
    }

    /// Among many subscriptions, it pays to index a block and pass over what cannot be wanted.
    /// Returns whether there was any such record.
    fn leap(
        &mut self,
        block: &Block,
        end: Sequence,
        counters: &mut Counters,
        context: &mut SendContext<'_>,
    ) -> bool {
        let is_filter_all = self.params.push().is_none()
            && (self.params.replay_from.is_none() || self.replay_end.is_none())
            && context.session.rights.reads_every_event();
        let Some(filter) =
            self.params.filter.as_ref().filter(|_| context.is_crowded && is_filter_all)
        else {
            return false;
        };
        let first = context.record_filter.first_possible(
            filter,
            context.stream.0,
            block,
            self.next,
            &mut context.work,
        );
        let count = first.min(end).since(self.next);
        (self.next, counters.excluded) = (self.next.plus(count), counters.excluded + count);
        count > 0
    }

    /// Whether it has nothing to say while the stream's head is `head`.
    pub fn is_idle(&self, head: Sequence) -> bool {
        self.next >= head
            && self.skipped == 0
            && !self.has_changes()
            && (self.replay_end, self.finish_at) == (None, None)
    }

    /// Sends the record if it is for this receiver, and returns whether it is.
    fn offer(
        &mut self,
        record: &Record<'_>,
        counters: &mut Counters,
        context: &mut SendContext<'_>,
    ) -> Result<bool, Exhausted> {
        if self.params.push().is_some() {
            return Ok(self.offer_update(record, counters, context));
        }
        // RFC 8639 2.4.2.1. Producers choose their events' times, so each is looked at.
        if let (Some(from), Some(_)) = (self.params.replay_from, self.replay_end) {
            let time = record.event.time;
            if time < from || self.params.stop_time.is_some_and(|stop| time > stop) {
                context.work += 1;
                return Ok(false);
            }
        }
        let key = (context.stream.0, record.sequence.0);
        let body = record.event.body;
        let verdict = context.record_filter.judge(
            key,
            body,
            &self.params,
            &context.session.rights,
            &mut context.work,
        )?;
        if verdict == Verdict::Passes {
            context.send_record(&self.params, record);
        } else {
            counters.excluded += 1;
        }
        if verdict == Verdict::Withheld {
            counters.withhold(record.sequence);
        }
        Ok(verdict == Verdict::Passes)
    }
}
