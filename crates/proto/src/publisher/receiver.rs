//! One receiver of one subscription: its cursor, its state, and how events change them.

use std::rc::Rc;
use std::time::Duration;

use homeward_yang::text::quoted;
use homeward_yang::time::Timestamp;

use super::StreamId;
use super::connection::{ConnectionId, OpenConnection};
use super::flow::{Flow, Step, Suspension, Tally};
use super::schedule::SendContext;
use super::state_change::{StateChange, StateNotification, SuspendReason, Termination};
use super::states::{ReceiverEvent, ReceiverState};
use crate::access::Rights;
use crate::model::{self, SubscriptionParams};
use crate::record::{Extent, Sequence};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct ReceiverId(pub u64);

pub(super) struct Receiver {
    pub config: model::Receiver,
    /// The subscription's latest terms.
    pub params: Rc<SubscriptionParams>,
    /// The stream that the cursor is in: that of the terms, or while there is none such, the last.
    /// Live updates of a datastore are in none.
    pub stream: Option<StreamId>,
    /// The first record that the receiver is not known to have.
    pub confirmed: Sequence,
    pub unsaved: bool,
    /// Records of a former stream that it will not be sent, and has not been told of.
    pub left_behind: u64,
    pub state: ReceiverState,
    /// `None` exactly while the state is `Disconnected`.
    pub connection: Option<ConnectionId>,
    /// Its part of a live session. This outlasts `connection` while messages are in flight.
    pub flow: Option<Box<Flow>>,
    /// It has been started more than once, so it has a copy of its datastore that may be stale.
    pub is_interrupted: bool,
    has_started: bool,
    pub failed_attempts: u32,
    pub last_error: Option<(Timestamp, Rc<str>)>,
    pub counters: Counters,
    /// The losses that the store was last given.
    pub saved_losses: [u64; 3],
}

#[derive(Clone, Copy, Default)]
pub(super) struct Counters {
    pub sent: u64,
    /// By the filter or by access rules.
    pub excluded: u64,
    /// By access rules alone.
    pub withheld: u64,
    /// `withheld` has the records before this one, however often they come up.
    pub withheld_until: Sequence,
    pub skipped: u64,
    /// `skipped` has the gaps before this record, however often they are announced.
    pub skipped_until: Sequence,
}

impl Counters {
    pub fn withhold(&mut self, record: Sequence) {
        self.withheld += u64::from(record >= self.withheld_until);
        self.withheld_until = self.withheld_until.max(record.plus(1));
    }
}

/// The earliest record that a subscription on these terms can be sent.
pub(super) fn floor(params: &SubscriptionParams, extent: &Extent) -> Sequence {
    // RFC 8639 2.5.6: replay reaches back to the boot, and no further.
    if params.resume_after_reboot || !params.is_configured() {
        extent.oldest
    } else {
        extent.oldest.max(extent.boot_start)
    }
}

impl Receiver {
    pub fn new(config: model::Receiver, params: Rc<SubscriptionParams>) -> Self {
        Self {
            config,
            params,
            stream: None,
            confirmed: Sequence::default(),
            unsaved: false,
            left_behind: 0,
            state: ReceiverState::Disconnected,
            connection: None,
            flow: None,
            is_interrupted: false,
            has_started: false,
            failed_attempts: 0,
            last_error: None,
            counters: Counters::default(),
            saved_losses: [0; 3],
        }
    }

    /// Puts the cursor at `start` of another stream, leaving `left` records of the old one unsent.
    pub fn place(&mut self, stream: Option<StreamId>, start: Sequence, left: u64) {
        (self.stream, self.confirmed) = (stream, start);
        self.left_behind += left;
        self.counters.skipped += left;
        self.counters.skipped_until = start;
        self.counters.withheld_until = start;
        if let Some(flow) = &mut self.flow {
            flow.restart_at(start);
        }
    }

    /// Its connection is up. On a session that it has used before, it goes on after what it sent there.
    pub fn enter_session(&mut self, connection: ConnectionId) {
        if self.flow_on(connection).is_none() {
            self.flow = Some(Box::new(Flow::new(connection, self.params.clone(), self.confirmed)));
        }
        (self.failed_attempts, self.last_error) = (0, None);
    }

