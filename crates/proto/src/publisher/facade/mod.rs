//! [`Publisher`], the one type that callers drive. Its methods only coordinate the parts, and are
//! grouped in this directory's files by what the caller is doing.

mod configured;
mod dynamic;
mod push;
mod transport;

use std::rc::Rc;
use std::time::Duration;

use homeward_yang::Node;
use homeward_yang::schema::module::HAS_PUSH;
use homeward_yang::time::Now;

use super::action::{Action, Actions};
use super::connections::Connections;
use super::devices::Devices;
use super::ids::StreamId;
use super::push::{Sampler, YangPush};
use super::receivers::Receivers;
use super::record_filter::RecordFilter;
use super::report::Report;
use super::state_change::Termination;
use super::streams::{StreamInfo, Streams};
use super::subscriptions::{Lifecycle, Subscriptions};
use super::timers::Timers;
use crate::access::Policy;
use crate::limits::Limits;
use crate::model::SubscriptionId;
use crate::record::Extent;

/// The publisher of RFC 8639 and RFC 8641, as a state machine with no I/O and no clock.
///
/// It owns the subscriptions, their receivers and cursors, the connections that those use, and the
/// generators of datastore updates. It holds no event records. It knows only how far each stream's
/// journal reaches, so a connection that does not transmit costs nothing but its cursors.
///
/// To drive it:
///
/// 1. Make it with [`new`](Self::new). Restore each stored subscription with
///    [`configure`](Self::configure) and [`restore_losses`](Self::restore_losses), and then call
///    [`note_restart`](Self::note_restart).
/// 2. Report what happens: an edit with `configure` or [`delete`](Self::delete), new records with
///    [`stream_changed`](Self::stream_changed), a session with [`connected`](Self::connected),
///    [`adopt`](Self::adopt) or [`lost`](Self::lost), an RPC with [`establish`](Self::establish).
/// 3. After any call that takes `&mut self`, call [`poll_action`](Self::poll_action) until it
///    returns `None`, and carry out each [`Action`]. Then call
///    [`handle_timeout`](Self::handle_timeout) at the [`next_deadline`](Self::next_deadline).
/// 4. When a connection has been woken and has room, call [`transmit`](Self::transmit). Report what
///    the peer has received with [`delivered`](Self::delivered) or
///    [`acknowledge`](Self::acknowledge): a cursor passes a sent record only then.
/// 5. From time to time, store what [`take_cursors`](Self::take_cursors) and
///    [`take_losses`](Self::take_losses) return.
/// 6. For datastores, [`next_rounds`](Self::next_rounds) says when a snapshot is due,
///    [`needs_of`](Self::needs_of) what it must hold, and [`sample`](Self::sample) takes it. Append
///    [`take_unwritten`](Self::take_unwritten) to the journal of updates, and then report
///    [`updates_written`](Self::updates_written).
pub struct Publisher {
    streams: Streams,
    subscriptions: Subscriptions,
    receivers: Receivers,
    connections: Connections,
    push: YangPush,
    timers: Timers,
    record_filter: RecordFilter,
    actions: Actions,
    policy: Rc<Policy>,
    limits: Limits,
}

impl Publisher {
    /// A publisher with no subscriptions. `seed` decides the jitter of its retries.
    pub fn new(
        streams: Vec<StreamInfo>,
        devices: Devices,
        policy: Rc<Policy>,
        limits: Limits,
        seed: u64,
    ) -> Self {
        Self {
            streams: Streams::new(streams),
            subscriptions: Subscriptions::new(devices),
            receivers: Receivers::default(),
            connections: Connections::new(seed),
            push: YangPush::default(),
            timers: Timers::default(),
            record_filter: RecordFilter::new(policy.schema.clone(), limits.filter_steps),
            actions: Actions::new(),
            policy,
            limits,
        }
    }

    pub fn policy(&self) -> &Rc<Policy> {
        &self.policy
    }

    /// The new rules hold from each receiver's next record on.
    pub fn set_policy(&mut self, policy: Rc<Policy>) {
        self.connections.apply_policy(&policy, &mut self.actions);
        self.policy = policy;
        if HAS_PUSH {
            self.sampler().review_generators_rights();
        }
    }

    /// Frees the caches of parsed records and block indices, which only speed up a burst of
    /// records.
    pub fn drop_caches(&mut self) {
        self.record_filter.clear();
    }

    /// A journal has taken records, or dropped old ones.
    pub fn stream_changed(&mut self, stream: StreamId, extent: Extent, now: Now) {
        // First, so that a record accepted after a `stop-time` falls outside its subscription.
        self.conclude_due(now);
        let has_dropped_records = self.streams.set_extent(stream, extent);
        if has_dropped_records {
            let limit = now.uptime + self.limits.suspension();
            if self.receivers.suspend_overtaken(stream, extent.oldest, limit, &mut self.connections)
            {
                self.timers.check_suspensions_now(now);
            }
        }
        self.connections.wake_all(&mut self.actions);
    }

    /// The uptime at which `handle_timeout` is due.
    pub fn next_deadline(&self, now: Now) -> Option<Duration> {
        self.timers.next_deadline(self.subscriptions.next_stop_time(), now)
    }

    /// Acts on every deadline that has passed. Calling it early does no harm.
    pub fn handle_timeout(&mut self, now: Now) {
        self.conclude_due(now);
        if self.timers.pop_suspension_check(now) {
            let expired = self.receivers.end_long_suspensions(
                now,
                &self.streams,
                &mut self.connections,
                &mut self.timers,
                &mut self.actions,
            );
            for id in expired {
                self.lifecycle().terminate(id, Termination::SuspensionTimeout);
            }
        }
        while let Some(connection) = self.timers.pop_expired_connection(now) {
            self.connection_timed_out(connection);
        }
    }

    /// The next thing that the caller must do.
    pub fn poll_action(&mut self, now: Now) -> Option<Action> {
        while let Some(connection) = self.connections.pop_changed() {
            self.review_connection(connection, now);
        }
        self.actions.pop_front()
    }

    /// The `configured` children of `/subscriptions` with their state, and the dynamic
    /// subscriptions.
    pub fn report(&self, configured: &[Rc<Node>], now: Now) -> Node {
        let Self { subscriptions, receivers, connections, streams, timers, .. } = self;
        Report { subscriptions, receivers, connections, streams, timers, now }.to_node(configured)
    }

    /// Concludes each subscription whose `stop-time` has come.
    fn conclude_due(&mut self, now: Now) {
        while let Some(id) = self.lifecycle().conclude_next(now) {
            self.review_journalling(id, false);
        }
    }

    fn review_journalling(&mut self, id: SubscriptionId, has_new_receivers: bool) {
        if HAS_PUSH {
            self.sampler().review_journalling(id, has_new_receivers);
        }
    }

    fn lifecycle(&mut self) -> Lifecycle<'_> {
        let Self {
            subscriptions, receivers, connections, timers, actions, streams, limits, ..
        } = self;
        Lifecycle { subscriptions, receivers, connections, timers, actions, streams, limits }
    }

    fn sampler(&mut self) -> Sampler<'_> {
        Sampler {
            push: &mut self.push,
            receivers: &mut self.receivers,
            connections: &mut self.connections,
            timers: &mut self.timers,
            actions: &mut self.actions,
            subscriptions: &self.subscriptions,
            streams: &self.streams,
            schema: &self.policy.schema,
            limits: &self.limits,
        }
    }

    #[cfg(all(test, feature = "yang-push"))]
    pub(super) fn limits_mut(&mut self) -> &mut Limits {
        &mut self.limits
    }
}
