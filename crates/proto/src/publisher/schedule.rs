//! Whose turn it is on a session: bytes in proportion to `weighting`, and parents before those that
//! depend on them (RFC 8639 2.3).
//!
//! Each flow has a virtual time, which what it sends moves on, the less the more it weighs. The
//! flow that is furthest behind goes next. One that has been idle has saved nothing up.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::rc::Rc;
use std::time::Duration;

use homeward_yang::json::Writer;
use homeward_yang::schema::module::HAS_PUSH;
use homeward_yang::time::{Now, Timestamp};

use super::connection::{ConnectionId, OpenConnection, Phase};
use super::flow::Step;
use super::precedence::Precedence;
use super::push::Replica;
use super::receiver::{Receiver, ReceiverId};
use super::record_filter::{self, RecordFilter};
use super::sink::Output;
use super::state_change::Exists;
use super::states::{ReceiverEvent, ReceiverState};
use super::{Action, BlockSource, NotificationSink, Outgoing, Publisher, StreamId, extent_of};
use crate::limits::Limits;
use crate::model::{Encoding, SubscriptionParams};
use crate::record::{Extent, Record, Sequence};

/// HTTP/2's default, to which RFC 8639 refers.
const DEFAULT_WEIGHT: u8 = 16;
/// A turn ends after this many bytes.
const QUANTUM: usize = 2048;
/// With more flows than this, none keeps a block between its turns, and a turn is a whole block.
const FEW: usize = 16;
/// With more subscriptions than this, blocks are indexed for their filters.
const CROWD: usize = 4;
/// About what a record's envelope adds to it.
const ENVELOPE: usize = 120;
/// After this much filtering the other sessions get the thread, and after a quarter of it the
/// other flows get a turn.
const WORK: u32 = record_filter::WINDOW as u32 * record_filter::TREE_WORK * 7 / 8;

/// A flow's place in the order.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct VirtualTime {
    time: u64,
    /// Among equals, the one that has waited longest goes first.
    ticket: u64,
}

/// What a step works with.
pub(super) struct SendContext<'a> {
    pub stream: StreamId,
    pub extent: &'a Extent,
    pub session: &'a mut OpenConnection,
    pub blocks: &'a mut dyn BlockSource,
    pub sink: &'a mut dyn NotificationSink,
    pub record_filter: &'a mut RecordFilter,
    pub exists: Exists<'a>,
    pub limits: &'a Limits,
    /// The receiver's, if it subscribes to a datastore.
    pub replica: Option<&'a mut Replica>,
    pub now: Now,
    /// When a suspension that starts now will have lasted too long.
    pub suspension_limit: Duration,
    pub keeps_blocks: bool,
    /// There are more than a few subscriptions.
    pub is_crowded: bool,
    /// It sends no record from here on.
    pub until: Option<Sequence>,
    is_following: bool,
    /// The filter steps that it has used, or their like.
    pub work: u32,
    /// A generator is new, or has room again.
    pub wants_snapshot: bool,
    /// The receiver's copy no longer follows from the journal of updates.
    pub wants_resync: bool,
    sent: usize,
    quantum_bytes: usize,
}

