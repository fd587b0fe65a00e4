//! The management sessions that exist, and their locks.

mod counters;
mod id;
mod monitoring;
mod session;

use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;

use homeward_proto::config::Target;
use homeward_proto::publisher::ConnectionId;
use homeward_system::clock;
use homeward_yang::schema::module::NETCONF;
use homeward_yang::time::Timestamp;
use homeward_yang::{Error, ErrorTag, Node};

use super::announcements::Announcements;
use super::datastores::Datastores;
use super::delivery::{ConnectionSignals, Delivery, StopReason};
use super::sample_schedule::{SampleSchedule, Watched};
pub(crate) use counters::Counter;
use counters::Counters;
pub(crate) use id::SessionId;
pub(crate) use session::{ClientInfo, DscpPolicy, Session, TerminationReason};

#[derive(Clone, Copy)]
struct Lock {
    holder: SessionId,
    since: Timestamp,
}

/// Owns the table of open sessions, the datastores' locks, and the server's statistics.
///
/// A protocol's task calls `register`, and keeps the [`Registration`] while its session lasts.
pub(crate) struct Sessions {
    last_id: Cell<SessionId>,
    open: Watched<BTreeMap<SessionId, Rc<Session>>>,
    /// Indexed by `Target`.
    locks: Watched<[Option<Lock>; 2]>,
    /// Counters are not sent on change, so these are not watched.
    statistics: Counters,
    started: Timestamp,
    datastores: Rc<Datastores>,
    announcements: Rc<Announcements>,
    delivery: Rc<Delivery>,
}

impl Sessions {
    pub(super) fn new(
        started: Timestamp,
        schedule: &Rc<SampleSchedule>,
        datastores: Rc<Datastores>,
        announcements: Rc<Announcements>,
        delivery: Rc<Delivery>,
    ) -> Self {
        Self {
            last_id: Cell::default(),
            open: Watched::new(BTreeMap::new(), schedule.clone()),
            locks: Watched::new([None; 2], schedule.clone()),
            statistics: Counters::default(),
            started,
            datastores,
            announcements,
            delivery,
        }
    }

