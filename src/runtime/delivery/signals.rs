//! How the runtime tells the task that runs a connection to send, to change settings or to stop.

use std::cell::Cell;
use std::fmt;

use homeward_proto::model::Keepalive;
use tokio::sync::{Notify, SetOnce};

use crate::runtime::sessions::SessionId;

/// Why a session is told to end.
#[derive(Clone, Copy, Debug)]
pub(crate) enum StopReason {
    Killed {
        by: SessionId,
    },
    /// No receiver uses this call-home session any more.
    Unused,
    Shutdown,
}

impl fmt::Display for StopReason {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Killed { by } => write!(out, "killed by session {by}"),
            Self::Unused => out.write_str("no subscription uses the session any more"),
            Self::Shutdown => out.write_str("the agent is stopping"),
        }
    }
}

/// Shared between a connection's task, which awaits these signals, and `Delivery` and `Sessions`,
/// which give them.
#[derive(Default)]
pub(crate) struct ConnectionSignals {
    wake: Notify,
    /// Ends a wait that the receiver has asked for.
    pub cancel_retry_wait: Notify,
    keepalive: Cell<Option<Keepalive>>,
    stop: SetOnce<StopReason>,
}

impl ConnectionSignals {
    pub(super) fn wake(&self) {
        self.wake.notify_one();
    }

    pub(super) fn set_keepalive(&self, keepalive: Keepalive) {
        self.keepalive.set(Some(keepalive));
        self.wake();
    }

    pub(in crate::runtime) fn stop(&self, why: StopReason) {
        let _ = self.stop.set(why);
    }

    /// Resolves when there may be something to send, with new keepalive settings if there are any.
    pub async fn woken(&self) -> Option<Keepalive> {
        self.wake.notified().await;
        self.keepalive.take()
    }

    pub async fn stopped(&self) -> StopReason {
        *self.stop.wait().await
    }

    pub fn stop_reason(&self) -> Option<StopReason> {
        self.stop.get().copied()
    }
}