impl SendContext<'_> {
    pub fn has_room(&self) -> bool {
        // A cycle's members go a record at a time, whether or not it is sent.
        let most_work = if self.quantum_bytes == 1 { 1 } else { WORK / 4 };
        self.is_following
            || (self.sent < self.quantum_bytes && self.work < most_work && !self.sink.is_full())
    }

    pub fn send_record(&mut self, params: &Rc<SubscriptionParams>, record: &Record<'_>) {
        let key = (self.stream.0, record.sequence.0);
        let event = record.event;
        let encoding = self.sink.encoding(params);
        // `RecordFilter::judge` has parsed it already, so this cannot fail.
        let redacted =
            self.record_filter.redacted(key, event.body, &self.session.rights, &mut self.work);
        if let Ok(Some(shown)) = redacted {
            let content = match encoding {
                Encoding::Xml => shown.to_xml(),
                Encoding::Json => Writer::notification(self.record_filter.schema(), &shown, None),
            };
            return self.send_as(params, record, content.as_bytes());
        }
        let converted;
        let content = match encoding {
            Encoding::Xml => event.body,
            Encoding::Json if !event.json.is_empty() => event.json,
            Encoding::Json => {
                converted = self.record_filter.json(key, event.body, &mut self.work);
                converted.as_bytes()
            }
        };
        self.send_as(params, record, content);
    }

    pub fn send_update(
        &mut self,
        params: &Rc<SubscriptionParams>,
        name: &'static str,
        time: Timestamp,
        content: &str,
    ) {
        self.sent += ENVELOPE + content.len();
        self.session.sent += 1;
        self.sink.send_update(params, name, &time.to_string(), content);
    }

    /// `content` is what the record is sent as.
    pub fn send_as(
        &mut self,
        params: &Rc<SubscriptionParams>,
        record: &Record<'_>,
        content: &[u8],
    ) {
        self.sent += ENVELOPE + content.len();
        self.session.sent += 1;
        self.sink.send_record(params, Outgoing { stream: self.stream, record, content });
    }
}

/// The groups that may send, furthest behind first.
struct Queue {
    members: Vec<ReceiverId>,
    ready: BinaryHeap<Reverse<(VirtualTime, usize)>>,
}

impl Queue {
    fn virtual_time<'a>(
        &self,
        group: usize,
        receivers: &'a mut BTreeMap<ReceiverId, Receiver>,
    ) -> Option<&'a mut VirtualTime> {
        Some(&mut receivers.get_mut(&self.members[group])?.flow.as_mut()?.virtual_time)
    }

    fn admit(
        &mut self,
        groups: Vec<usize>,
        clock: VirtualTime,
        receivers: &mut BTreeMap<ReceiverId, Receiver>,
    ) {
        for group in groups {
            let Some(virtual_time) = self.virtual_time(group, receivers) else { continue };
            virtual_time.time = virtual_time.time.max(clock.time);
            self.ready.push(Reverse((*virtual_time, group)));
        }
    }

    /// Puts a group that has had its turn back.
    fn charge(
        &mut self,
        group: usize,
        bytes: usize,
        clock: &mut VirtualTime,
        receivers: &mut BTreeMap<ReceiverId, Receiver>,
    ) {
        let weight =
            receivers.get(&self.members[group]).and_then(|receiver| receiver.params.weighting);
        // A weight of 0 gets next to nothing, rather than nothing.
        let weight = (16 * u64::from(weight.unwrap_or(DEFAULT_WEIGHT))).max(1);
        let next = self.ready.peek().map_or(0, |Reverse((virtual_time, _))| virtual_time.time);
        let Some(virtual_time) = self.virtual_time(group, receivers) else { return };
        // One that only filtered must not stay in front for ever.
        let time = if bytes == 0 {
            virtual_time.time.max(next)
        } else {
            virtual_time.time + ((bytes as u64) << 12) / weight
        };
        clock.ticket += 1;
        *virtual_time = VirtualTime { time, ticket: clock.ticket };
        self.ready.push(Reverse((*virtual_time, group)));
    }
}

/// What a turn may do.
#[derive(Clone, Copy)]
pub(super) struct Quantum {
    quantum_bytes: usize,
    /// How many share the session.
    flows: usize,
    pub until: Option<Sequence>,
    /// It goes on to `until`, whatever that takes.
    pub is_following: bool,
}

impl Quantum {
    fn new(quantum_bytes: usize, flows: usize) -> Self {
        Self { quantum_bytes, flows, until: None, is_following: false }
    }
}

/// How a turn went.
pub(super) struct Outcome {
    pub step: Step,
    sent: usize,
    pub work: u32,
}