    /// Opens a session. `connection_id` is the one that the publisher dialled, if it did.
    pub fn register(
        &self,
        client: ClientInfo,
        signals: Rc<ConnectionSignals>,
        connection_id: Option<ConnectionId>,
    ) -> Registration<'_> {
        let session = Rc::new(Session::new(self.next_id(), client, signals, connection_id));
        self.open.borrow_mut().insert(session.id, session.clone());
        self.statistics.add(Counter::InSessions, 1);
        Registration { sessions: self, session }
    }

    fn next_id(&self) -> SessionId {
        loop {
            let id = SessionId(self.last_id.get().0.checked_add(1).unwrap_or(1));
            self.last_id.set(id);
            if !self.is_open(id) {
                return id;
            }
        }
    }

    pub fn count(&self, session: &Session, counter: Counter, count: u32) {
        session.counters.add(counter, count);
        self.statistics.add(counter, count);
    }

    pub(super) fn is_open(&self, id: SessionId) -> bool {
        self.open.borrow().contains_key(&id)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.open.borrow().is_empty()
    }

    pub(super) fn is_locked(&self, target: Target) -> bool {
        self.lock_on(target).is_some()
    }

    fn lock_on(&self, target: Target) -> Option<Lock> {
        self.locks.borrow()[target as usize]
    }

    /// Whether the session may change `target` now. It may have been killed while it waited.
    pub(super) fn check_writable(&self, session: &Session, target: Target) -> Result<(), Error> {
        match self.lock_on(target) {
            _ if matches!(session.signals.stop_reason(), Some(StopReason::Killed { .. })) => {
                Err(Error::protocol(ErrorTag::OperationFailed, "this session has been killed"))
            }
            Some(Lock { holder, .. }) if holder != session.id => {
                let message = format!("{} is locked by session {holder}", target.name());
                Err(Error::protocol(ErrorTag::InUse, message))
            }
            _ => Ok(()),
        }
    }

    /// RFC 6241 7.5. `Configuration::lock` calls this once no edit is under way.
    pub(super) fn lock(&self, session: &Session, target: Target) -> Result<(), Error> {
        if let Some(lock) = self.lock_on(target) {
            return Err(locked_by(lock.holder, target));
        }
        if target == Target::Candidate && self.datastores.read().has_uncommitted_changes() {
            let message = "the candidate has changes; commit or discard them first";
            return Err(Error::protocol(ErrorTag::LockDenied, message).info(Node::leaf(
                NETCONF,
                "session-id",
                0,
            )));
        }
        self.check_writable(session, target)?;
        self.locks.borrow_mut()[target as usize] =
            Some(Lock { holder: session.id, since: clock::wall() });
        Ok(())
    }

    /// RFC 6241 7.6 and 8.3.5.2.
    pub fn unlock(&self, session: &Session, target: Target) -> Result<(), Error> {
        match self.lock_on(target) {
            Some(Lock { holder, .. }) if holder != session.id => {
                return Err(locked_by(holder, target));
            }
            Some(_) => self.locks.borrow_mut()[target as usize] = None,
            None => {
                return Err(Error::protocol(
                    ErrorTag::OperationFailed,
                    format!("{} is not locked", target.name()),
                ));
            }
        }
        if target == Target::Candidate {
            self.datastores.set_candidate(None);
        }
        Ok(())
    }

    /// Releases the locks and cancels the dynamic subscriptions of a session that is ending.
    pub fn release(&self, session: &Session) {
        for target in Target::ALL {
            let _ = self.unlock(session, target);
        }
        if let Some(connection_id) = session.connection_id() {
            self.delivery.update(|publisher, _| publisher.cancel_all(connection_id));
        }
    }

    /// RFC 6241 7.9.
    pub fn kill(&self, victim: SessionId, by: SessionId) -> Result<(), Error> {
        let refusal = |message| Error::protocol(ErrorTag::InvalidValue, message);
        if victim == by {
            return Err(refusal("a session cannot kill itself; use close-session".into()));
        }
        let found = self.open.borrow_mut().remove(&victim);
        let victim = found.ok_or_else(|| refusal(format!("there is no session {victim}")))?;
        victim.signals.stop(StopReason::Killed { by });
        self.release(&victim);
        Ok(())
    }

    /// Tells every session's task that the agent is shutting down.
    pub(super) fn stop_all(&self) {
        for session in self.open.borrow().values() {
            session.signals.stop(StopReason::Shutdown);
        }
    }

    fn end(&self, session: &Session) {
        self.release(session);
        self.open.borrow_mut().remove(&session.id);
        if let Some(connection_id) = session.connection_id.take().filter(|_| !session.called_home) {
            self.delivery.lost(connection_id, "the session has ended");
        }
        match session.termination_reason.get() {
            TerminationReason::BadHello => self.statistics.add(Counter::InBadHellos, 1),
            TerminationReason::Dropped | TerminationReason::Timeout => {
                self.statistics.add(Counter::DroppedSessions, 1)
            }
            TerminationReason::Closed | TerminationReason::Killed(_) | TerminationReason::Other => {
            }
        }
        self.announcements.session_ended(session);
    }
}

/// A session's place in the table. Dropping it ends the session.
pub(crate) struct Registration<'a> {
    sessions: &'a Sessions,
    pub session: Rc<Session>,
}

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        self.sessions.end(&self.session);
    }
}

fn locked_by(holder: SessionId, target: Target) -> Error {
    Error::protocol(
        ErrorTag::LockDenied,
        format!("{} is locked by session {holder}", target.name()),
    )
    .info(Node::leaf(NETCONF, "session-id", holder))
}
