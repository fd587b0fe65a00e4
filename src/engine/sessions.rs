//! The management sessions that exist, the lock on running, and how to reach a session's task.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::fmt;
use std::rc::Rc;

use tokio::sync::{Notify, SetOnce};

use super::Engine;
use crate::datastore::model::Keepalive;
use crate::yang::module::NETCONF;
use crate::yang::{Error, ErrorTag, Node};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SessionId(pub u32);

impl fmt::Display for SessionId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

/// Why a session is told to end.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Stop {
    Killed {
        by: SessionId,
    },
    /// No receiver uses this call-home session any more.
    Unused,
    Shutdown,
}

impl fmt::Display for Stop {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Killed { by } => write!(out, "killed by session {by}"),
            Self::Unused => out.write_str("no subscription uses the session any more"),
            Self::Shutdown => out.write_str("the agent is stopping"),
        }
    }
}

/// The engine's line to the task that runs a connection.
#[derive(Default)]
pub(crate) struct Control {
    wake: Notify,
    keepalive: Cell<Option<Keepalive>>,
    stop: SetOnce<Stop>,
}

impl Control {
    pub(super) fn wake(&self) {
        self.wake.notify_one();
    }

    pub(super) fn retune(&self, keepalive: Keepalive) {
        self.keepalive.set(Some(keepalive));
        self.wake();
    }

    pub(super) fn stop(&self, why: Stop) {
        let _ = self.stop.set(why);
    }

    /// Resolves when there may be something to send, with new keepalive settings if there are any.
    pub async fn woken(&self) -> Option<Keepalive> {
        self.wake.notified().await;
        self.keepalive.take()
    }

    pub async fn stopped(&self) -> Stop {
        *self.stop.wait().await
    }

    pub fn stop_reason(&self) -> Option<Stop> {
        self.stop.get().copied()
    }
}

#[derive(Default)]
pub(super) struct Sessions {
    last_id: SessionId,
    open: BTreeMap<SessionId, Rc<Control>>,
    lock: Option<SessionId>,
}

impl Sessions {
    pub fn controls(&self) -> Vec<Rc<Control>> {
        self.open.values().cloned().collect()
    }

    pub fn is_empty(&self) -> bool {
        self.open.is_empty()
    }

    fn forget(&mut self, id: SessionId) -> Option<Rc<Control>> {
        self.lock.take_if(|holder| *holder == id);
        self.open.remove(&id)
    }

    /// Whether the session may change running now. It may have been killed while it waited.
    pub fn check_writable(&self, id: SessionId) -> Result<(), Error> {
        match self.lock {
            _ if !self.open.contains_key(&id) => {
                Err(Error::protocol(ErrorTag::OperationFailed, "this session has been killed"))
            }
            Some(holder) if holder != id => Err(Error::protocol(
                ErrorTag::InUse,
                format!("running is locked by session {holder}"),
            )),
            _ => Ok(()),
        }
    }
}

/// A session's place in the table. Dropping it releases the session's lock.
pub(crate) struct Registration<'a> {
    engine: &'a Engine,
    pub id: SessionId,
}

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        self.engine.sessions.borrow_mut().forget(self.id);
    }
}

impl Engine {
    pub fn register(&self, control: Rc<Control>) -> Registration<'_> {
        let sessions = &mut *self.sessions.borrow_mut();
        loop {
            sessions.last_id.0 = sessions.last_id.0.checked_add(1).unwrap_or(1);
            if !sessions.open.contains_key(&sessions.last_id) {
                sessions.open.insert(sessions.last_id, control);
                return Registration { engine: self, id: sessions.last_id };
            }
        }
    }

    /// RFC 6241 7.5. It waits for an edit that is under way.
    pub async fn lock(&self, id: SessionId) -> Result<(), Error> {
        let _order = self.store.lock().await;
        let sessions = &mut *self.sessions.borrow_mut();
        if let Some(holder) = sessions.lock {
            return Err(locked_by(holder));
        }
        sessions.check_writable(id)?;
        sessions.lock = Some(id);
        Ok(())
    }

    /// RFC 6241 7.6.
    pub fn unlock(&self, id: SessionId) -> Result<(), Error> {
        let sessions = &mut *self.sessions.borrow_mut();
        match sessions.lock {
            Some(holder) if holder != id => return Err(locked_by(holder)),
            Some(_) => sessions.lock = None,
            None => {
                return Err(Error::protocol(ErrorTag::OperationFailed, "running is not locked"));
            }
        }
        Ok(())
    }

    /// The session is ending.
    pub fn release_lock(&self, id: SessionId) {
        self.sessions.borrow_mut().lock.take_if(|holder| *holder == id);
    }

    /// RFC 6241 7.9.
    pub fn kill(&self, victim: SessionId, by: SessionId) -> Result<(), Error> {
        let refusal = |message| Error::protocol(ErrorTag::InvalidValue, message);
        if victim == by {
            return Err(refusal("a session cannot kill itself; use close-session".into()));
        }
        let control = self.sessions.borrow_mut().forget(victim);
        control
            .ok_or_else(|| refusal(format!("there is no session {victim}")))?
            .stop(Stop::Killed { by });
        Ok(())
    }
}

fn locked_by(holder: SessionId) -> Error {
    Error::protocol(ErrorTag::LockDenied, format!("running is locked by session {holder}"))
        .info(Node::leaf(NETCONF, "session-id", holder))
}
