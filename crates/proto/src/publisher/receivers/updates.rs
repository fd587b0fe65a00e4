//! Sending a receiver the updates of a datastore (RFC 8641): live ones from its own queue,
//! journalled ones cut down to what its user may read, and the full updates that resynchronise it.
//!
//! The filter of a journalled subscription has seen all the data. Where it depends on something
//! that the user may not read, cutting is not enough, because what is left would reveal the hidden
//! part (RFC 8641 3.9). Such a receiver passes over the journal, and gets live updates instead.

use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use homeward_yang::TreeLimits;
use homeward_yang::schema::module::HW;
use homeward_yang::time::Now;

use super::counters::Counters;
use super::flow::{Flow, Step, Suspension};
use super::receiver::Receiver;
use crate::access::Rights;
use crate::publisher::connections::OpenConnection;
use crate::publisher::ids::{ConnectionId, ReceiverId};
use crate::publisher::send_context::SendContext;
use crate::publisher::state_change::{StateChange, StateNotification, SuspendReason};
use crate::publisher::states::{ReceiverEvent, ReceiverState};
use crate::publisher::update::content::{Content, Update, View};
use crate::publisher::update::generator::{SampleResult, UpdateGenerator};
use crate::publisher::update::live::Live;
use crate::publisher::update::replica::{Held, Resync};
use crate::publisher::update::stored::{PARTIAL, readable_content, stored_conditions};
use crate::record::Record;

/// A count of messages that no session reaches: the suspension lasts until an update can be made.
const UNTIL_NEXT_UPDATE: Option<u64> = Some(u64::MAX);

impl Receiver {
    /// The agent has restarted, so the receiver may have had updates from an earlier run.
    pub fn note_restart(&mut self) {
        self.is_interrupted = true;
    }

    pub fn has_generator(&self) -> bool {
        self.flow.as_ref().is_some_and(|flow| flow.live.is_some())
    }

    /// Has its own generator on this connection, if it has one, make a full update.
    pub fn resync_live(&mut self, connection: ConnectionId) {
        if let Some(live) = self.flow_on(connection).and_then(|flow| flow.live.as_mut()) {
            live.generator.resync();
        }
    }

    /// Its generator and queue, unless it has left its session or its parameters are about to
    /// change.
    pub fn live_updates(&mut self) -> Option<&mut Live> {
        let is_waiting = self.state == ReceiverState::Connecting && self.params.uri.is_none();
        let flow = self.current_flow().filter(|flow| !is_waiting && flow.finish_at.is_none())?;
        let is_current = |live: &&mut Live| Rc::ptr_eq(&live.generator.params, &flow.params);
        let has_changes = flow.has_changes();
        flow.live.as_deref_mut().filter(is_current).filter(|_| !has_changes)
    }

    /// Queues what its generator has made, or suspends it if updates were missed. `limit` is when a
    /// suspension that starts now has lasted too long.
    pub fn accept_sample(
        &mut self,
        id: ReceiverId,
        SampleResult { mut missed, update }: SampleResult,
        open: &mut OpenConnection,
        limit: Duration,
        now: Now,
    ) {
        let Some(flow) = self.flow.as_deref_mut() else { return };
        let Some(live) = flow.live.as_deref_mut() else { return };
        let is_periodic = !live.generator.is_on_change();
        let mut suspend_reason = None;
        match update {
            Some(Ok(update)) => {
                suspend_reason = (missed > 0).then_some(SuspendReason::Period);
                live.queue.push_back(update);
                if flow.suspension.resume_after == UNTIL_NEXT_UPDATE {
                    flow.suspension.resume_after = Some(0);
                }
            }
            Some(Err(cause)) => {
                suspend_reason = Some(cause);
                missed += u64::from(is_periodic);
                // The oldest samples are worth least, so they make way for new ones.
                if matches!(cause, SuspendReason::Bandwidth) {
                    missed += live.queue.drain(..).count() as u64;
                }
            }
            None => {}
        }
        self.counters.left_behind += missed;
        self.counters.skipped += missed;
        // RFC 8641 3.11.1: an update that is not made at all calls for a suspension.
        let Some(suspend_reason) = suspend_reason.filter(|_| self.state == ReceiverState::Active)
        else {
            return;
        };
        let message = open.queue(
            id,
            StateNotification(flow.params.clone(), StateChange::Suspended(suspend_reason)),
        );
        let cause = suspend_reason.describe();
        let resume_after = if cause.is_some() { UNTIL_NEXT_UPDATE } else { Some(message) };
        flow.suspension = Suspension { limit, resume_after };
        self.last_error = cause.map(|cause| (now.wall, cause.into()));
        self.state.apply(ReceiverEvent::Overflow);
    }

