//! The management sessions that exist, and their locks.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::rc::Rc;
use std::{fmt, io};

use homeward_net::AuthenticatedStream;
use homeward_proto::access::User;
use homeward_proto::config::Target;
use homeward_proto::model::{Dscp, Transport};
use homeward_proto::publisher::ConnectionId;
use homeward_system::clock;
use homeward_yang::schema::module::NETCONF;
use homeward_yang::time::Timestamp;
use homeward_yang::{Error, ErrorTag, Node};

use super::monitoring::{Counter, Counters};
use super::{Control, Engine, Stop};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SessionId(pub u32);

impl fmt::Display for SessionId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

/// Who is at the other end of a connection.
pub(crate) struct ClientInfo {
    pub user: User,
    /// `None` on the local socket.
    pub transport: Option<Transport>,
    pub host: Option<IpAddr>,
    pub dscp_policy: DscpPolicy,
}

impl ClientInfo {
    pub fn of(connection: &AuthenticatedStream) -> Self {
        let dscp_policy = match (connection.dscp, connection.tcp.clone()) {
            (None, Some(socket)) => DscpPolicy::Free(Box::new(move |dscp| socket.mark(dscp))),
            (fixed, _) => DscpPolicy::Fixed(fixed.unwrap_or_default()),
        };
        let user = connection.user.clone();
        Self { user, transport: connection.protocol, host: connection.host, dscp_policy }
    }
}

pub(crate) enum DscpPolicy {
    /// The agent dialled with this DSCP; or there is no IP header to mark.
    Fixed(Dscp),
    /// A subscriber may choose, and this marks the connection.
    Free(Box<dyn Fn(Dscp) -> io::Result<()>>),
}

/// RFC 6470's reasons for the end of a session.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum TerminationReason {
    Closed,
    Killed(SessionId),
    Dropped,
    Timeout,
    BadHello,
    Other,
}

pub(crate) struct Session {
    pub id: SessionId,
    pub client: ClientInfo,
    pub control: Rc<Control>,
    /// What it will be said to have ended of.
    pub termination_reason: Cell<TerminationReason>,
    /// Its start has been put into the stream, so its end will be.
    pub(super) announced: Cell<bool>,
    pub(super) login: Timestamp,
    pub(super) counters: Counters,
    /// Set from the start if the publisher dialled, and else by the first subscription.
    pub(super) connection_id: Cell<Option<ConnectionId>>,
    pub(super) called_home: bool,
    pub(super) dscp: Cell<Dscp>,
}

impl Session {
    pub fn connection_id(&self) -> Option<ConnectionId> {
        self.connection_id.get()
    }
}

#[derive(Clone, Copy)]
pub(super) struct Lock {
    pub holder: SessionId,
    pub since: Timestamp,
}

#[derive(Default)]
pub(super) struct Sessions {
    last_id: SessionId,
    pub open: BTreeMap<SessionId, Rc<Session>>,
    /// By `Target`.
    pub locks: [Option<Lock>; 2],
}

impl Sessions {
    /// Whether the session may change `target` now. It may have been killed while it waited.
    pub fn check_writable(&self, session: &Session, target: Target) -> Result<(), Error> {
        match self.locks[target as usize] {
            _ if matches!(session.control.stop_reason(), Some(Stop::Killed { .. })) => {
                Err(Error::protocol(ErrorTag::OperationFailed, "this session has been killed"))
            }
            Some(Lock { holder, .. }) if holder != session.id => {
                let message = format!("{} is locked by session {holder}", target.name());
                Err(Error::protocol(ErrorTag::InUse, message))
            }
            _ => Ok(()),
        }
    }
}

/// A session's place in the table. Dropping it ends the session.
pub(crate) struct Registration<'a> {
    engine: &'a Engine,
    pub session: Rc<Session>,
}

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        let Self { engine, session } = self;
        engine.release(session);
        engine.sessions.borrow_mut().open.remove(&session.id);
        if let Some(connection_id) = session.connection_id.take().filter(|_| !session.called_home) {
            engine.lost(connection_id, "the session has ended");
        }
        match session.termination_reason.get() {
            TerminationReason::BadHello => engine.statistics.add(Counter::InBadHellos, 1),
            TerminationReason::Dropped | TerminationReason::Timeout => {
                engine.statistics.add(Counter::DroppedSessions, 1)
            }
            TerminationReason::Closed | TerminationReason::Killed(_) | TerminationReason::Other => {
            }
        }
        engine.announce_end(session);
        engine.pushing.mark_dirty();
    }
}

