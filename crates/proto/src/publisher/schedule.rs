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

use super::connection::{LinkId, Phase, Session};
use super::flow::Step;
use super::precedence::Precedence;
use super::push::Replica;
use super::receiver::{Receiver, ReceiverId};
use super::record_filter::{self, Sieve};
use super::state_change::Exists;
use super::states::{ReceiverEvent, ReceiverState};
use super::{Action, Outgoing, Publisher, StreamId, Wire, extent_of};
use crate::limits::Limits;
use crate::model::{Encoding, Terms};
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
pub(super) struct Share {
    time: u64,
    /// Among equals, the one that has waited longest goes first.
    ticket: u64,
}

/// What a step works with.
pub(super) struct Turn<'a> {
    pub stream: StreamId,
    pub extent: &'a Extent,
    pub session: &'a mut Session,
    pub wire: &'a mut dyn Wire,
    pub sieve: &'a mut Sieve,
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
    /// A tap is new, or has room again.
    pub wants_snapshot: bool,
    /// The receiver's copy no longer follows from the journal of updates.
    pub wants_resync: bool,
    sent: usize,
    quantum: usize,
}

impl Turn<'_> {
    pub fn has_room(&self) -> bool {
        // A cycle's members go a record at a time, whether or not it is sent.
        let most_work = if self.quantum == 1 { 1 } else { WORK / 4 };
        self.is_following
            || (self.sent < self.quantum && self.work < most_work && !self.wire.is_full())
    }

    pub fn send_record(&mut self, terms: &Rc<Terms>, record: &Record<'_>) {
        let (key, event) = ((self.stream.0, record.sequence.0), record.event);
        let encoding = self.wire.encoding(terms);
        // `Sieve::judge` has parsed it already, so this cannot fail.
        let redacted = self.sieve.redacted(key, event.body, &self.session.rights, &mut self.work);
        if let Ok(Some(shown)) = redacted {
            let content = match encoding {
                Encoding::Xml => shown.to_xml(),
                Encoding::Json => Writer::notification(self.sieve.schema(), &shown, None),
            };
            return self.send_as(terms, record, content.as_bytes());
        }
        let converted;
        let content = match encoding {
            Encoding::Xml => event.body,
            Encoding::Json if !event.json.is_empty() => event.json,
            Encoding::Json => {
                converted = self.sieve.json(key, event.body, &mut self.work);
                converted.as_bytes()
            }
        };
        self.send_as(terms, record, content);
    }

    pub fn send_update(
        &mut self,
        terms: &Rc<Terms>,
        name: &'static str,
        time: Timestamp,
        content: &str,
    ) {
        self.sent += ENVELOPE + content.len();
        self.session.sent += 1;
        self.wire.send_update(terms, name, &time.to_string(), content);
    }

    /// `content` is what the record is sent as.
    pub fn send_as(&mut self, terms: &Rc<Terms>, record: &Record<'_>, content: &[u8]) {
        self.sent += ENVELOPE + content.len();
        self.session.sent += 1;
        self.wire.send_record(terms, Outgoing { stream: self.stream, record, content });
    }
}

/// The groups that may send, furthest behind first.
struct Queue {
    members: Vec<ReceiverId>,
    ready: BinaryHeap<Reverse<(Share, usize)>>,
}

impl Queue {
    fn share<'a>(
        &self,
        group: usize,
        receivers: &'a mut BTreeMap<ReceiverId, Receiver>,
    ) -> Option<&'a mut Share> {
        Some(&mut receivers.get_mut(&self.members[group])?.flow.as_mut()?.share)
    }

    fn admit(
        &mut self,
        groups: Vec<usize>,
        clock: Share,
        receivers: &mut BTreeMap<ReceiverId, Receiver>,
    ) {
        for group in groups {
            let Some(share) = self.share(group, receivers) else { continue };
            share.time = share.time.max(clock.time);
            self.ready.push(Reverse((*share, group)));
        }
    }

    /// Puts a group that has had its turn back.
    fn charge(
        &mut self,
        group: usize,
        bytes: usize,
        clock: &mut Share,
        receivers: &mut BTreeMap<ReceiverId, Receiver>,
    ) {
        let weight =
            receivers.get(&self.members[group]).and_then(|receiver| receiver.terms.weighting);
        // A weight of 0 gets next to nothing, rather than nothing.
        let weight = (16 * u64::from(weight.unwrap_or(DEFAULT_WEIGHT))).max(1);
        let next = self.ready.peek().map_or(0, |Reverse((share, _))| share.time);
        let Some(share) = self.share(group, receivers) else { return };
        // One that only filtered must not stay in front for ever.
        let time = if bytes == 0 {
            share.time.max(next)
        } else {
            share.time + ((bytes as u64) << 12) / weight
        };
        clock.ticket += 1;
        *share = Share { time, ticket: clock.ticket };
        self.ready.push(Reverse((*share, group)));
    }
}

