//! What one receiver is sent on one session, and in which order.
//!
//! Live delivery, replay and catching up are all the same walk along the journal. A state change
//! that belongs between two records is held as the sequence number at which it falls due.

use std::rc::Rc;
use std::time::Duration;

use heapless::Deque;

use super::in_flight::InFlight;
use super::link::{LinkId, Session};
use super::notice::{Notice, Replay};
use super::receiver::{Counters, Receiver, floor};
use super::states::{ReceiverEvent, ReceiverState};
use super::{StreamId, Wire};
use crate::base::time::{Now, Timestamp};
use crate::datastore::model::Terms;
use crate::journal::{Extent, Sequence};

pub(super) struct Flow {
    pub link: LinkId,
    /// The terms that the peer was last told.
    pub terms: Rc<Terms>,
    /// The next record to send.
    pub next: Sequence,
    /// Records passed over that the peer has not been told of.
    pub skipped: u64,
    /// The peer has been told of a start, and of no end since.
    pub announced: bool,
    /// While suspended: the message that says so. Once the peer's TCP has it, the way is clear.
    pub resume_after: u64,
    /// Where a concluded subscription ends.
    pub finish_at: Option<Sequence>,
    pub in_flight: InFlight,
    replay_start: Option<Timestamp>,
    replay_end: Option<Sequence>,
    changes: Deque<(Sequence, Rc<Terms>), 4>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Step {
    Progressed,
    /// Nothing is due, or the block that is due is not in memory.
    Blocked,
    /// `subscription-completed` has been sent.
    Finished,
}

/// What a step works with.
pub(super) struct Turn<'a> {
    pub stream: StreamId,
    pub extent: &'a Extent,
    pub session: &'a mut Session,
    pub wire: &'a mut dyn Wire,
    pub now: Now,
}

/// What a step accounts for, on the receiver.
struct Tally<'a> {
    counters: &'a mut Counters,
    left_behind: &'a mut u64,
}

impl Receiver {
    /// Sends the next notice, or the next records of one block.
    pub fn step(&mut self, turn: &mut Turn<'_>) -> Step {
        let Some(flow) = self.flow.as_deref_mut() else { return Step::Blocked };
        let tally = &mut Tally { counters: &mut self.counters, left_behind: &mut self.left_behind };
        match self.state {
            ReceiverState::Connecting => {
                if flow.start(&self.terms, tally, turn).is_none() {
                    return Step::Blocked;
                }
                self.state.apply(ReceiverEvent::Started);
                Step::Progressed
            }
            ReceiverState::Suspended if turn.session.delivered >= flow.resume_after => {
                // Records of the new stream's replay must follow a start that announces them.
                let restart = flow.terms.stream != self.terms.stream && self.terms.replay;
                flow.resume(&self.terms, turn);
                self.state.apply(if restart {
                    ReceiverEvent::Reset
                } else {
                    ReceiverEvent::Resumed
                });
                Step::Progressed
            }
            ReceiverState::Active => flow.advance(tally, turn),
            ReceiverState::Suspended | ReceiverState::Disconnected => Step::Blocked,
        }
    }
}

impl Flow {
    pub fn new(link: LinkId, terms: Rc<Terms>, next: Sequence) -> Self {
        Self {
            link,
            terms,
            next,
            skipped: 0,
            announced: false,
            resume_after: 0,
            finish_at: None,
            in_flight: InFlight::default(),
            replay_start: None,
            replay_end: None,
            changes: Deque::new(),
        }
    }

    /// Forgets every position, since they were in another stream.
    pub fn restart_at(&mut self, next: Sequence) {
        let (announced, resume_after) = (self.announced, self.resume_after);
        *self = Self { announced, resume_after, ..Self::new(self.link, self.terms.clone(), next) };
    }

    /// New terms take over at `position`. With no room, they replace the latest that are waiting.
    pub fn change_at(&mut self, position: Sequence, terms: Rc<Terms>) {
        if self.changes.is_full() {
            self.changes.pop_back();
        }
        let _ = self.changes.push_back((position, terms));
    }

    /// `position`, or the end of a concluded subscription if that comes first.
    pub fn capped(&self, position: Sequence) -> Sequence {
        self.finish_at.map_or(position, |end| end.min(position))
    }

    fn skip_to(&mut self, position: Sequence) {
        let count = self.capped(position).since(self.next);
        self.skipped += count;
        self.next = self.next.plus(count);
    }

