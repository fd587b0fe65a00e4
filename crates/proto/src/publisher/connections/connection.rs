//! One connection: a call-home session and the attempts to get it, or a session that a subscriber
//! opened.

use homeward_yang::time::Now;

use super::open::OpenConnection;
use crate::model::Destination;
use crate::publisher::ids::ReceiverId;

/// A session, or the attempts to get one. Receivers with equal destinations share it.
///
/// One that the publisher dials goes round its [`Phase`]s until no receiver uses it. One that the
/// peer opened is up from the start, and is removed when it is lost.
pub(crate) struct Connection {
    /// `None` if the peer opened the session.
    pub(super) destination: Option<Destination>,
    pub(super) phase: Phase,
    /// The receivers that use the connection, and those that have left with messages still in
    /// flight.
    pub(super) members: Vec<ReceiverId>,
    /// The failures since the last session that worked.
    pub(super) failures: u32,
}

/// How far a connection has got. While `Waiting`, its timer says when to dial.
pub(crate) enum Phase {
    Waiting,
    Dialling,
    Up(Box<OpenConnection>),
}

/// How a call-home connection was lost.
#[derive(Clone, Copy)]
pub(crate) struct Failure {
    /// A session ended, as opposed to an attempt failing.
    pub was_up: bool,
    /// The failures in a row, this one included.
    pub count: u32,
}

impl Connection {
    pub(super) fn new(destination: Option<Destination>, phase: Phase) -> Self {
        Self { destination, phase, members: Vec::new(), failures: 0 }
    }

    pub fn destination(&self) -> Option<&Destination> {
        self.destination.as_ref()
    }

    pub fn members(&self) -> &[ReceiverId] {
        &self.members
    }

    pub fn retain_members(&mut self, stays: impl FnMut(&ReceiverId) -> bool) {
        self.members.retain(stays);
    }

    pub fn open(&self) -> Option<&OpenConnection> {
        match &self.phase {
            Phase::Up(open) => Some(open),
            Phase::Waiting | Phase::Dialling => None,
        }
    }

    /// Its session and its members, if it is up.
    pub fn open_with_members(&mut self) -> Option<(&mut OpenConnection, &[ReceiverId])> {
        match &mut self.phase {
            Phase::Up(open) => Some((open, &self.members)),
            Phase::Waiting | Phase::Dialling => None,
        }
    }

    pub fn come_up(&mut self, open: OpenConnection) {
        self.phase = Phase::Up(open.into());
    }

    /// Goes back to waiting, and counts the failure.
    pub fn fail(&mut self, now: Now) -> Failure {
        let was_up = self.open().is_some();
        let has_worked = self.open().is_some_and(|open| open.has_worked(now));
        self.failures = if has_worked { 1 } else { self.failures.saturating_add(1) };
        self.phase = Phase::Waiting;
        Failure { was_up, count: self.failures }
    }
}
