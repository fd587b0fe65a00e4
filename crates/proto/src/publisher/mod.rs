//! The subscription engine of RFC 8639. It does no I/O and reads no clock.
//!
//! Inputs come with the time. Outputs are pulled: [`Publisher::poll_action`] for what the caller
//! must do, [`Publisher::transmit`] for what a session should send next, and
//! [`Publisher::next_deadline`] for when to call [`Publisher::handle_timeout`]. A session that
//! does not pull costs nothing but its cursors.

pub mod backoff;
mod coalescing;
mod configure;
mod confirmations;
mod connection;
mod connectivity;
mod cursors;
pub mod devices;
mod dynamic;
mod envelope;
mod flow;
mod in_flight;
mod losses;
mod pending;
mod precedence;
mod push;
mod receiver;
mod record_filter;
mod report;
mod schedule;
mod sink;
mod state_change;
mod states;
mod suspension;

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::rc::Rc;
use std::time::Duration;

use homeward_yang::schema::module::HAS_PUSH;
use homeward_yang::time::{Now, Timestamp};

use crate::access::Policy;
use crate::limits::Limits;
use crate::model::Destination;
use crate::model::{self, Keepalive, SubscriptionId, SubscriptionParams, UPDATES};
use crate::record::{Extent, Sequence};
pub use configure::ResetError;
pub use connection::ConnectionId;
use connection::Connections;
pub use cursors::{Cursor, Position};
pub use devices::Devices;
pub use dynamic::SubscribeError;
pub use losses::Losses;
use push::Generators;
pub use push::{Round, Snapshot};
use receiver::{Receiver, ReceiverId};
use record_filter::RecordFilter;
pub use sink::{BlockSource, NotificationSink, Outgoing};
use states::SubscriptionState;

/// How often the wall clock is looked at while a `stop-time` is pending, in case it has stepped.
const CLOCK_CHECK: Duration = Duration::from_secs(1);

/// A stream's index in the list that the publisher was made with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StreamId(pub usize);

#[derive(Debug, PartialEq)]
pub enum Action {
    /// Call home, then report `connected`, and in any case `lost`.
    Dial(ConnectionId, Destination, Keepalive),
    /// The connection's session may have something to transmit.
    Wake(ConnectionId),
    SetKeepalive(ConnectionId, Keepalive),
    /// An operator has reset a receiver, so its session is not to wait any longer.
    CancelRetryWait(ConnectionId),
    /// End the connection's session or attempt. The publisher has forgotten the connection.
    Close(ConnectionId),
    /// Store the subscription's [`Conclusion`].
    Concluded(SubscriptionId),
    /// Ask for [`Publisher::next_rounds`] again.
    Sample,
    /// There is something for [`Publisher::take_unwritten`].
    Journal,
    /// For the log: the subscription has become invalid for this reason, or valid again.
    Evaluated(SubscriptionId, Result<(), String>),
    /// For the log: this receiver will never be sent this many records.
    Skipped(SubscriptionId, String, u64),
    /// For the log: this receiver was away at the `stop-time`, with this many records unsent.
    UndeliveredAtStopTime(SubscriptionId, String, u64),
    /// For the log: the subscription's filter has used up its budget on a record.
    Exhausted(SubscriptionId),
    /// For the log: the subscription has begun to journal empty updates, for this cause.
    UpdateFailed(SubscriptionId, &'static str),
}

/// The `stop-time` that a subscription has reached, and its stream's head at that moment.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Conclusion {
    pub stop_time: Timestamp,
    pub end: Sequence,
}

/// The extent of a receiver's journal. With none, it is always at the end of an empty one.
fn extent_of(streams: &[StreamInfo], stream: Option<StreamId>) -> &Extent {
    stream.map_or(&Extent::NONE, |stream| &streams[stream.0].extent)
}

pub struct StreamInfo {
    pub name: String,
    pub extent: Extent,
    /// Subscribers may ask for what came before them.
    pub replays: bool,
}

struct Subscription {
    config: model::Subscription,
    state: SubscriptionState,
    /// The kernel's index of the origin's device, while valid.
    device_index: Option<u32>,
    /// In the order of `config.receivers`.
    receivers: Vec<ReceiverId>,
}