impl Engine {
    /// Whether the connection is still dialled, up, or waiting to be dialled again.
    pub fn has_connection(&self, connection_id: ConnectionId) -> bool {
        self.publisher.borrow().has_connection(connection_id)
    }

    /// `connection_id` is the one that the publisher dialled, if it did.
    pub fn register(
        &self,
        client: ClientInfo,
        control: Rc<Control>,
        connection_id: Option<ConnectionId>,
    ) -> Registration<'_> {
        let sessions = &mut *self.sessions.borrow_mut();
        let id = loop {
            sessions.last_id.0 = sessions.last_id.0.checked_add(1).unwrap_or(1);
            if !sessions.open.contains_key(&sessions.last_id) {
                break sessions.last_id;
            }
        };
        let dscp =
            if let DscpPolicy::Fixed(dscp) = client.dscp_policy { dscp } else { Dscp::default() };
        let session = Rc::new(Session {
            id,
            client,
            control,
            termination_reason: TerminationReason::Dropped.into(),
            announced: false.into(),
            login: clock::wall(),
            counters: Counters::default(),
            connection_id: connection_id.into(),
            called_home: connection_id.is_some(),
            dscp: dscp.into(),
        });
        sessions.open.insert(id, session.clone());
        self.statistics.add(Counter::InSessions, 1);
        self.pushing.mark_dirty();
        Registration { engine: self, session }
    }

    /// RFC 6241 7.5. It waits for an edit that is under way.
    pub async fn lock(&self, session: &Session, target: Target) -> Result<(), Error> {
        let _order = self.store.lock().await;
        let sessions = &mut *self.sessions.borrow_mut();
        if let Some(lock) = sessions.locks[target as usize] {
            return Err(locked_by(lock.holder, target));
        }
        if target == Target::Candidate && self.datastore().has_uncommitted_changes() {
            let message = "the candidate has changes; commit or discard them first";
            return Err(Error::protocol(ErrorTag::LockDenied, message).info(Node::leaf(
                NETCONF,
                "session-id",
                0,
            )));
        }
        sessions.check_writable(session, target)?;
        sessions.locks[target as usize] = Some(Lock { holder: session.id, since: clock::wall() });
        self.pushing.mark_dirty();
        Ok(())
    }

    /// RFC 6241 7.6 and 8.3.5.2.
    pub fn unlock(&self, session: &Session, target: Target) -> Result<(), Error> {
        let lock = &mut self.sessions.borrow_mut().locks[target as usize];
        match *lock {
            Some(Lock { holder, .. }) if holder != session.id => {
                return Err(locked_by(holder, target));
            }
            Some(_) => *lock = None,
            None => {
                return Err(Error::protocol(
                    ErrorTag::OperationFailed,
                    format!("{} is not locked", target.name()),
                ));
            }
        }
        self.pushing.mark_dirty();
        if target == Target::Candidate {
            self.datastore.borrow_mut().set_candidate(None);
        }
        Ok(())
    }

    /// The session is ending, so its locks and its subscriptions go.
    pub fn release(&self, session: &Session) {
        for target in Target::ALL {
            let _ = self.unlock(session, target);
        }
        if let Some(connection_id) = session.connection_id() {
            self.update(|publisher, _| publisher.cancel_all(connection_id));
        }
    }

    /// RFC 6241 7.9.
    pub fn kill(&self, victim: SessionId, by: SessionId) -> Result<(), Error> {
        let refusal = |message| Error::protocol(ErrorTag::InvalidValue, message);
        if victim == by {
            return Err(refusal("a session cannot kill itself; use close-session".into()));
        }
        let found = self.sessions.borrow_mut().open.remove(&victim);
        let victim = found.ok_or_else(|| refusal(format!("there is no session {victim}")))?;
        victim.control.stop(Stop::Killed { by });
        self.release(&victim);
        Ok(())
    }
}

fn locked_by(holder: SessionId, target: Target) -> Error {
    Error::protocol(
        ErrorTag::LockDenied,
        format!("{} is locked by session {holder}", target.name()),
    )
    .info(Node::leaf(NETCONF, "session-id", holder))
}
