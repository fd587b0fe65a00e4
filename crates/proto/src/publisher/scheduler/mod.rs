//! Which receiver a connection serves next: bytes in proportion to `weighting`, and parents before
//! the subscriptions that depend on them (RFC 8639 2.3).

mod coalescing;
pub(super) mod precedence;
mod queue;

use homeward_yang::schema::module::HAS_PUSH;
use homeward_yang::time::Now;

use super::action::{Action, Actions};
use super::connections::Connections;
use super::ids::{ConnectionId, ReceiverId, StreamId};
use super::push::YangPush;
use super::receivers::{Receiver, Receivers, Step};
use super::record_filter::RecordFilter;
use super::send_context::{SendContext, WORK_BUDGET};
use super::sink::{BlockSource, NotificationSink};
use super::states::ReceiverState;
use super::streams::Streams;
use super::subscriptions::Subscriptions;
use super::timers::Timers;
use super::virtual_time::VirtualTime;
use crate::limits::Limits;
use crate::model::SubscriptionId;
use crate::record::Sequence;
use precedence::Precedence;
use queue::Queue;

/// How many bytes a flow may send before the next one is served.
const QUANTUM_BYTES: usize = 2048;
/// With more flows than this, none keeps a block while it waits, and a quantum is a whole block.
const MAX_INTERLEAVED_FLOWS: usize = 16;
/// With more subscriptions than this, blocks are indexed for their filters.
const INDEX_THRESHOLD: usize = 4;

/// Fills one connection's sink from its receivers.
///
/// It owns nothing: the façade makes one for each [`Self::transmit`], and the virtual times that
/// carry over are kept in the flows and in the connection.
pub(crate) struct Scheduler<'a> {
    pub subscriptions: &'a mut Subscriptions,
    pub receivers: &'a mut Receivers,
    pub connections: &'a mut Connections,
    pub push: &'a mut YangPush,
    pub timers: &'a mut Timers,
    pub actions: &'a mut Actions,
    pub record_filter: &'a mut RecordFilter,
    pub streams: &'a Streams,
    pub limits: &'a Limits,
    pub blocks: &'a mut dyn BlockSource,
    pub sink: &'a mut dyn NotificationSink,
    pub now: Now,
}

/// A receiver that may have something to send, with its subscription and its `dependency`.
type Candidate = (ReceiverId, (SubscriptionId, Option<SubscriptionId>));

/// How much a receiver may send when it is served.
#[derive(Clone, Copy)]
struct Quantum {
    bytes: usize,
    /// How many flows the connection is serving.
    flows: usize,
    /// No record is sent from this one on.
    until: Option<Sequence>,
    /// The flow goes on to `until`, whatever that costs.
    is_following: bool,
}

impl Quantum {
    fn new(bytes: usize, flows: usize) -> Self {
        Self { bytes, flows, until: None, is_following: false }
    }
}

/// What serving a receiver did, and what it cost in bytes and in filter steps.
struct Outcome {
    step: Step,
    sent: usize,
    work: u32,
}

impl Outcome {
    const IDLE: Self = Self { step: Step::Idle, sent: 0, work: 0 };
}

