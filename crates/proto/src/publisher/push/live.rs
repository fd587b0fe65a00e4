//! Updates that are made for one receiver, and wait in memory for its session.

use std::collections::VecDeque;
use std::time::Duration;

use homeward_yang::time::Now;

use super::generator::{SampleResult, UpdateGenerator};
use super::update::Update;
use crate::publisher::connection::OpenConnection;
use crate::publisher::flow::{Flow, Step, Suspension};
use crate::publisher::receiver::{Receiver, ReceiverId};
use crate::publisher::schedule::SendContext;
use crate::publisher::state_change::{StateChange, StateNotification, SuspendReason};
use crate::publisher::states::{ReceiverEvent, ReceiverState};

/// A queue takes no more once it has this many updates; or two, and this many bytes.
const MAX_UPDATES: usize = 256;
const MAX_BYTES: usize = 256 << 10;
/// A count of messages that no session reaches: the suspension lasts until an update can be made.
const HELD: Option<u64> = Some(u64::MAX);

pub(in crate::publisher) struct Live {
    pub(super) generator: UpdateGenerator,
    queue: VecDeque<Update>,
}

impl Live {
    pub(super) fn has_room(&self) -> bool {
        let bytes = || self.queue.iter().map(|update| update.bytes).sum::<usize>();
        self.queue.len() < 2 || (self.queue.len() < MAX_UPDATES && bytes() < MAX_BYTES)
    }
}

impl Flow {
    /// Gives it a generator for its terms. Returns whether that has changed anything.
    pub(in crate::publisher) fn tune(&mut self, is_interrupted: bool) -> bool {
        let Some(push) = self.params.push() else { return false };
        let is_interrupted = match &mut self.live {
            Some(live) if std::rc::Rc::ptr_eq(&live.generator.params, &self.params) => {
                return false;
            }
            Some(live) => match live.generator.update_params(&self.params, push) {
                true => return true,
                false => !live.queue.is_empty() || live.generator.has_untold(),
            },
            None => is_interrupted,
        };
        let generator = UpdateGenerator::new(self.params.clone(), push.clone(), is_interrupted);
        self.live = Some(Box::new(Live { generator, queue: VecDeque::new() }));
        true
    }

    /// Takes its generator away, with any suspension that waits for that. Returns whether it had one.
    pub(super) fn drop_generator(&mut self) -> bool {
        let had_generator = self.live.take().is_some();
        if had_generator && self.suspension.resume_after == HELD {
            self.suspension.resume_after = Some(0);
        }
        had_generator
    }
}

impl Receiver {
    /// Its generator and queue, unless it has left its session or is about to leave those terms.
    pub(super) fn live_updates(&mut self) -> Option<&mut Live> {
        let is_waiting = self.state == ReceiverState::Connecting && self.params.uri.is_none();
        let flow = self.live_flow().filter(|flow| !is_waiting && flow.finish_at.is_none())?;
        let is_current =
            |live: &&mut Live| std::rc::Rc::ptr_eq(&live.generator.params, &flow.params);
        let has_changes = flow.has_changes();
        flow.live.as_deref_mut().filter(is_current).filter(|_| !has_changes)
    }

    /// Sends an update, if that is what is due.
    pub(in crate::publisher) fn step_live(
        &mut self,
        context: &mut SendContext<'_>,
    ) -> Option<Step> {
        let flow = self.flow.as_deref_mut()?;
        if flow.suspension.resume_after == HELD && (flow.has_changes() || flow.finish_at.is_some())
        {
            flow.suspension.resume_after = Some(0);
        }
        if self.state != ReceiverState::Active || self.left_behind > 0 {
            return None;
        }
        context.wants_snapshot |= flow.tune(self.is_interrupted);
        let live = flow.live.as_deref_mut()?;
        let was_full = !live.has_room();
        let update = live.queue.pop_front()?;
        context.wants_snapshot |= was_full;
        flow.send_update(update, &mut self.counters, context);
        Some(Step::Progressed)
    }

    /// Takes what its generator has made. `limit` is when a suspension that begins now is too long.
    pub(super) fn take(
        &mut self,
        id: ReceiverId,
        SampleResult { mut missed, update }: SampleResult,
        session: &mut OpenConnection,
        (now, limit): (Now, Duration),
    ) {
        let Some(flow) = self.flow.as_deref_mut() else { return };
        let Some(live) = flow.live.as_deref_mut() else { return };
        let is_periodic = !live.generator.is_on_change();
        let mut suspend_reason = None;
        match update {
            Some(Ok(update)) => {
                suspend_reason = (missed > 0).then_some(SuspendReason::Period);
                live.queue.push_back(update);
                if flow.suspension.resume_after == HELD {
                    flow.suspension.resume_after = Some(0);
                }
            }
            Some(Err(cause)) => {
                suspend_reason = Some(cause);
                missed += u64::from(is_periodic);
                // Of a graph's points, the old ones are worth least.
                if matches!(cause, SuspendReason::Bandwidth) {
                    missed += live.queue.drain(..).count() as u64;
                }
            }
            None => {}
        }
        self.left_behind += missed;
        self.counters.skipped += missed;
        // RFC 8641 3.11.1: an update that is not made at all calls for a suspension.
        let Some(suspend_reason) = suspend_reason.filter(|_| self.state == ReceiverState::Active)
        else {
            return;
        };
        let message = session.queue(
            id,
            StateNotification(flow.params.clone(), StateChange::Suspended(suspend_reason)),
        );
        let cause = suspend_reason.describe();
        let resume_after = if cause.is_some() { HELD } else { Some(message) };
        flow.suspension = Suspension { limit, resume_after };
        self.last_error = cause.map(|cause| (now.wall, cause.into()));
        self.state.apply(ReceiverEvent::Overflow);
    }
}

impl SuspendReason {
    /// `None` for one that is over once the receiver has caught up.
    pub(super) fn describe(self) -> Option<&'static str> {
        match self {
            Self::Bandwidth | Self::Period => None,
            Self::Resources => Some("the filter takes too many steps (limits.filter-steps)"),
            Self::UpdateSize | Self::SyncSize => Some("an update is over limits.update-bytes"),
        }
    }
}
