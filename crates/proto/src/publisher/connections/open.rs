//! A connection that is up: its user, its counts of messages, and its queue of state changes.

use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use homeward_yang::time::Now;

use crate::access::{Policy, Rights, User};
use crate::model::Keepalive;
use crate::publisher::backoff::STABLE;
use crate::publisher::ids::ReceiverId;
use crate::publisher::in_flight::InFlight;
use crate::publisher::sink::NotificationSink;
use crate::publisher::state_change::{Exists, StateChange, StateNotification, SuspendReason};
use crate::publisher::virtual_time::VirtualTime;
use crate::record::Sequence;

/// The state of one session, from the moment that it is up until it is lost.
///
/// It counts notification messages from the start of the session: receivers add to `sent`, and the
/// transport reports how many were delivered or acknowledged.
pub(crate) struct OpenConnection {
    user: User,
    rights: Rights,
    /// The virtual time of the flow that was served last.
    clock: VirtualTime,
    /// The uptime at which it came up.
    since: Duration,
    keepalive: Option<Keepalive>,
    sent: u64,
    /// How many messages the peer's TCP has acknowledged.
    delivered: u64,
    /// How many messages `hw:acknowledge` has acknowledged.
    acknowledged: u64,
    /// Set if the peer counts bundles, where the fields above count what is in them.
    bundles: Option<Box<Bundles>>,
    /// The reason to give a receiver that the journal overtakes now.
    suspend_reason: SuspendReason,
    /// Whether any cursor has moved during this session.
    has_progressed: bool,
    /// State change notifications that go out before any further record. A receiver has at most
    /// three here, because it is sent nothing else, and so cannot start again, until they are gone.
    queued: VecDeque<(ReceiverId, StateNotification)>,
    /// How many were taken out of the queue unsent.
    withdrawn: u64,
}

#[derive(Default)]
struct Bundles {
    sent: u64,
    /// Maps a count of bundles to a count of notifications.
    ends: InFlight,
}

impl OpenConnection {
    pub fn new(user: User, rights: Rights, since: Duration) -> Self {
        Self {
            user,
            rights,
            clock: VirtualTime::default(),
            since,
            keepalive: None,
            sent: 0,
            delivered: 0,
            acknowledged: 0,
            bundles: None,
            suspend_reason: SuspendReason::Bandwidth,
            has_progressed: false,
            queued: VecDeque::new(),
            withdrawn: 0,
        }
    }

    pub fn user(&self) -> &User {
        &self.user
    }

    pub fn rights(&self) -> &Rights {
        &self.rights
    }

    pub(super) fn apply_policy(&mut self, policy: &Rc<Policy>) {
        self.rights = policy.rights(&self.user);
    }

    pub fn clock(&self) -> VirtualTime {
        self.clock
    }

    pub fn set_clock(&mut self, clock: VirtualTime) {
        self.clock = clock;
    }

    /// Returns whether that is a change.
    pub(super) fn set_keepalive(&mut self, keepalive: Keepalive) -> bool {
        self.keepalive.replace(keepalive) != Some(keepalive)
    }

    pub fn suspend_reason(&self) -> SuspendReason {
        self.suspend_reason
    }

    pub fn set_signing(&mut self, is_busy: bool) {
        self.suspend_reason =
            if is_busy { SuspendReason::Resources } else { SuspendReason::Bandwidth };
    }

    pub fn note_progress(&mut self) {
        self.has_progressed = true;
    }

    /// Whether the session has moved a cursor or lasted a while, either of which ends a backoff.
    pub(super) fn has_worked(&self, now: Now) -> bool {
        self.has_progressed || now.uptime >= self.since + STABLE
    }

    /// The number of the last message that was sent.
    pub fn sent(&self) -> u64 {
        self.sent
    }

    pub fn count_sent(&mut self) {
        self.sent += 1;
    }

    /// How many messages count as received, for a receiver that does or does not acknowledge them.
    pub fn confirmed(&self, needs_acknowledgement: bool) -> u64 {
        if needs_acknowledgement { self.acknowledged } else { self.delivered }
    }

    /// Counts what has been sent since the last call as one bundle.
    pub fn end_bundle(&mut self) {
        let bundles = self.bundles.get_or_insert_default();
        bundles.sent += 1;
        bundles.ends.note(bundles.sent, Sequence(self.sent));
    }

    pub fn note_delivered(&mut self, count: u64) {
        self.delivered = self.delivered.max(count);
    }

    /// Takes the peer's count of messages or bundles, and returns how many notifications that is.
    /// If `count` is more than were sent, the error is how many were.
    pub fn acknowledge(&mut self, count: u64) -> Result<u64, u64> {
        let sent = self.bundles.as_ref().map_or(self.sent, |bundles| bundles.sent);
        if count > sent {
            return Err(sent);
        }
        let count = match &mut self.bundles {
            Some(bundles) => bundles.ends.confirm(count).map_or(0, |end| end.0),
            None => count,
        };
        self.acknowledged = self.acknowledged.max(count);
        Ok(count)
    }

    /// Sends a state change notification at once, if the receiver's protocol has one for it.
    pub fn send(
        &mut self,
        notification: &StateNotification,
        sink: &mut dyn NotificationSink,
        exists: Exists<'_>,
    ) {
        if let Some(content) = notification.to_node(exists) {
            self.sent += 1;
            sink.send_state_change(&notification.0, &content);
        }
    }

    /// Drops what is queued for a receiver.
    pub fn withdraw(&mut self, receiver: ReceiverId) {
        // Other receivers wait for numbers that `queue` gave out, so the dropped ones still count.
        let before = self.queued.len();
        self.queued.retain(|(owner, _)| *owner != receiver);
        self.withdrawn += (before - self.queued.len()) as u64;
    }

    /// Whether the peer's TCP has the message for which `queue` returned `number`.
    pub fn has_delivered(&self, number: u64) -> bool {
        self.delivered + self.withdrawn >= number
    }

    /// Queues a state change notification, and returns a number for `has_delivered`.
    pub fn queue(&mut self, receiver: ReceiverId, notification: StateNotification) -> u64 {
        if !notification.has_message() {
            return self.sent + self.withdrawn;
        }
        let last = self.queued.iter().rposition(|(owner, _)| *owner == receiver);
        let index = match (last.map(|index| (index, &mut self.queued[index].1)), notification) {
            // Only the latest of several modifications need be told (RFC 8639 2.5.3).
            (
                Some((index, older @ StateNotification(_, StateChange::Modified { .. }))),
                newer @ StateNotification(_, StateChange::Modified { .. }),
            ) => {
                *older = newer;
                index
            }
            (_, notification) => {
                self.queued.push_back((receiver, notification));
                self.queued.len() - 1
            }
        };
        self.sent + self.withdrawn + index as u64 + 1
    }

    /// Sends what is queued, as far as the sink takes it.
    pub fn send_queued(&mut self, sink: &mut dyn NotificationSink, exists: Exists<'_>) {
        while !sink.is_full()
            && let Some((_, notification)) = self.queued.pop_front()
        {
            self.send(&notification, sink, exists);
        }
    }

    /// Whether the peer's TCP has everything, and nothing is queued.
    pub fn is_drained(&self) -> bool {
        self.queued.is_empty() && self.delivered >= self.sent
    }
}
