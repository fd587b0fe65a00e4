//! A link is one call-home session and the attempts to get it, which receivers with equal
//! destinations share; or a session that a subscriber opened.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use super::Wire;
use super::in_flight::InFlight;
use super::receiver::ReceiverId;
use super::schedule::Share;
use super::state_change::{Exists, News, Notice, Shortage};
use crate::access::{Rights, User};
use crate::model::Destination;
use crate::model::{Dscp, Keepalive, Origin, Peer, Transport};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LinkId(u64);

pub(super) struct Link {
    /// `None` if the peer opened the session.
    pub destination: Option<Destination>,
    pub phase: Phase,
    /// The receivers that use the link, and those that have left with messages still in flight.
    pub members: Vec<ReceiverId>,
    /// Failures since the last session that got somewhere.
    pub failures: u32,
    /// While waiting, when to dial; while up and unused, when to stop waiting for the peer.
    deadline: Option<Duration>,
}

pub(super) enum Phase {
    Waiting,
    Dialling,
    Up(Box<Session>),
}

/// The notification messages of a session are counted from its start.
pub(super) struct Session {
    pub user: User,
    pub rights: Rights,
    /// The virtual time of the flow that was served last.
    pub clock: Share,
    pub since: Duration,
    pub keepalive: Option<Keepalive>,
    pub sent: u64,
    /// By the peer's TCP.
    pub delivered: u64,
    /// By `hw:acknowledge`.
    pub acknowledged: u64,
    /// Set if the peer counts bundles, where the fields above count what is in them.
    pub bundles: Option<Box<Bundles>>,
    /// What a receiver that is overtaken now has been short of.
    pub shortage: Shortage,
    /// A cursor has moved.
    pub progressed: bool,
    /// Notices that go out before any further record. A receiver has at most three here, because
    /// it is sent nothing else, and so cannot start again, until they are gone.
    urgent: VecDeque<(ReceiverId, Notice)>,
    withdrawn: u64,
}

#[derive(Default)]
pub(super) struct Bundles {
    pub sent: u64,
    /// From a count of bundles to a count of notifications.
    pub ends: InFlight,
}

impl Session {
    pub fn new(user: User, rights: Rights, since: Duration) -> Self {
        let urgent = VecDeque::new();
        Self {
            user,
            rights,
            clock: Share::default(),
            since,
            keepalive: None,
            sent: 0,
            delivered: 0,
            acknowledged: 0,
            bundles: None,
            shortage: Shortage::Bandwidth,
            progressed: false,
            urgent,
            withdrawn: 0,
        }
    }

    pub fn send(&mut self, notice: &Notice, wire: &mut dyn Wire, exists: Exists<'_>) {
        if let Some(content) = notice.to_node(exists) {
            self.sent += 1;
            wire.send_state_change(&notice.0, &content);
        }
    }

    /// Drops what is queued for a receiver.
    pub fn withdraw(&mut self, receiver: ReceiverId) {
        // Others wait for the numbers of their messages, which must not outrun what is sent.
        let before = self.urgent.len();
        self.urgent.retain(|(owner, _)| *owner != receiver);
        self.withdrawn += (before - self.urgent.len()) as u64;
    }

    /// Whether the peer's TCP has the message for which `queue` returned `number`.
    pub fn has_delivered(&self, number: u64) -> bool {
        self.delivered + self.withdrawn >= number
    }

    /// Queues a notice, and returns a number for `has_delivered`.
    pub fn queue(&mut self, receiver: ReceiverId, notice: Notice) -> u64 {
        if !notice.is_told() {
            return self.sent + self.withdrawn;
        }
        let last = self.urgent.iter().rposition(|(owner, _)| *owner == receiver);
        let index = match (last.map(|index| (index, &mut self.urgent[index].1)), notice) {
            // Only the latest of several modifications need be told (RFC 8639 2.5.3).
            (
                Some((index, older @ Notice(_, News::Modified { .. }))),
                newer @ Notice(_, News::Modified { .. }),
            ) => {
                *older = newer;
                index
            }
            (_, notice) => {
                self.urgent.push_back((receiver, notice));
                self.urgent.len() - 1
            }
        };
        self.sent + self.withdrawn + index as u64 + 1
    }

    /// Sends what is queued, as far as the wire takes it.
    pub fn send_urgent(&mut self, wire: &mut dyn Wire, exists: Exists<'_>) {
        while !wire.is_full()
            && let Some((_, notice)) = self.urgent.pop_front()
        {
            self.send(&notice, wire, exists);
        }
    }