    /// Figure 9 (a). Returns `None` if it must wait for a block.
    fn start(
        &mut self,
        terms: &Rc<Terms>,
        tally: &mut Tally<'_>,
        turn: &mut Turn<'_>,
    ) -> Option<()> {
        self.skip_to(floor(terms, turn.extent));
        let replay = if terms.replay { Some(self.replay_times(turn)?) } else { None };
        self.replay_start = replay.map(|replay| replay.start);
        self.replay_end = replay.map(|_| self.capped(turn.extent.head));
        self.changes.clear();
        (self.terms, self.announced) = (terms.clone(), true);
        self.send_started(replay, tally, turn);
        Some(())
    }

    /// RFC 8639 2.5.6, and the module's description of `replay-start-time`.
    fn replay_times(&self, turn: &mut Turn<'_>) -> Option<Replay> {
        let extent = turn.extent;
        let mut previous_event = None;
        if self.next > extent.oldest {
            let before = self.next.minus(1);
            let block = turn.wire.block(turn.stream, before)?;
            let record =
                block.records_from(before).next().filter(|record| record.sequence == before);
            previous_event = record.map(|record| record.event.time);
        }
        let boot = (self.next >= extent.boot_start).then(|| turn.now.boot_time());
        // The last event of the boot before must fall before the start, whatever the clock did.
        let margin = Duration::from_micros((self.next == extent.boot_start).into());
        let previous = previous_event.map(|time| time.plus(margin));
        let start =
            [extent.aged, boot, previous].into_iter().flatten().fold(extent.created, Ord::max);
        Some(Replay { start, previous_event })
    }

    fn send_started(&mut self, replay: Option<Replay>, tally: &mut Tally<'_>, turn: &mut Turn<'_>) {
        let gap = std::mem::take(&mut self.skipped);
        let counters = &mut *tally.counters;
        counters.skipped += gap.min(self.next.since(counters.skipped_until));
        counters.skipped_until = counters.skipped_until.max(self.next);
        let skipped = gap + std::mem::take(tally.left_behind);
        turn.session
            .send(&Notice::Started { terms: self.terms.clone(), replay, skipped }, turn.wire);
        // The cursor crosses a gap only when the peer is known to have been told of it.
        self.in_flight.note(turn.session.sent, self.next);
    }

    /// Figure 9 (e).
    fn resume(&mut self, latest: &Rc<Terms>, turn: &mut Turn<'_>) {
        let notice = if self.changes.is_empty() {
            Notice::Resumed(self.terms.id)
        } else {
            Notice::Modified { terms: latest.clone(), replay_start: self.replay_start }
        };
        turn.session.send(&notice, turn.wire);
        self.terms = latest.clone();
        self.changes.clear();
        self.skip_to(turn.extent.oldest);
    }

    fn advance(&mut self, tally: &mut Tally<'_>, turn: &mut Turn<'_>) -> Step {
        let (id, next) = (self.terms.id, self.next);
        if self.skipped > 0 || *tally.left_behind > 0 {
            // RFC 8639 2.5.2: a new start marks a discontinuity.
            let start = self.replay_start.filter(|_| self.replay_end.is_some());
            let start = start.map(|start| start.max(turn.extent.aged.unwrap_or(start)));
            self.send_started(
                start.map(|start| Replay { start, previous_event: None }),
                tally,
                turn,
            );
        } else if self.replay_end.take_if(|end| *end <= next).is_some() {
            turn.session.send(&Notice::ReplayCompleted(id), turn.wire);
        } else if self.changes.front().is_some_and(|(position, _)| *position <= next)
            && let Some((_, terms)) = self.changes.pop_front()
        {
            self.terms = terms.clone();
            turn.session
                .send(&Notice::Modified { terms, replay_start: self.replay_start }, turn.wire);
        } else if self.finish_at.take_if(|end| *end <= next).is_some() {
            self.announced = false;
            turn.session.send(&Notice::Completed(id), turn.wire);
            return Step::Finished;
        } else {
            return self.send_records(tally, turn);
        }
        Step::Progressed
    }

    fn send_records(&mut self, tally: &mut Tally<'_>, turn: &mut Turn<'_>) -> Step {
        let due =
            [self.replay_end, self.changes.front().map(|(position, _)| *position), self.finish_at];
        let limit = due.into_iter().flatten().fold(turn.extent.head, Ord::min);
        if self.next >= limit {
            return Step::Blocked;
        }
        let Some(block) = turn.wire.block(turn.stream, self.next) else { return Step::Blocked };
        let end = limit.min(block.end);
        let mut records = block.records_from(self.next);
        while self.next < end && !turn.wire.is_full() {
            let record = records.next();
            let Some(record) = record.filter(|record| record.sequence == self.next) else {
                self.skip_to(record.map_or(end, |record| record.sequence.min(end)));
                break;
            };
            self.next = self.next.plus(1);
            tally.counters.sent += 1;
            turn.session.send_record(record.event, turn.wire);
            self.in_flight.note(turn.session.sent, self.next);
        }
        Step::Progressed
    }
}
