//! What one receiver is sent on one session, and in which order.
//!
//! Live delivery, replay and catching up are all the same walk along the journal. A state change
//! that belongs between two records is held as the sequence number at which it falls due. This file
//! has the position and the state changes, and `records.rs` sends the records between them.

use std::rc::Rc;
use std::time::Duration;

use heapless::Deque;
use homeward_yang::time::Timestamp;

use super::counters::Counters;
use crate::model::SubscriptionParams;
use crate::publisher::ids::ConnectionId;
use crate::publisher::in_flight::InFlight;
use crate::publisher::send_context::SendContext;
use crate::publisher::state_change::{Gap, Replay, StateChange, StateNotification, SuspendReason};
use crate::publisher::update::live::Live;
use crate::publisher::virtual_time::VirtualTime;
use crate::record::{Block, Extent, Sequence};

/// One receiver's progress through its stream on one session.
///
/// It owns the position of the next record, the state changes that are due further on, and the
/// messages in flight. Its receiver calls [`Self::start`] once, and then [`Self::advance`] each
/// time that it is served. It ends with the session, and the next one starts from the receiver's
/// cursor.
pub(crate) struct Flow {
    pub(super) connection: ConnectionId,
    /// The parameters that the peer was last told.
    pub(super) params: Rc<SubscriptionParams>,
    /// The next record to send.
    pub(super) next: Sequence,
    /// Records passed over that the peer has not been told of.
    pub(super) skipped: u64,
    /// The peer has been told of a start, and of no end since.
    pub(super) announced: bool,
    /// Meaningful only while the receiver is suspended.
    pub(super) suspension: Suspension,
    /// Where a concluded subscription ends.
    pub(super) finish_at: Option<Sequence>,
    pub(super) in_flight: InFlight,
    pub(super) virtual_time: VirtualTime,
    /// Where the replay ends, until `replay-completed` has been sent.
    pub(super) replay_end: Option<Sequence>,
    /// Where the updates of a datastore come from, if not from a journal.
    pub(super) live: Option<Box<Live>>,
    /// The next `patch-id`.
    pub(super) patches: u32,
    /// The `replay-start-time` that was announced.
    pub(super) replay_start: Option<Timestamp>,
    /// The modifications that the peer has yet to be told, oldest first.
    pub(super) changes: Deque<PendingParams, 4>,
    /// The number, on the session, of the last message that it sent.
    pub(super) last_message: u64,
    /// The block that it is in the middle of, so that it is not read again for each quantum.
    pub(super) block: Option<Rc<Block>>,
}

/// New parameters that the peer has not been told yet.
pub(super) struct PendingParams {
    /// The parameters before them hold up to here.
    pub due: Sequence,
    /// The first record that they hold for. The records from `due` to here came under a filter that
    /// there was no room to keep, and are skipped.
    from: Sequence,
    params: Rc<SubscriptionParams>,
}

/// When a suspension ends, one way or the other.
#[derive(Clone, Copy, Default)]
pub(super) struct Suspension {
    /// The uptime at which it has lasted too long.
    pub limit: Duration,
    /// It resumes once the peer's TCP has this many messages. `None` while the filter is
    /// stuck on the next record.
    pub resume_after: Option<u64>,
}

/// What came of serving a receiver once.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Step {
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

