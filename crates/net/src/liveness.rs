//! Tells a peer that has stopped reading from one that has gone.
//!
//! `TCP_USER_TIMEOUT` ends both alike. That suits a configured receiver, which is dialled again. A
//! dynamic subscription would be lost, so its session stays for as long as the peer's TCP answers.

use std::io;
use std::os::fd::AsFd;
use std::time::Duration;

use anyhow::bail;
use homeward_proto::model::Keepalive;
use homeward_system::sys;
use socket2::SockRef;
use tokio::time::sleep;

use crate::tcp::Socket;

/// The least time between two checks of a socket.
const MIN_WAIT: Duration = Duration::from_secs(1);

/// Runs `session`, and breaks its connection if the peer's TCP stops answering. The session then
/// ends by itself, so that no request of its is cancelled halfway.
pub async fn supervise<T>(
    socket: &Socket,
    keepalive: Keepalive,
    mut session: impl Future<Output = anyhow::Result<T>> + Unpin,
) -> anyhow::Result<T> {
    SockRef::from(socket.stream()).set_tcp_user_timeout(None)?;
    // A kernel without this option probes a closed window as seldom as every two minutes.
    let probe_interval = keepalive.patience() / (keepalive.max_probes + 1);
    let _ = sys::set_tcp_rto_max(socket.stream().as_fd(), probe_interval);
    tokio::select! {
        ending = &mut session => return ending,
        watched = wait_until_unresponsive(socket, keepalive) => watched?,
    }
    socket.sever();
    let _ = session.await;
    bail!("the connection timed out: nothing was answered for {} s", keepalive.patience().as_secs())
}

async fn wait_until_unresponsive(socket: &Socket, keepalive: Keepalive) -> io::Result<()> {
    loop {
        let info = sys::tcp_info(socket.stream().as_fd())?;
        let left = keepalive.patience().saturating_sub(info.silence);
        if left.is_zero() && info.unanswered >= keepalive.max_probes {
            return Ok(());
        }
        sleep(left.max(MIN_WAIT)).await;
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::{TcpListener, TcpStream};

    use super::*;

    const QUICK: Keepalive = Keepalive {
        idle_time: Duration::from_secs(1),
        probe_interval: Duration::from_secs(1),
        max_probes: 2,
    };
    /// More than the kernel holds for a peer that does not read.
    const BYTES: usize = 16 << 20;

    async fn connection(keepalive: Keepalive) -> (Socket, TcpStream) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let peer = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        (Socket::new(listener.accept().await.unwrap().0, keepalive).unwrap(), peer)
    }

    #[tokio::test]
    async fn a_supervised_peer_that_does_not_read_outlasts_one_that_has_more_time() {
        let (kept, mut peer) = connection(QUICK).await;
        let (mut cut, _peer) = connection(Keepalive { max_probes: 4, ..QUICK }).await;
        let bytes = vec![0; BYTES];
        let writing = pin!(async { Ok(kept.clone().write_all(&bytes).await?) });
        let reading = async {
            assert_eq!(cut.write_all(&bytes).await.unwrap_err().kind(), io::ErrorKind::TimedOut);
            peer.read_exact(&mut vec![0; BYTES]).await.map_err(anyhow::Error::from)
        };
        let ((), read) = tokio::try_join!(supervise(&kept, QUICK, writing), reading).unwrap();
        assert_eq!(read, BYTES);
    }
}