    pub fn flow_on(&mut self, connection: ConnectionId) -> Option<&mut Flow> {
        self.flow.as_deref_mut().filter(|flow| flow.connection == connection)
    }

    /// Its flow on the connection that it uses now.
    pub fn live_flow(&mut self) -> Option<&mut Flow> {
        self.flow_on(self.connection?)
    }

    pub fn has_in_flight(&self) -> bool {
        self.flow.as_ref().is_some_and(|flow| !flow.in_flight.is_empty())
    }

    /// Moves the cursor as far as the session's confirmations allow.
    pub fn confirm(&mut self, connection: ConnectionId, session: &mut OpenConnection) {
        let count = if self.config.acknowledged { session.acknowledged } else { session.delivered };
        if let Some(reached) =
            self.flow_on(connection).and_then(|flow| flow.in_flight.confirm(count))
            && reached > self.confirmed
        {
            (self.confirmed, self.unsaved, session.progressed) = (reached, true, true);
        }
    }

    /// Whether it is sure to do nothing with a turn.
    pub fn is_idle(&self, extent: &Extent, rights: &Rights) -> bool {
        (self.state, self.left_behind) == (ReceiverState::Active, 0)
            && self.flow.as_ref().is_some_and(|flow| flow.is_idle(extent.head))
            && !self.params.is_live()
            && rights.may_read_stream(&self.params.stream)
    }

    /// Moves past the records at hand that its filter is sure to drop, which is far cheaper than a
    /// turn. Returns whether that leaves it idle.
    pub fn pass_over_unwanted(&mut self, context: &mut SendContext<'_>) -> bool {
        let is_plain = (self.state, self.left_behind) == (ReceiverState::Active, 0)
            && self.params.dependency.is_none()
            && context.session.rights.may_read_stream(&self.params.stream);
        let Some(flow) = self.flow.as_deref_mut().filter(|_| is_plain) else { return false };
        flow.pass_over_unwanted(&mut self.counters, context);
        self.is_idle(context.extent, &context.session.rights)
    }

    /// Takes its turn on its session.
    pub fn step(&mut self, context: &mut SendContext<'_>) -> Step {
        if self.params.push().is_none()
            && !context.session.rights.may_read_stream(&self.params.stream)
        {
            return self.deny(context);
        }
        if self.flow.as_ref().is_some_and(|flow| flow.params.is_live())
            && let Some(step) = self.step_live(context)
        {
            return step;
        }
        let Some(flow) = self.flow.as_deref_mut() else { return Step::Idle };
        let tally = &mut Tally { counters: &mut self.counters, left_behind: &mut self.left_behind };
        let may_resume = match flow.suspension.resume_after {
            Some(message) => context.session.has_delivered(message),
            None => flow.has_changes(),
        };
        let event = match self.state {
            ReceiverState::Connecting => match flow.start(&self.params, tally, context) {
                Some(()) => {
                    self.is_interrupted |= std::mem::replace(&mut self.has_started, true);
                    ReceiverEvent::Started
                }
                None => return Step::Reading,
            },
            ReceiverState::Suspended if may_resume => {
                // Records of the new stream's replay must follow a start that announces them.
                let restart = flow.params.stream != self.params.stream && self.params.replay;
                flow.resume(&self.params, tally, context);
                if restart { ReceiverEvent::Reset } else { ReceiverEvent::Resumed }
            }
            ReceiverState::Active => {
                let step = flow.advance(tally, context);
                if step == Step::Exhausted {
                    flow.tell(StateChange::Suspended(SuspendReason::Resources), context);
                    // After the stop-time nobody is waited for.
                    let limit = if flow.finish_at.is_some() {
                        context.now.uptime
                    } else {
                        context.suspension_limit
                    };
                    flow.suspension = Suspension { limit, resume_after: None };
                    self.state.apply(ReceiverEvent::Overflow);
                    let cause = "the filter takes more than limits.filter-steps on the next record";
                    self.last_error = Some((context.now.wall, cause.into()));
                }
                return step;
            }
            ReceiverState::Suspended | ReceiverState::Disconnected => return Step::Idle,
        };
        self.state.apply(event);
        self.last_error = None;
        Step::Progressed
    }