/// What a turn may do.
#[derive(Clone, Copy)]
pub(super) struct Allowance {
    quantum: usize,
    /// How many share the session.
    flows: usize,
    pub until: Option<Sequence>,
    /// It goes on to `until`, whatever that takes.
    pub is_following: bool,
}

impl Allowance {
    fn new(quantum: usize, flows: usize) -> Self {
        Self { quantum, flows, until: None, is_following: false }
    }
}

/// How a turn went.
pub(super) struct Outcome {
    pub step: Step,
    sent: usize,
    pub work: u32,
}

impl Publisher {
    /// Fills `wire` with what is due on the link.
    pub fn transmit(&mut self, id: LinkId, wire: &mut dyn Wire, now: Now) {
        let Some(link) = self.links.get_mut(id) else { return };
        let Phase::Up(session) = &mut link.phase else { return };
        session.send_urgent(wire, &|id| self.subscriptions.contains_key(&id));
        let uses_link = |member: &ReceiverId| {
            let receiver = self.receivers.get(member).filter(|each| each.link == Some(id))?;
            // One that depends on another may be what joins a chain or a cycle.
            let is_idle = receiver.terms.dependency.is_none()
                && receiver.terms.push().is_none()
                && receiver.is_idle(extent_of(&self.streams, receiver.stream), &session.rights);
            (!is_idle).then_some((*member, (receiver.terms.id, receiver.terms.dependency)))
        };
        let mut due = Vec::from_iter(link.members.iter().filter_map(uses_link));
        let (mut clock, mut work) = (session.clock, 0);
        if due.len() > CROWD {
            let allowance = Allowance::new(0, due.len());
            let mut is_spared = |receiver: &mut Receiver, turn: &mut Turn<'_>| {
                let is_idle = work < WORK / 2
                    && receiver.terms.push().is_none()
                    && receiver.pass_over_unwanted(turn);
                work += turn.work;
                is_idle
            };
            due.retain(|(id, _)| {
                self.with_turn(*id, allowance, wire, now, &mut is_spared) != Some(true)
            });
        }
        let (members, relations): (Vec<_>, Vec<_>) = due.into_iter().unzip();
        let mut order = Precedence::of(&relations);
        let in_step = wire.is_bundle() && self.may_keep_step(&members);
        let mut queue = Queue { members, ready: BinaryHeap::new() };
        queue.admit(std::mem::take(&mut order.roots), clock, &mut self.receivers);
        while !wire.is_full()
            && let Some(Reverse((share, group))) = queue.ready.pop()
        {
            if work >= WORK {
                self.actions.push_back(Action::Wake(id));
                break;
            }
            clock.time = share.time;
            let outcome = match order.cycle(group) {
                Some(cycle) => self.serve_cycle(cycle, &queue.members, wire, now),
                None => {
                    let quantum =
                        if (2..=FEW).contains(&queue.members.len()) { QUANTUM } else { usize::MAX };
                    let (member, allowance) =
                        (queue.members[group], Allowance::new(quantum, queue.members.len()));
                    match in_step {
                        true => self.serve_in_step(member, &queue.members, allowance, wire, now),
                        false => self.serve(member, allowance, wire, now),
                    }
                }
            };
            work = outcome.work.saturating_add(work);
            match outcome.step {
                Step::Progressed => {
                    queue.charge(group, outcome.sent, &mut clock, &mut self.receivers)
                }
                // The others wait for its block, or the disk's pace would decide the shares.
                Step::Reading if wire.is_reading() => break,
                Step::Reading | Step::Idle | Step::Exhausted | Step::Finished => {
                    queue.admit(order.release(group), clock, &mut self.receivers);
                }
            }
        }
        if let Some(session) = self.links.session(id) {
            session.clock = clock;
        }
    }

    /// RFC 8639 2.3: among those that depend on each other, the oldest record goes first.
    fn serve_cycle(
        &mut self,
        cycle: &mut Vec<usize>,
        members: &[ReceiverId],
        wire: &mut dyn Wire,
        now: Now,
    ) -> Outcome {
        let allowance = Allowance::new(1, members.len());
        let mut since = |at: usize| {
            let peek = |receiver: &mut Receiver, turn: &mut Turn<'_>| {
                let flow = receiver.live_flow()?;
                Some((flow.waiting_since(turn)?, flow.next))
            };
            // Those with no record due sort first, and so say their news or drop out.
            self.with_turn(members[cycle[at]], allowance, wire, now, peek).flatten()
        };
        let Some(oldest) = (0..cycle.len()).min_by_key(|&at| since(at)) else {
            return Outcome { step: Step::Idle, sent: 0, work: 0 };
        };
        let mut outcome = self.serve(members[cycle[oldest]], allowance, wire, now);
        outcome.work += 8 * cycle.len() as u32;
        if outcome.step != Step::Progressed && !(outcome.step == Step::Reading && wire.is_reading())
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
        allowance: Allowance,
        wire: &mut dyn Wire,
        now: Now,
    ) -> Outcome {
        let stepped = self.with_turn(id, allowance, wire, now, |receiver, turn| {
            let (before, state) = (receiver.counters.skipped, receiver.state);
            let step = receiver.step_journalled(turn).unwrap_or_else(|| receiver.step(turn));
            let outcome = Outcome { step, sent: turn.sent, work: turn.work };
            (outcome, receiver.counters.skipped - before, state)
        });
        let (Some((outcome, skipped, state)), Some(receiver)) =
            (stepped, self.receivers.get_mut(&id))
        else {
            return Outcome { step: Step::Idle, sent: 0, work: 0 };
        };
        let (subscription, is_push) = (receiver.terms.id, receiver.terms.push().is_some());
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
                receiver.link.take().into_iter().for_each(|link| self.links.mark_changed(link));
                if !receiver.terms.is_configured() {
                    self.forget(subscription);
                }
            }
            Step::Progressed | Step::Idle | Step::Reading => {}
        }
        if is_push && (has_restarted || skipped > 0) {
            self.taps.replicas.entry(id).or_default().interrupt();
            self.resync_receiver(id, skipped > 0);
        }
        outcome
    }

    fn with_turn<T>(
        &mut self,
        id: ReceiverId,
        Allowance { quantum, flows, until, is_following }: Allowance,
        wire: &mut dyn Wire,
        now: Now,
        act: impl FnOnce(&mut Receiver, &mut Turn<'_>) -> T,
    ) -> Option<T> {
        let receiver = self.receivers.get_mut(&id).filter(|each| wire.takes(each.terms.id))?;
        let link = receiver.link?;
        let mut turn = Turn {
            // No block is ever asked of an extent that is empty.
            stream: receiver.stream.unwrap_or(StreamId(usize::MAX)),
            extent: extent_of(&self.streams, receiver.stream),
            session: self.links.session(link)?,
            wire,
            sieve: &mut self.sieve,
            exists: &|id| self.subscriptions.contains_key(&id),
            limits: &self.limits,
            replica: receiver.terms.push().map(|_| self.taps.replicas.entry(id).or_default()),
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
            quantum,
        };
        let result = act(receiver, &mut turn);
        receiver.confirm(link, turn.session);
        let Turn { wants_snapshot, wants_resync, .. } = turn;
        if wants_snapshot {
            self.taps.live.insert(id);
            self.actions.push_back(Action::Sample);
        }
        if HAS_PUSH && wants_resync {
            self.resync_receiver(id, true);
        }
        Some(result)
    }
}
