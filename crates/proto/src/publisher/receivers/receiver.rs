//! One receiver of one subscription: its cursor, its state, and what it does when it is served.

use std::rc::Rc;

use homeward_yang::text::quoted;
use homeward_yang::time::Timestamp;

use super::counters::Counters;
use super::flow::{Flow, Step, Suspension, floor};
use crate::access::Rights;
use crate::model::{self, SubscriptionParams};
use crate::publisher::connections::OpenConnection;
use crate::publisher::ids::{ConnectionId, StreamId};
use crate::publisher::send_context::SendContext;
use crate::publisher::state_change::{StateChange, SuspendReason, Termination};
use crate::publisher::states::{ReceiverEvent, ReceiverState};
use crate::publisher::virtual_time::VirtualTime;
use crate::record::{Extent, Sequence};

/// A receiver (RFC 8639 1.2), configured or dynamic.
///
/// It owns its cursor, its state in Figure 9 and its counters, all of which outlast any session,
/// and a [`Flow`] while it has a session. The scheduler drives it with [`Self::step`]. Changes of
/// its connection are in `attachment.rs`, and changes of its parameters in `modification.rs`.
pub(crate) struct Receiver {
    pub(super) config: model::Receiver,
    /// The subscription's latest parameters.
    pub(super) params: Rc<SubscriptionParams>,
    /// The stream that the cursor is in: the one that the parameters name or, while that does not
    /// exist, the previous one. Live updates of a datastore are in none.
    pub(super) stream: Option<StreamId>,
    /// The first record that the receiver is not known to have.
    pub(super) confirmed: Sequence,
    /// The cursor has moved since the store was given it.
    pub(super) unsaved: bool,
    pub(super) state: ReceiverState,
    /// `None` exactly while the state is `Disconnected`.
    pub(super) connection: Option<ConnectionId>,
    /// Its progress on a session. This outlasts `connection` while messages are in flight.
    pub(super) flow: Option<Box<Flow>>,
    /// It has been started more than once, so it has a copy of its datastore that may be stale.
    pub(super) is_interrupted: bool,
    pub(super) has_started: bool,
    pub(super) failed_attempts: u32,
    pub(super) last_error: Option<(Timestamp, Rc<str>)>,
    pub(super) counters: Counters,
    /// The losses that the store was last given.
    pub(super) saved_losses: [u64; 3],
}