/// The earliest record that a subscription on these parameters can be sent.
pub(super) fn floor(params: &SubscriptionParams, extent: &Extent) -> Sequence {
    // RFC 8639 2.5.6: replay reaches back to the boot, and no further.
    if params.resume_after_reboot || !params.is_configured() {
        extent.oldest
    } else {
        extent.oldest.max(extent.boot_start)
    }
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

    /// Moves to `next` in another stream, and forgets every position in the old one.
    pub fn restart_at(&mut self, next: Sequence) {
        let Self { announced, suspension, last_message, .. } = *self;
        *self = Self {
            announced,
            suspension,
            last_message,
            ..Self::new(self.connection, self.params.clone(), next)
        };
    }

    /// New parameters take over at `position`. If too many modifications are waiting, they replace
    /// the latest.
    pub fn change_at(&mut self, position: Sequence, params: Rc<SubscriptionParams>) {
        let mut change = PendingParams { due: position, from: position, params };
        if self.changes.is_full()
            && let Some(replaced) = self.changes.pop_back()
        {
            let has_its_filter =
                |other: &PendingParams| other.params.filter == replaced.params.filter;
            if has_its_filter(&change) {
                change.due = replaced.due;
                change.from = replaced.from;
            } else if replaced.due < replaced.from
                || !self.changes.back().is_some_and(has_its_filter)
            {
                change.due = replaced.due;
            }
        }
        let _ = self.changes.push_back(change);
    }

    /// The peer has moved the `stop-time`, which leaves the filters that are waiting as they are.
    pub fn move_stop_time(&mut self, stop_time: Option<Timestamp>) {
        for params in
            self.changes.iter_mut().map(|change| &mut change.params).chain([&mut self.params])
        {
            Rc::make_mut(params).stop_time = stop_time;
        }
    }

    /// The peer knows the new parameters already, and they hold from the next record on.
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

    /// Passes over the records before `position`, as a gap that the peer must be told of.
    pub fn skip_to(&mut self, position: Sequence) {
        let count = self.capped(position).since(self.next);
        self.skipped += count;
        self.next = self.next.plus(count);
        self.block = None;
    }

    /// Sends a state change notification, in order with the records.
    pub fn send_state_change(&mut self, state_change: StateChange, context: &mut SendContext<'_>) {
        let mut params = self.params.clone();
        let encoding = context.sink.encoding(&self.params);
        if params.encoding != encoding {
            Rc::make_mut(&mut params).encoding = encoding;
        }
        context.connection.send(
            &StateNotification(params, state_change),
            context.sink,
            context.exists,
        );
        self.last_message = context.connection.sent();
    }

    /// RFC 8639 Figure 9 (a): sends `subscription-started`. Returns `None` if it must wait for a
    /// block.
    pub fn start(
        &mut self,
        params: &Rc<SubscriptionParams>,
        counters: &mut Counters,
        context: &mut SendContext<'_>,
    ) -> Option<()> {
        self.skip_to(floor(params, context.extent));
        let replay = if params.replay { Some(self.replay_times(context)?) } else { None };
        self.replay_start = replay.map(|replay| replay.start);
        self.replay_end = replay.map(|_| self.capped(context.extent.head));
        self.change_now(params.clone());
        self.announced = true;
        self.live = None;
        self.announce_gap(|skipped| StateChange::Started { replay, skipped }, counters, context);
        Some(())
    }

    /// The times that announce a replay (RFC 8639 2.5.6, and the description of
    /// `replay-start-time`).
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

    /// Sends `state_change` with the count of the records that have been passed over.
    fn announce_gap(
        &mut self,
        state_change: impl FnOnce(Gap) -> StateChange,
        counters: &mut Counters,
        context: &mut SendContext<'_>,
    ) {
        let gap = std::mem::take(&mut self.skipped);

        counters.skipped += gap.min(self.next.since(counters.skipped_until));
        counters.skipped_until = counters.skipped_until.max(self.next);
        let bound = context.extent.bound_of_gap(self.next.minus(gap));
        self.send_state_change(
            state_change(Gap { count: gap + std::mem::take(&mut counters.left_behind), bound }),
            context,
        );
        // The cursor crosses a gap only when the peer is known to have been told of it.
        self.in_flight.note(self.last_message, self.next);
    }

    /// RFC 8639 Figure 9 (e): ends a suspension, under the `latest` parameters.
    pub fn resume(
        &mut self,
        latest: &Rc<SubscriptionParams>,
        counters: &mut Counters,
        context: &mut SendContext<'_>,
    ) {
        let modified = self.has_changes();
        self.change_now(latest.clone());
        self.skip_to(context.extent.oldest);
        if modified {
            self.send_state_change(
                StateChange::Modified { replay_start: self.replay_start },
                context,
            );
        } else if latest.is_configured() {
            self.send_state_change(StateChange::Resumed { skipped: Gap::exactly(0) }, context);
        } else {
            self.announce_gap(|skipped| StateChange::Resumed { skipped }, counters, context);
        }
    }

    /// Sends the next state change notification, or the next records of one block.
    pub fn advance(&mut self, counters: &mut Counters, context: &mut SendContext<'_>) -> Step {
        // The journal dropped records beyond a `stop-time` that has since been postponed.
        if self.next < context.extent.oldest {
            self.skip_to(context.extent.oldest);
        }
        let next = self.next;
        if self.skipped > 0 || counters.left_behind > 0 {
            self.mark_gap(counters, context);
        } else if self.replay_end.take_if(|end| *end <= next).is_some() {
            self.send_state_change(StateChange::ReplayCompleted, context);
        } else if self.changes.front().is_some_and(|change| change.due <= next)
            && let Some(change) = self.changes.pop_front()
        {
            self.params = change.params;
            self.skip_to(change.from);
            self.send_state_change(
                StateChange::Modified { replay_start: self.replay_start },
                context,
            );
        } else if self.finish_at.take_if(|end| *end <= next).is_some() {
            self.announced = false;
            self.send_state_change(StateChange::Completed, context);
            return Step::Finished;
        } else {
            return self.send_records(counters, context);
        }
        Step::Progressed
    }

    /// Announces lost records, in the way that the subscription's kind allows.
    fn mark_gap(&mut self, counters: &mut Counters, context: &mut SendContext<'_>) {
        if self.params.is_configured() {
            // RFC 8639 2.5.2: a new start marks a discontinuity.
            let start = self.replay_start.filter(|_| self.replay_end.is_some());
            let aged = context.extent.aged_time(context.now.wall);
            let start = start.map(|start| start.max(aged.unwrap_or(start)));
            let replay = start.map(|start| Replay { start, previous_event: None });
            self.announce_gap(
                |skipped| StateChange::Started { replay, skipped },
                counters,
                context,
            );
        } else {
            // A dynamic subscription is never sent a start, and a suspension is its sign of loss.
            self.send_state_change(StateChange::Suspended(SuspendReason::Resources), context);
            self.announce_gap(|skipped| StateChange::Resumed { skipped }, counters, context);
        }
    }

    /// Whether it has nothing to send while the stream's head is `head`.
    pub fn is_idle(&self, head: Sequence) -> bool {
        self.next >= head
            && self.skipped == 0
            && !self.has_changes()
            && self.replay_end.is_none()
            && self.finish_at.is_none()
    }
}