    /// RFC 8639 2.1. A configured receiver keeps its cursor, and starts again when it may.
    fn deny(&mut self, context: &mut SendContext<'_>) -> Step {
        let Some(flow) = self.flow.as_deref_mut() else { return Step::Idle };
        if std::mem::take(&mut flow.announced) {
            flow.tell(StateChange::Terminated(Termination::StreamUnavailable), context);
            self.last_error = None;
        }
        self.last_error.get_or_insert_with(|| {
            let user = quoted(&context.session.user.name);
            let stream = quoted(&self.params.stream);
            (context.now.wall, format!("the user {user} may not read the stream {stream}").into())
        });
        self.state.apply(ReceiverEvent::Reset);
        let is_over = !self.params.is_configured() || flow.finish_at.take().is_some();
        if is_over { Step::Finished } else { Step::Idle }
    }

    /// Figure 9 (d): the journal has dropped records that this receiver was yet to be sent.
    pub fn suspend_if_overtaken(
        &mut self,
        id: ReceiverId,
        oldest: Sequence,
        limit: Duration,
        session: &mut OpenConnection,
    ) -> bool {
        let active = self.state == ReceiverState::Active;
        let Some(flow) = self.live_flow().filter(|flow| active && flow.next < flow.capped(oldest))
        else {
            return false;
        };
        let message = session.queue(
            id,
            StateNotification(flow.params.clone(), StateChange::Suspended(session.suspend_reason)),
        );
        flow.suspension = Suspension { limit, resume_after: Some(message) };
        self.state.apply(ReceiverEvent::Overflow);
        true
    }

    /// Figure 1: its subscriber has modified it, and needs no notice of that.
    pub fn renegotiate(&mut self, params: Rc<SubscriptionParams>, oldest: Sequence) {
        let keeps_filter = params.filter == self.params.filter && params.push.is_none();
        if let Some(flow) = self.live_flow() {
            if keeps_filter {
                flow.move_stop_time(params.stop_time);
            } else {
                flow.change_now(params.clone());
            }

            flow.skip_to(oldest);
        }
        (self.params, self.last_error) = (params, None);
        self.state.apply(ReceiverEvent::Requested);
    }

    /// The terms have changed, and the session has not. `head` is where the new ones take over.
    pub fn announce_params(
        &mut self,
        id: ReceiverId,
        head: Sequence,
        session: &mut OpenConnection,
    ) {
        let params = self.params.clone();
        let state = self.state;
        let Some(flow) = self.live_flow() else { return };
        match state {
            ReceiverState::Active if flow.params.stream != params.stream => {
                flow.params = params.clone();
                // A replay of the new stream needs a start of its own to say how far it reaches.
                if params.replay {
                    self.state.apply(ReceiverEvent::Reset);
                }
                session.queue(
                    id,
                    StateNotification(params, StateChange::Modified { replay_start: None }),
                );
            }
            ReceiverState::Active | ReceiverState::Suspended => flow.change_at(head, params),
            ReceiverState::Connecting if params.uri.is_some() => flow.change_at(head, params),
            // `subscription-started` will have the latest terms.
            ReceiverState::Connecting | ReceiverState::Disconnected => {}
        }
    }

    /// The records up to the head that it has been neither sent nor told to be gone.
    pub fn unsent(&self, extent: &Extent) -> u64 {
        match self.flow.as_ref().filter(|flow| Some(flow.connection) == self.connection) {
            Some(flow) => flow.skipped + extent.head.since(flow.next),
            None => extent.head.since(self.confirmed),
        }
    }

    /// The records that it has yet to confirm and the journal holds, and those that are gone but
    /// not counted yet.
    pub fn backlog(&self, extent: &Extent) -> (u64, u64) {
        let (floor, told, next) =
            match self.flow.as_ref().filter(|flow| Some(flow.connection) == self.connection) {
                Some(flow) => (extent.oldest, flow.next.minus(flow.skipped), flow.next),
                None => (floor(&self.params, extent), self.confirmed, self.confirmed),
            };
        let uncounted = floor.max(next).since(told.max(self.counters.skipped_until));
        (extent.head.since(self.confirmed.max(floor)), uncounted)
    }
}