impl Scheduler<'_> {
    /// Sends the connection's queued state changes, and then serves its receivers until the sink is
    /// full, nothing is due, or the budget of work is used up.
    pub fn transmit(&mut self, id: ConnectionId) {
        let Some(connection) = self.connections.get_mut(id) else { return };
        let Some((open, members)) = connection.open_with_members() else { return };
        open.send_queued(self.sink, &|id| self.subscriptions.contains(id));
        let candidate = |member: &ReceiverId| {
            let receiver =
                self.receivers.get(*member).filter(|each| each.connection() == Some(id))?;
            let params = receiver.params();
            // An idle receiver with a dependency stays in, since it may connect a chain or a cycle.
            let is_idle = params.dependency.is_none()
                && params.push().is_none()
                && receiver.is_idle(self.streams.extent(receiver.stream()), open.rights());
            (!is_idle).then_some((*member, (params.id, params.dependency)))
        };
        let mut candidates = Vec::from_iter(members.iter().filter_map(candidate));
        let mut clock = open.clock();
        let work = self.prefilter(&mut candidates);
        self.serve_all(id, candidates, &mut clock, work);
        if let Some(open) = self.connections.open_mut(id) {
            open.set_clock(clock);
        }
    }

    /// Among many candidates, drops those that the blocks' indices show to want nothing. Returns
    /// the work that it took.
    fn prefilter(&mut self, candidates: &mut Vec<Candidate>) -> u32 {
        if candidates.len() <= INDEX_THRESHOLD {
            return 0;
        }
        let quantum = Quantum::new(0, candidates.len());
        let mut work = 0;
        let mut skip_unwanted = |receiver: &mut Receiver, context: &mut SendContext<'_>| {
            let is_idle = work < WORK_BUDGET / 2
                && receiver.params().push().is_none()
                && receiver.pass_over_unwanted(context);
            work += context.work;
            is_idle
        };
        candidates
            .retain(|(id, _)| self.with_context(*id, quantum, &mut skip_unwanted) != Some(true));
        work
    }

    /// Serves the candidates in fair order. `work` is how much of the budget is used already.
    fn serve_all(
        &mut self,
        id: ConnectionId,
        candidates: Vec<Candidate>,
        clock: &mut VirtualTime,
        mut work: u32,
    ) {
        let (members, relations): (Vec<_>, Vec<_>) = candidates.into_iter().unzip();
        let mut order = Precedence::of(&relations);
        let is_coalescing = self.sink.is_bundle() && self.may_coalesce(&members);
        let is_interleaved = (2..=MAX_INTERLEAVED_FLOWS).contains(&members.len());
        let bytes = if is_interleaved { QUANTUM_BYTES } else { usize::MAX };
        let quantum = Quantum::new(bytes, members.len());
        let mut queue = Queue::new(&members);
        queue.admit(std::mem::take(&mut order.roots), *clock, self.receivers);
        while !self.sink.is_full()
            && let Some((virtual_time, group)) = queue.pop()
        {
            if work >= WORK_BUDGET {
                self.actions.push_back(Action::Wake(id));
                break;
            }
            clock.time = virtual_time.time;
            let outcome = match order.cycle(group) {
                Some(cycle) => self.serve_cycle(cycle, &members),
                None if is_coalescing => self.serve_coalesced(members[group], &members, quantum),
                None => self.serve(members[group], quantum),
            };
            work = outcome.work.saturating_add(work);
            match outcome.step {
                Step::Progressed => queue.charge(group, outcome.sent, clock, self.receivers),
                // The others wait for its block, or the disk's pace would override the weights.
                Step::Reading if self.blocks.is_reading() => break,
                Step::Reading | Step::Idle | Step::Exhausted | Step::Finished => {
                    queue.admit(order.release(group), *clock, self.receivers);
                }
            }
        }
    }

    /// RFC 8639 2.3: among those that depend on each other, the oldest record goes first.
    fn serve_cycle(&mut self, cycle: &mut Vec<usize>, members: &[ReceiverId]) -> Outcome {
        let quantum = Quantum::new(1, members.len());
        let mut since = |at: usize| {
            // Those with no record due sort first, and so send their state changes or leave the
            // cycle.
            self.with_context(members[cycle[at]], quantum, Receiver::oldest_due).flatten()
        };
        let Some(oldest) = (0..cycle.len()).min_by_key(|&at| since(at)) else {
            return Outcome::IDLE;
        };
        let mut outcome = self.serve(members[cycle[oldest]], quantum);
        outcome.work += 8 * cycle.len() as u32;
        if outcome.step != Step::Progressed
            && !(outcome.step == Step::Reading && self.blocks.is_reading())
        {
            cycle.remove(oldest);
            outcome.step = Step::Progressed;
        }
        outcome
    }

    /// Serves one receiver for one quantum, and carries out what follows for the other parts.
    fn serve(&mut self, id: ReceiverId, quantum: Quantum) -> Outcome {
        let stepped = self.with_context(id, quantum, |receiver, context| {
            let skipped_before = receiver.counters().skipped;
            let was_connecting = receiver.state() == ReceiverState::Connecting;
            let step = receiver.step(context);
            let outcome = Outcome { step, sent: context.sent, work: context.work };
            (outcome, receiver.counters().skipped - skipped_before, was_connecting)
        });
        let Some((outcome, skipped, was_connecting)) = stepped else { return Outcome::IDLE };
        let Some(receiver) = self.receivers.get_mut(id) else { return Outcome::IDLE };
        let subscription = receiver.params().id;
        let is_push = receiver.params().push().is_some();
        let has_restarted = receiver.is_interrupted()
            && was_connecting
            && receiver.state() == ReceiverState::Active;
        if skipped > 0 {
            let name = receiver.config().name.clone();
            self.actions.push_back(Action::Skipped(subscription, name, skipped));
        }
        match outcome.step {
            Step::Exhausted => {
                self.actions.push_back(Action::Exhausted(subscription));
                self.timers.check_suspensions_now(self.now);
            }
            Step::Finished => {
                receiver.detach(self.connections);
                if !receiver.params().is_configured() {
                    self.subscriptions.forget(subscription, self.receivers, self.connections);
                }
            }
            Step::Progressed | Step::Idle | Step::Reading => {}
        }
        if is_push && (has_restarted || skipped > 0) {
            self.push.replica(id).interrupt();
            self.push.resync_receiver(id, skipped > 0, self.receivers, self.actions);
        }
        outcome
    }

    /// Lends the receiver a [`SendContext`] for `act`. Returns `None` if it cannot send now.
    fn with_context<T>(
        &mut self,
        id: ReceiverId,
        quantum: Quantum,

        act: impl FnOnce(&mut Receiver, &mut SendContext<'_>) -> T,
    ) -> Option<T> {
        let receiver =
            self.receivers.get_mut(id).filter(|each| self.sink.takes(each.params().id))?;
        let connection = receiver.connection()?;
        let mut context = SendContext {
            // No block is ever asked of an extent that is empty.
            stream: receiver.stream().unwrap_or(StreamId(usize::MAX)),
            extent: self.streams.extent(receiver.stream()),
            connection: self.connections.open_mut(connection)?,
            blocks: self.blocks,
            sink: self.sink,
            record_filter: self.record_filter,
            exists: &|id| self.subscriptions.contains(id),
            limits: self.limits,
            replica: if receiver.params().push().is_some() {
                Some(self.push.replica(id))
            } else {
                None
            },
            now: self.now,
            suspension_limit: self.now.uptime + self.limits.suspension(),
            keeps_blocks: quantum.flows <= MAX_INTERLEAVED_FLOWS,
            uses_index: self.subscriptions.count() > INDEX_THRESHOLD,
            until: quantum.until,
            is_following: quantum.is_following,
            work: 0,
            wants_snapshot: false,
            wants_resync: false,
            sent: 0,
            quantum_bytes: quantum.bytes,
        };
        let result = act(receiver, &mut context);
        receiver.confirm(connection, context.connection);
        let SendContext { wants_snapshot, wants_resync, .. } = context;
        if wants_snapshot {
            self.push.request_snapshot(id, self.actions);
        }
        if HAS_PUSH && wants_resync {
            self.push.resync_receiver(id, true, self.receivers, self.actions);
        }
        Some(result)
    }
}