impl Receiver {
    pub(super) fn new(config: model::Receiver, params: Rc<SubscriptionParams>) -> Self {
        Self {
            config,
            params,
            stream: None,
            confirmed: Sequence::default(),
            unsaved: false,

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

    pub fn config(&self) -> &model::Receiver {
        &self.config
    }

    pub fn params(&self) -> &Rc<SubscriptionParams> {
        &self.params
    }

    pub fn stream(&self) -> Option<StreamId> {
        self.stream
    }

    pub fn confirmed(&self) -> Sequence {
        self.confirmed
    }

    pub fn state(&self) -> ReceiverState {
        self.state
    }

    pub fn connection(&self) -> Option<ConnectionId> {
        self.connection
    }

    pub fn counters(&self) -> &Counters {
        &self.counters
    }

    pub fn last_error(&self) -> Option<&(Timestamp, Rc<str>)> {
        self.last_error.as_ref()
    }

    pub fn is_interrupted(&self) -> bool {
        self.is_interrupted
    }

    pub fn virtual_time(&mut self) -> Option<&mut VirtualTime> {
        Some(&mut self.flow.as_mut()?.virtual_time)
    }

    /// The next record that it will be sent on the session that it uses now.
    pub fn next_record(&mut self) -> Option<Sequence> {
        Some(self.current_flow()?.next)
    }

    /// The time and the number of the next record, if one is due.
    pub fn oldest_due(&mut self, context: &mut SendContext<'_>) -> Option<(Timestamp, Sequence)> {
        let flow = self.current_flow()?;
        Some((flow.waiting_since(context)?, flow.next))
    }

    /// Puts the cursor at `start` of another stream, leaving `left` records of the old one unsent.
    pub(super) fn place(&mut self, stream: Option<StreamId>, start: Sequence, left: u64) {
        self.stream = stream;
        self.confirmed = start;
        self.counters.left_behind += left;
        self.counters.skipped += left;
        self.counters.skipped_until = start;
        self.counters.withheld_until = start;
        if let Some(flow) = &mut self.flow {
            flow.restart_at(start);
        }
    }

    pub(super) fn flow_on(&mut self, connection: ConnectionId) -> Option<&mut Flow> {
        self.flow.as_deref_mut().filter(|flow| flow.connection == connection)
    }

    /// Its flow on the connection that it uses now.
    pub(super) fn current_flow(&mut self) -> Option<&mut Flow> {
        self.flow_on(self.connection?)
    }

    pub fn has_in_flight(&self) -> bool {
        self.flow.as_ref().is_some_and(|flow| !flow.in_flight.is_empty())
    }

    /// Moves the cursor as far as the session's confirmations allow.
    pub fn confirm(&mut self, connection: ConnectionId, open: &mut OpenConnection) {
        let count = open.confirmed(self.config.acknowledged);
        if let Some(reached) =
            self.flow_on(connection).and_then(|flow| flow.in_flight.confirm(count))
            && reached > self.confirmed
        {
            self.confirmed = reached;
            self.unsaved = true;
            open.note_progress();
        }
    }

    /// Whether serving it is sure to do nothing.
    pub fn is_idle(&self, extent: &Extent, rights: &Rights) -> bool {
        self.state == ReceiverState::Active
            && self.counters.left_behind == 0
            && self.flow.as_ref().is_some_and(|flow| flow.is_idle(extent.head))
            && !self.params.is_live()
            && rights.may_read_stream(&self.params.stream)
    }

    /// Moves past the records in memory that its filter is sure to drop, which is far cheaper than
    /// being served. Returns whether that leaves it idle.
    pub fn pass_over_unwanted(&mut self, context: &mut SendContext<'_>) -> bool {
        let is_plain = self.state == ReceiverState::Active
            && self.counters.left_behind == 0
            && self.params.dependency.is_none()
            && context.connection.rights().may_read_stream(&self.params.stream);
        let Some(flow) = self.flow.as_deref_mut().filter(|_| is_plain) else { return false };
        flow.pass_over_unwanted(&mut self.counters, context);
        self.is_idle(context.extent, context.connection.rights())
    }

    /// Sends what is due next, as far as the quantum allows.
    pub fn step(&mut self, context: &mut SendContext<'_>) -> Step {
        if let Some(step) = self.step_journalled(context) {
            return step;
        }
        if self.params.push().is_none()
            && !context.connection.rights().may_read_stream(&self.params.stream)
        {
            return self.deny(context);
        }
        if self.flow.as_ref().is_some_and(|flow| flow.params.is_live())
            && let Some(step) = self.step_live(context)
        {
            return step;
        }
        let Some(flow) = self.flow.as_deref_mut() else { return Step::Idle };
        let counters = &mut self.counters;
        let may_resume = match flow.suspension.resume_after {
            Some(message) => context.connection.has_delivered(message),
            None => flow.has_changes(),
        };
        let event = match self.state {
            ReceiverState::Connecting => match flow.start(&self.params, counters, context) {
                Some(()) => {
                    self.is_interrupted |= self.has_started;
                    self.has_started = true;
                    ReceiverEvent::Started
                }
                None => return Step::Reading,
            },
            ReceiverState::Suspended if may_resume => {
                // Records of the new stream's replay must follow a start that announces them.
                let restart = flow.params.stream != self.params.stream && self.params.replay;
                flow.resume(&self.params, counters, context);
                if restart { ReceiverEvent::Reset } else { ReceiverEvent::Resumed }
            }
            ReceiverState::Active => {
                let step = flow.advance(counters, context);
                if step == Step::Exhausted {
                    self.suspend_for_filter(context);
                }
                return step;
            }
            ReceiverState::Suspended | ReceiverState::Disconnected => return Step::Idle,
        };
        self.state.apply(event);
        self.last_error = None;
        Step::Progressed
    }

    /// RFC 8639 Figure 9 (d): the filter has used up its budget on the next record.
    fn suspend_for_filter(&mut self, context: &mut SendContext<'_>) {
        let Some(flow) = self.flow.as_deref_mut() else { return };
        flow.send_state_change(StateChange::Suspended(SuspendReason::Resources), context);
        // After the `stop-time`, a suspension must not delay the end.
        let limit =
            if flow.finish_at.is_some() { context.now.uptime } else { context.suspension_limit };
        flow.suspension = Suspension { limit, resume_after: None };
        self.state.apply(ReceiverEvent::Overflow);
        let cause = "the filter takes more than limits.filter-steps on the next record";
        self.last_error = Some((context.now.wall, cause.into()));
    }

    /// The user may not read the stream (RFC 8639 2.1). A configured receiver keeps its cursor, and
    /// starts again once the rules allow it.
    fn deny(&mut self, context: &mut SendContext<'_>) -> Step {
        let Some(flow) = self.flow.as_deref_mut() else { return Step::Idle };
        if std::mem::take(&mut flow.announced) {
            flow.send_state_change(
                StateChange::Terminated(Termination::StreamUnavailable),
                context,
            );
            self.last_error = None;
        }
        if self.last_error.is_none() {
            let user = quoted(&context.connection.user().name);
            let stream = quoted(&self.params.stream);
            let cause = format!("the user {user} may not read the stream {stream}");
            self.last_error = Some((context.now.wall, cause.into()));
        }
        self.state.apply(ReceiverEvent::Reset);
        let is_over = !self.params.is_configured() || flow.finish_at.take().is_some();
        if is_over { Step::Finished } else { Step::Idle }
    }

    /// How many records before the head have been neither sent nor announced as a gap.
    pub fn unsent(&self, extent: &Extent) -> u64 {
        match self.flow.as_ref().filter(|flow| Some(flow.connection) == self.connection) {
            Some(flow) => flow.skipped + extent.head.since(flow.next),
            None => extent.head.since(self.confirmed),
        }
    }

    /// Two counts: the records in the journal that it has yet to confirm, and those that are gone
    /// but not yet counted as skipped.
    pub fn backlog(&self, extent: &Extent) -> (u64, u64) {
        let (floor, announced, next) =
            match self.flow.as_ref().filter(|flow| Some(flow.connection) == self.connection) {
                Some(flow) => (extent.oldest, flow.next.minus(flow.skipped), flow.next),
                None => (floor(&self.params, extent), self.confirmed, self.confirmed),
            };
        let uncounted = floor.max(next).since(announced.max(self.counters.skipped_until));
        (extent.head.since(self.confirmed.max(floor)), uncounted)
    }
}
