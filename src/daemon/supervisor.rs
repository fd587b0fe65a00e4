//! Telling systemd how the agent is (sd_notify(3)). Without it, each of these does nothing.

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use sd_notify::NotifyState;

pub(super) fn ready() {
    tell(&[NotifyState::Ready]);
}

pub(super) fn reloading() {
    if let Ok(now) = NotifyState::monotonic_usec_now() {
        tell(&[NotifyState::Reloading, now]);
    }
}

pub(super) fn stopping() {
    tell(&[NotifyState::Stopping]);
}

/// A task of the event loop like any other, so that it falls silent if that is stuck.
pub(super) async fn feed_watchdog() {
    let Some(timeout) = sd_notify::watchdog_enabled() else { return };
    loop {
        tell(&[NotifyState::Watchdog]);
        tokio::time::sleep(timeout / 3).await;
    }
}

fn tell(state: &[NotifyState<'_>]) {
    if let Err(error) = send(state) {
        log::warn!("cannot notify the service manager: {error}");
    }
}

/// The crate's own `notify` takes an abstract address, which starts with "@", for a path.
fn send(state: &[NotifyState<'_>]) -> io::Result<()> {
    let Some(name) = std::env::var_os("NOTIFY_SOCKET") else { return Ok(()) };
    let address = match name.as_bytes() {
        [b'@', name @ ..] => SocketAddr::from_abstract_name(name)?,
        _ => SocketAddr::from_pathname(&name)?,
    };
    let lines: String = state.iter().map(|each| format!("{each}\n")).collect();
    UnixDatagram::unbound()?.send_to_addr(lines.as_bytes(), &address).map(drop)
}