impl Publisher {
    /// Fills `sink` with what is due on the connection.
    pub fn transmit(
        &mut self,
        id: ConnectionId,
        blocks: &mut dyn BlockSource,
        sink: &mut dyn NotificationSink,
        now: Now,
    ) {
        let output = &mut Output { blocks, sink };
        let Some(connection) = self.connections.get_mut(id) else { return };
        let Phase::Up(session) = &mut connection.phase else { return };
        session.send_urgent(output.sink, &|id| self.subscriptions.contains_key(&id));
        let uses_connection = |member: &ReceiverId| {
            let receiver = self.receivers.get(member).filter(|each| each.connection == Some(id))?;
            // One that depends on another may be what joins a chain or a cycle.
            let is_idle = receiver.params.dependency.is_none()
                && receiver.params.push().is_none()
                && receiver.is_idle(extent_of(&self.streams, receiver.stream), &session.rights);
            (!is_idle).then_some((*member, (receiver.params.id, receiver.params.dependency)))
        };
        let mut due = Vec::from_iter(connection.members.iter().filter_map(uses_connection));
        let mut clock = session.clock;
        let mut work = 0;
        if due.len() > CROWD {
            let quantum = Quantum::new(0, due.len());
            let mut is_spared = |receiver: &mut Receiver, context: &mut SendContext<'_>| {
                let is_idle = work < WORK / 2
                    && receiver.params.push().is_none()
                    && receiver.pass_over_unwanted(context);
                work += context.work;
                is_idle
            };
            due.retain(|(id, _)| {
                self.with_context(*id, quantum, output, now, &mut is_spared) != Some(true)
            });
        }
        let (members, relations): (Vec<_>, Vec<_>) = due.into_iter().unzip();
        let mut order = Precedence::of(&relations);
        let is_coalescing = output.sink.is_bundle() && self.may_coalesce(&members);
        let mut queue = Queue { members, ready: BinaryHeap::new() };
        queue.admit(std::mem::take(&mut order.roots), clock, &mut self.receivers);
        while !output.sink.is_full()
            && let Some(Reverse((virtual_time, group))) = queue.ready.pop()
        {
            if work >= WORK {
                self.actions.push_back(Action::Wake(id));
                break;
            }
            clock.time = virtual_time.time;
            let outcome = match order.cycle(group) {
                Some(cycle) => self.serve_cycle(cycle, &queue.members, output, now),
                None => {
                    let quantum_bytes =
                        if (2..=FEW).contains(&queue.members.len()) { QUANTUM } else { usize::MAX };
                    let member = queue.members[group];
                    let quantum = Quantum::new(quantum_bytes, queue.members.len());
                    match is_coalescing {
                        true => self.serve_coalesced(member, &queue.members, quantum, output, now),
                        false => self.serve(member, quantum, output, now),
                    }
                }
            };
            work = outcome.work.saturating_add(work);
            match outcome.step {
                Step::Progressed => {
                    queue.charge(group, outcome.sent, &mut clock, &mut self.receivers)
                }
                // The others wait for its block, or the disk's pace would decide the shares.
                Step::Reading if output.blocks.is_reading() => break,
                Step::Reading | Step::Idle | Step::Exhausted | Step::Finished => {
                    queue.admit(order.release(group), clock, &mut self.receivers);
                }
            }
        }
        if let Some(session) = self.connections.session(id) {
            session.clock = clock;
        }
    }

    /// RFC 8639 2.3: among those that depend on each other, the oldest record goes first.
    fn serve_cycle(
        &mut self,
        cycle: &mut Vec<usize>,
        members: &[ReceiverId],
        output: &mut Output<'_>,
        now: Now,
    ) -> Outcome {
        let quantum = Quantum::new(1, members.len());
        let mut since = |at: usize| {
            let peek = |receiver: &mut Receiver, context: &mut SendContext<'_>| {
                let flow = receiver.live_flow()?;
                Some((flow.waiting_since(context)?, flow.next))
            };
            // Those with no record due sort first, and so say their news or drop out.
            self.with_context(members[cycle[at]], quantum, output, now, peek).flatten()
        };
        let Some(oldest) = (0..cycle.len()).min_by_key(|&at| since(at)) else {
            return Outcome { step: Step::Idle, sent: 0, work: 0 };
        };
        let mut outcome = self.serve(members[cycle[oldest]], quantum, output, now);
        outcome.work += 8 * cycle.len() as u32;
        if outcome.step != Step::Progressed
            && !(outcome.step == Step::Reading && output.blocks.is_reading())
        {
            cycle.remove(oldest);
            outcome.step = Step::Progressed;
        }
        outcome
    }

    /// Gives one receiver its turn.
    pub(super) fn serve(
        &mut self,
        id: ReceiverId,
        quantum: Quantum,
        output: &mut Output<'_>,
        now: Now,
    ) -> Outcome {
        let stepped = self.with_context(id, quantum, output, now, |receiver, context| {
            let before = receiver.counters.skipped;
            let state = receiver.state;
            let step = receiver.step_journalled(context).unwrap_or_else(|| receiver.step(context));
            let outcome = Outcome { step, sent: context.sent, work: context.work };
            (outcome, receiver.counters.skipped - before, state)
        });
        let (Some((outcome, skipped, state)), Some(receiver)) =
            (stepped, self.receivers.get_mut(&id))
        else {
            return Outcome { step: Step::Idle, sent: 0, work: 0 };
        };
        let subscription = receiver.params.id;
        let is_push = receiver.params.push().is_some();
        let has_restarted = receiver.is_interrupted
            && (state, receiver.state) == (ReceiverState::Connecting, ReceiverState::Active);
        if skipped > 0 {
            self.actions.push_back(Action::Skipped(
                subscription,
                receiver.config.name.clone(),
                skipped,
            ));
        }
        match outcome.step {
            Step::Exhausted => {
                self.actions.push_back(Action::Exhausted(subscription));
                self.suspension_began(now);
            }
            Step::Finished => {
                receiver.state.apply(ReceiverEvent::Released);
                if let Some(connection) = receiver.connection.take() {
                    self.connections.mark_changed(connection);
                }
                if !receiver.params.is_configured() {
                    self.forget(subscription);
                }
            }
            Step::Progressed | Step::Idle | Step::Reading => {}
        }
        if is_push && (has_restarted || skipped > 0) {
            self.generators.replicas.entry(id).or_default().interrupt();
            self.resync_receiver(id, skipped > 0);
        }
        outcome
    }

    fn with_context<T>(
        &mut self,
        id: ReceiverId,
        Quantum { quantum_bytes, flows, until, is_following }: Quantum,
        output: &mut Output<'_>,
        now: Now,
        act: impl FnOnce(&mut Receiver, &mut SendContext<'_>) -> T,
    ) -> Option<T> {
        let receiver =
            self.receivers.get_mut(&id).filter(|each| output.sink.takes(each.params.id))?;
        let connection = receiver.connection?;
        let mut context = SendContext {
            // No block is ever asked of an extent that is empty.
            stream: receiver.stream.unwrap_or(StreamId(usize::MAX)),
            extent: extent_of(&self.streams, receiver.stream),
            session: self.connections.session(connection)?,
            blocks: output.blocks,
            sink: output.sink,
            record_filter: &mut self.record_filter,
            exists: &|id| self.subscriptions.contains_key(&id),
            limits: &self.limits,
            replica: receiver
                .params
                .push()
                .map(|_| self.generators.replicas.entry(id).or_default()),
            now,
            suspension_limit: now.uptime + self.limits.suspension(),
            keeps_blocks: flows <= FEW,
            is_crowded: self.subscriptions.len() > CROWD,
            until,
            is_following,
            work: 0,
            wants_snapshot: false,
            wants_resync: false,
            sent: 0,
            quantum_bytes,
        };
        let result = act(receiver, &mut context);
        receiver.confirm(connection, context.session);
        let SendContext { wants_snapshot, wants_resync, .. } = context;
        if wants_snapshot {
            self.generators.live.insert(id);
            self.actions.push_back(Action::Sample);
        }
        if HAS_PUSH && wants_resync {
            self.resync_receiver(id, true);
        }
        Some(result)
    }
}