pub struct Publisher {
    streams: Vec<StreamInfo>,
    devices: Devices,
    subscriptions: BTreeMap<SubscriptionId, Subscription>,
    receivers: BTreeMap<ReceiverId, Receiver>,
    next_receiver: u64,
    connections: Connections,
    /// Those of the valid subscriptions.
    stop_times: BTreeSet<(Timestamp, SubscriptionId)>,
    actions: VecDeque<Action>,
    jitter: fastrand::Rng,
    limits: Limits,
    policy: Rc<Policy>,
    record_filter: RecordFilter,
    generators: Generators,
    /// `enable-notification-envelope`.
    envelope: bool,
    dynamic_count: usize,
    next_dynamic: u32,
    /// No suspension has lasted too long before this uptime.
    next_suspension_limit: Option<Duration>,
}

impl Publisher {
    pub fn new(
        streams: Vec<StreamInfo>,
        devices: Devices,
        policy: Rc<Policy>,
        limits: Limits,
        seed: u64,
    ) -> Self {
        Self {
            streams,
            devices,
            subscriptions: BTreeMap::new(),
            receivers: BTreeMap::new(),
            next_receiver: 0,
            connections: Connections::default(),
            stop_times: BTreeSet::new(),
            actions: VecDeque::new(),
            jitter: fastrand::Rng::with_seed(seed),
            record_filter: RecordFilter::new(policy.schema.clone(), limits.filter_steps),
            generators: Generators::default(),
            limits,
            policy,
            envelope: false,
            dynamic_count: 0,
            next_dynamic: dynamic::FIRST_ID,
            next_suspension_limit: None,
        }
    }

    pub fn policy(&self) -> &Rc<Policy> {
        &self.policy
    }

    /// The new rules hold from each receiver's next record on.
    pub fn set_policy(&mut self, policy: Rc<Policy>) {
        for (id, session) in self.connections.sessions() {
            session.rights = policy.rights(&session.user);
            self.actions.push_back(Action::Wake(id));
        }
        self.policy = policy;
        if HAS_PUSH {
            self.review_generators_rights();
        }
    }

    /// Gives back the memory that only speeds up a run of records.
    pub fn drop_caches(&mut self) {
        self.record_filter.clear();
    }

    /// A journal has taken records, or dropped old ones.
    pub fn stream_changed(&mut self, stream: StreamId, extent: Extent, now: Now) {
        // First, so that a record accepted after a `stop-time` falls outside its subscription.
        self.conclude_due(now);
        let before = std::mem::replace(&mut self.streams[stream.0].extent, extent);
        if extent.oldest > before.oldest {
            let limit = now.uptime + self.limits.suspension();
            let mut any = false;
            for (id, receiver) in
                self.receivers.iter_mut().filter(|(_, each)| each.stream == Some(stream))
            {
                if let Some(session) =
                    receiver.connection.and_then(|connection| self.connections.session(connection))
                {
                    any |= receiver.suspend_if_overtaken(*id, extent.oldest, limit, session);
                }
            }
            if any {
                self.suspension_began(now);
            }
        }
        let up = self.connections.iter().filter(|(_, connection)| connection.is_up());
        self.actions.extend(up.map(|(id, _)| Action::Wake(id)));
    }

    /// The uptime at which `handle_timeout` is due.
    pub fn next_deadline(&self, now: Now) -> Option<Duration> {
        let stop = self
            .stop_times
            .first()
            .map(|(time, _)| now.uptime + time.since(now.wall).min(CLOCK_CHECK));
        stop.into_iter()
            .chain(self.connections.next_deadline())
            .chain(self.next_suspension_limit)
            .min()
    }

    pub fn handle_timeout(&mut self, now: Now) {
        self.conclude_due(now);
        self.end_long_suspensions(now);
        while let Some(connection) = self.connections.pop_expired(now.uptime) {
            self.connection_timed_out(connection);
        }
    }

    pub fn poll_action(&mut self, now: Now) -> Option<Action> {
        while let Some(connection) = self.connections.pop_changed() {
            self.review_connection(connection, now);
        }
        self.actions.pop_front()
    }

    /// Whether every receiver has confirmed all that it was sent.
    pub fn is_settled(&self) -> bool {
        self.receivers
            .values()
            .all(|receiver| !receiver.params.is_configured() || !receiver.has_in_flight())
    }

    pub fn conclusion(&self, id: SubscriptionId) -> Option<Conclusion> {
        self.subscriptions.get(&id)?.state.conclusion()
    }

    /// The journal that a subscription on these terms reads.
    fn stream_of(&self, params: &SubscriptionParams) -> Option<StreamId> {
        self.stream_named(&params.stream)
            .filter(|_| params.push().is_some() || params.stream != UPDATES)
    }

    fn stream_named(&self, name: &str) -> Option<StreamId> {
        self.streams.iter().position(|stream| stream.name == name).map(StreamId)
    }
}