    /// Sends the next live update, if that is what is due.
    pub(super) fn step_live(&mut self, context: &mut SendContext<'_>) -> Option<Step> {
        let flow = self.flow.as_deref_mut()?;
        if flow.suspension.resume_after == UNTIL_NEXT_UPDATE
            && (flow.has_changes() || flow.finish_at.is_some())
        {
            flow.suspension.resume_after = Some(0);
        }
        if self.state != ReceiverState::Active || self.counters.left_behind > 0 {
            return None;
        }
        context.wants_snapshot |= flow.ensure_generator(self.is_interrupted);
        let live = flow.live.as_deref_mut()?;
        let was_full = !live.has_room();
        let update = live.queue.pop_front()?;
        context.wants_snapshot |= was_full;
        flow.send_update(update, &mut self.counters, context);
        Some(Step::Progressed)
    }

    /// Sends what the receiver of a journalled subscription is due that is not in the journal.
    pub(super) fn step_journalled(&mut self, context: &mut SendContext<'_>) -> Option<Step> {
        let flow = self.flow.as_deref_mut()?;
        if flow.params.push().is_none() || flow.params.is_live() {
            return None;
        }
        let replica = context.replica.as_deref_mut()?;
        if !flow.depends_on_hidden_data(context.connection.rights()) {
            if flow.drop_generator() {
                context.wants_resync = replica.resync.is_none();
                self.last_error = None;
            }
            return self.step_resync(context);
        }
        let is_owed_resync = replica.resync.take().is_some();
        match &mut flow.live {
            Some(live) if is_owed_resync => {
                live.generator.resync();
                context.wants_snapshot = true;
            }
            Some(_) => {}
            None if self.state == ReceiverState::Active && flow.next >= context.extent.head => {
                context.wants_snapshot |= flow.ensure_generator(true);
                let cause = "the filter depends on data that the user may not read, \
                             so the receiver gets live updates instead of the journal's";
                self.last_error = Some((context.now.wall, cause.into()));
            }
            None => return None,
        }
        self.step_live(context)
    }

    /// Sends the full update that it is owed, if that is due. If not, stops the flow where it is
    /// due.
    fn step_resync(&mut self, context: &mut SendContext<'_>) -> Option<Step> {
        let flow = self.flow.as_deref_mut()?;
        let resync = &mut context.replica.as_deref_mut()?.resync;
        let Some(Resync::Held(Held { due: Some(due), .. })) = *resync else { return None };
        if due < flow.next {
            // The journal has dropped that place before the receiver got there.
            *resync = None;
            context.wants_resync = true;
            return None;
        }
        let has_gap = flow.skipped > 0 || self.counters.left_behind > 0;
        if flow.next < due || has_gap || self.state != ReceiverState::Active {
            context.until = Some(context.until.map_or(due, |until| until.min(due)));
            return None;
        }
        let Some(Resync::Held(held)) = resync.take() else { return None };
        let full = held.root.map(|root| {
            let view = View::new(context.connection.rights().readable(&root).children);
            let encoding = context.sink.encoding(&flow.params);
            let update =
                Update::full(view.into(), encoding, context.record_filter.schema(), held.time);
            Update { is_incomplete: held.is_partial, ..update }
        });
        let update = match full {
            Some(full) if full.bytes <= context.limits.update_bytes => full,
            Some(_) => {
                let cause = "the full update that it is owed is over limits.update-bytes";
                self.last_error = Some((context.now.wall, cause.into()));
                Update::incomplete_patch(held.time)
            }
            None => Update::incomplete_patch(held.time),
        };
        flow.send_update(update, &mut self.counters, context);
        Some(Step::Progressed)
    }
}