    pub fn is_drained(&self) -> bool {
        self.urgent.is_empty() && self.delivered >= self.sent
    }
}

impl Link {
    fn new(destination: Option<Destination>, phase: Phase) -> Self {
        Self { destination, phase, members: Vec::new(), failures: 0, deadline: None }
    }

    pub fn is_up(&self) -> bool {
        matches!(self.phase, Phase::Up(_))
    }

    /// It holds a subscription that waits to be fetched.
    pub fn is_parking(&self) -> bool {
        self.destination.is_none() && self.deadline.is_some()
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.deadline
    }
}

/// The links, by id, by destination and by deadline.
#[derive(Default)]
pub(super) struct Links {
    next_id: u64,
    by_id: BTreeMap<LinkId, Link>,
    by_destination: BTreeMap<Destination, LinkId>,
    deadlines: BTreeSet<(Duration, LinkId)>,
    /// Reviewed once after a whole edit, however many of their members it touched.
    changed: BTreeSet<LinkId>,
}

impl Links {
    pub fn get(&self, id: LinkId) -> Option<&Link> {
        self.by_id.get(&id)
    }

    pub fn get_mut(&mut self, id: LinkId) -> Option<&mut Link> {
        self.by_id.get_mut(&id)
    }

    pub fn session(&mut self, id: LinkId) -> Option<&mut Session> {
        match &mut self.get_mut(id)?.phase {
            Phase::Up(session) => Some(session),
            Phase::Waiting | Phase::Dialling => None,
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (LinkId, &Link)> {
        self.by_id.iter().map(|(id, link)| (*id, link))
    }

    /// Makes `receiver` a member of the link to `destination`, which is made if need be.
    pub fn join(&mut self, destination: Destination, receiver: ReceiverId) -> LinkId {
        let id = *self.by_destination.entry(destination.clone()).or_insert_with(|| {
            self.next_id += 1;
            LinkId(self.next_id)
        });
        self.by_id.entry(id).or_insert_with(|| Link::new(Some(destination), Phase::Waiting));
        self.add_member(id, receiver);
        id
    }

    pub fn adopt(&mut self, session: Session) -> LinkId {
        self.next_id += 1;
        self.by_id.insert(LinkId(self.next_id), Link::new(None, Phase::Up(session.into())));
        LinkId(self.next_id)
    }

    pub fn add_member(&mut self, id: LinkId, receiver: ReceiverId) {
        if let Some(link) = self.get_mut(id).filter(|link| !link.members.contains(&receiver)) {
            link.members.push(receiver);
        }
        self.mark_changed(id);
    }

    pub fn sessions(&mut self) -> impl Iterator<Item = (LinkId, &mut Session)> {
        self.by_id.iter_mut().filter_map(|(id, link)| match &mut link.phase {
            Phase::Up(session) => Some((*id, &mut **session)),
            Phase::Waiting | Phase::Dialling => None,
        })
    }

    pub fn remove(&mut self, id: LinkId) {
        self.set_deadline(id, None);
        if let Some(destination) = self.by_id.remove(&id).and_then(|link| link.destination) {
            self.by_destination.remove(&destination);
        }
    }

    /// Ends any backoff: an operator has just asked for this link.
    pub fn hurry(&mut self, id: LinkId) {
        self.set_deadline(id, None);
        self.mark_changed(id);
        if let Some(link) = self.get_mut(id) {
            link.failures = 0;
        }
    }

    pub fn set_deadline(&mut self, id: LinkId, deadline: Option<Duration>) {
        let Some(link) = self.by_id.get_mut(&id) else { return };
        if let Some(old) = std::mem::replace(&mut link.deadline, deadline) {
            self.deadlines.remove(&(old, id));
        }
        self.deadlines.extend(deadline.map(|deadline| (deadline, id)));
    }

    pub fn next_deadline(&self) -> Option<Duration> {
        self.deadlines.first().map(|(deadline, _)| *deadline)
    }

    pub fn pop_expired(&mut self, uptime: Duration) -> Option<LinkId> {
        let (_, id) = *self.deadlines.first().filter(|(deadline, _)| *deadline <= uptime)?;
        self.set_deadline(id, None);
        Some(id)
    }

    pub fn mark_changed(&mut self, id: LinkId) {
        self.changed.insert(id);
    }

    pub fn pop_changed(&mut self) -> Option<LinkId> {
        self.changed.pop_first()
    }
}
