//! What the listeners do alike with their sockets.

use std::io;
use std::time::Duration;

use homeward_proto::model::Keepalive;
use socket2::{SockRef, TcpKeepalive};

/// The pause after a listening socket has failed, so that a lasting error does not spin the CPU.
pub(super) const RETRY_DELAY: Duration = Duration::from_millis(10);

/// Turns Nagle's algorithm off, so that acknowledgements leave at once, and keepalives on, so that
/// a device which has vanished does not count against the limit on sessions for ever.
pub(super) fn set_tcp_options(socket: SockRef<'_>) -> io::Result<()> {
    let Keepalive { idle_time, probe_interval, .. } = Keepalive::default();
    socket.set_tcp_nodelay(true)?;
    socket
        .set_tcp_keepalive(&TcpKeepalive::new().with_time(idle_time).with_interval(probe_interval))
}
