//! Telling systemd how the agent is (sd_notify(3)). Without `NOTIFY_SOCKET`, nothing is sent.

use std::cell::RefCell;
use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

use heapless::Deque;
use homeward_system::logging::LogThrottle;
use sd_notify::NotifyState;
use tokio::sync::Notify;
use tokio::time::sleep;

const RETRY: Duration = Duration::from_millis(100);

/// The service manager. Its socket can be full, and the event loop must not wait for it, so
/// messages wait here for as long as `keep_informed` is there to send them.
#[derive(Default)]
pub(super) struct Supervisor {
    /// When the queue is full the oldest message is dropped, since the newest has the present
    /// state.
    unsent: RefCell<Deque<String, 8>>,
    blocked: Notify,
    failures: RefCell<LogThrottle>,
}

impl Supervisor {
    pub fn ready(&self) {
        self.tell(&[NotifyState::Ready]);
    }

    pub fn reloading(&self) {
        if let Ok(now) = NotifyState::monotonic_usec_now() {
            self.tell(&[NotifyState::Reloading, now]);
        }
    }

    pub fn stopping(&self) {
        self.tell(&[NotifyState::Stopping]);
    }

    /// Pings the watchdog, and retries unsent messages. This runs on the event loop, so that the
    /// pings stop if the loop is stuck.
    pub async fn keep_informed(&self) {
        tokio::join!(self.ping_watchdog(), self.keep_retrying());
    }

    async fn ping_watchdog(&self) {
        let Some(timeout) = sd_notify::watchdog_enabled() else { return };
        loop {
            // Watchdog pings must not pile up and push out a change of state.
            if self.unsent.borrow().is_empty() {
                self.tell(&[NotifyState::Watchdog]);
            }
            sleep(timeout / 3).await;
        }
    }

    async fn keep_retrying(&self) {
        loop {
            self.blocked.notified().await;
            sleep(RETRY).await;
            self.send_unsent();
        }
    }

    fn tell(&self, state: &[NotifyState<'_>]) {
        let message = state.iter().map(|each| format!("{each}\n")).collect();
        let mut unsent = self.unsent.borrow_mut();
        if unsent.is_full() {
            unsent.pop_front();
        }
        let _ = unsent.push_back(message);
        drop(unsent);
        self.send_unsent();
    }

    fn send_unsent(&self) {
        let mut unsent = self.unsent.borrow_mut();
        while let Some(message) = unsent.front() {
            match send(message) {
                Ok(()) => {}
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    return self.blocked.notify_one();
                }
                Err(error) => {
                    let mut failures = self.failures.borrow_mut();
                    failures.warn("cannot notify the service manager", &error.to_string());
                }
            }
            unsent.pop_front();
        }
    }
}

/// Sends one message without blocking. `sd_notify::notify` is not used because it blocks, and takes
/// an abstract address, which starts with "@", for a path.
fn send(message: &str) -> io::Result<()> {
    let Some(name) = std::env::var_os("NOTIFY_SOCKET") else { return Ok(()) };
    let address = match name.as_bytes() {
        [b'@', name @ ..] => SocketAddr::from_abstract_name(name)?,
        _ => SocketAddr::from_pathname(&name)?,
    };
    let socket = UnixDatagram::unbound()?;
    socket.set_nonblocking(true)?;
    socket.send_to_addr(message.as_bytes(), &address).map(drop)
}