impl Flow {
    /// Gives it a generator for its current parameters. Returns whether that has changed anything.
    pub(super) fn ensure_generator(&mut self, is_interrupted: bool) -> bool {
        let Some(push) = self.params.push() else { return false };
        let is_interrupted = match &mut self.live {
            Some(live) if Rc::ptr_eq(&live.generator.params, &self.params) => {
                return false;
            }
            Some(live) => match live.generator.update_params(&self.params, push) {
                true => return true,
                false => !live.queue.is_empty() || live.generator.has_unreported(),
            },
            None => is_interrupted,
        };
        let generator = UpdateGenerator::new(self.params.clone(), push.clone(), is_interrupted);
        self.live = Some(Box::new(Live { generator, queue: VecDeque::new() }));
        true
    }

    /// Takes its generator away, with any suspension that waits for that. Returns whether it had
    /// one.
    fn drop_generator(&mut self) -> bool {
        let had_generator = self.live.take().is_some();
        if had_generator && self.suspension.resume_after == UNTIL_NEXT_UPDATE {
            self.suspension.resume_after = Some(0);
        }
        had_generator
    }

    /// The update's name and text for this session, unless nothing is to be sent for it.
    fn prepare(
        &mut self,
        update: Update,
        context: &mut SendContext<'_>,
    ) -> Option<(&'static str, String)> {
        let schema = context.record_filter.schema();
        let replica = context.replica.as_deref_mut()?;
        let update = replica.screen(update, &self.params, context.connection.rights(), schema)?;
        let encoding = context.sink.encoding(&self.params);
        Some((update.name(), update.encode(self.params.id, &mut self.patches, encoding, schema)))
    }

    /// Sends an update that is in no journal, unless the access rules have left nothing of it.
    fn send_update(
        &mut self,
        update: Update,
        counters: &mut Counters,
        context: &mut SendContext<'_>,
    ) {
        let time = update.time;
        if let Some((name, content)) = self.prepare(update, context) {
            context.send_update(&self.params, name, time, &content);
            counters.sent += 1;
        } else {
            counters.withheld += 1;
        }
    }

    /// Sends a record of the journal of updates, if it is this subscription's and the user may read
    /// any of it.
    pub(super) fn offer_update(
        &mut self,
        record: &Record<'_>,
        counters: &mut Counters,
        context: &mut SendContext<'_>,
    ) -> bool {
        let body = record.event.body;
        let inside = memchr::memchr(b'>', body).map_or(body, |at| &body[at + 1..]);
        context.work += 1;
        let is_own = inside.starts_with(format!("<id>{}</id>", self.params.id).as_bytes());
        if !is_own || self.live.is_some() {
            return false;
        }
        context.work = context.work.saturating_add(body.len() as u32 / 4);
        let update = self.read_update(record, context);
        if update.as_ref().is_some_and(|update| is_superseded(update, record, context)) {
            return false;
        }
        let Some((_, content)) = update.and_then(|update| self.prepare(update, context)) else {
            counters.withhold(record.sequence);
            return false;
        };
        context.send_as(&self.params, record, content.as_bytes());
        true
    }

    /// What the user may be told of a stored update.
    fn read_update(&self, record: &Record<'_>, context: &SendContext<'_>) -> Option<Update> {
        let schema = context.record_filter.schema();
        let rights = context.connection.rights();
        let stored = homeward_yang::parse(record.event.body, TreeLimits::WIDEST).ok()?;
        let reveals_hidden_data = self.depends_on_hidden_data(rights)
            || rights.may_hide(&stored_conditions(&stored, schema));
        let (content, is_incomplete) = match self.params.push()?.is_on_change() {
            // Even the time of a change would reveal something.
            true if reveals_hidden_data => return None,
            false if reveals_hidden_data => (Content::Full(View::new(Vec::new()).into()), true),
            _ => readable_content(&stored, rights, schema)?,
        };
        let is_incomplete = is_incomplete || stored.child(HW, PARTIAL).is_some();
        let time = record.event.time;
        Some(Update { time, content, is_incomplete, bytes: 0 })
    }

    fn depends_on_hidden_data(&self, rights: &Rights) -> bool {
        self.params
            .filter
            .as_ref()
            .is_some_and(|filter| rights.may_hide(&filter.reach().conditions))
    }
}

/// An empty patch stands in for a full update, and is of no use if that is about to follow.
fn is_superseded(update: &Update, record: &Record<'_>, context: &SendContext<'_>) -> bool {
    let resync = context.replica.as_ref().and_then(|replica| replica.resync.as_ref());
    matches!(&update.content, Content::Patch(edits) if edits.is_empty())
        && resync.is_some_and(|resync| resync.follows(record.sequence))
}
