//! A TCP socket with DSCP marking, keepalives, and a count of the bytes that the peer has received.

use std::io;
use std::net::{IpAddr, Shutdown, SocketAddr};
use std::os::fd::AsFd;
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use homeward_proto::model::{Dscp, Keepalive};
use homeward_system::sys;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

/// Bounds what waits unsent in the kernel, and so how long an RPC reply queues behind a replay.
const MAX_UNSENT: u32 = 128 << 10;

/// A connected socket that counts what is written to it. Clones are the same socket.
///
/// It stays on one thread, but russh takes only what is `Send`, and some boards have no 64-bit
/// atomics: hence the mutex.
#[derive(Clone)]
pub struct Socket(Arc<CountedStream>);

struct CountedStream {
    stream: TcpStream,
    written: Mutex<u64>,
}

impl Socket {
    pub fn new(stream: TcpStream, keepalive: Keepalive) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        SockRef::from(&stream).set_tcp_notsent_lowat(MAX_UNSENT)?;
        let socket = Self(Arc::new(CountedStream { stream, written: Mutex::new(0) }));
        socket.set_keepalive(keepalive)?;
        Ok(socket)
    }

    pub fn set_keepalive(&self, keepalive: Keepalive) -> io::Result<()> {
        let probes = TcpKeepalive::new()
            .with_time(keepalive.idle_time)
            .with_interval(keepalive.probe_interval)
            .with_retries(keepalive.max_probes);
        let socket = SockRef::from(self.stream());
        socket.set_tcp_keepalive(&probes)?;
        // Probes are sent only on an idle connection; this covers one with data outstanding, and
        // one whose peer takes no data. See `liveness` for the peers that may do that.
        socket.set_tcp_user_timeout(Some(keepalive.patience()))
    }

    /// Marks what is sent from now on.
    pub fn mark(&self, dscp: Dscp) -> io::Result<()> {
        mark(&SockRef::from(self.stream()), self.stream().local_addr()?, dscp)
    }

    pub(crate) fn peer(&self) -> Option<IpAddr> {
        self.stream().peer_addr().ok().map(|address| address.ip().to_canonical())
    }

    pub fn written(&self) -> u64 {
        *self.count()
    }

    /// How many of the bytes written the peer's TCP has acknowledged.
    pub fn acknowledged(&self) -> u64 {
        sys::unacknowledged_bytes(self.stream().as_fd())
            .map_or(0, |bytes| self.written().saturating_sub(bytes))
    }

    /// Makes a close discard what is unsent, which could otherwise arrive after a later
    /// session's records.
    pub fn abandon(&self) {
        let _ = SockRef::from(self.stream()).set_linger(Some(Duration::ZERO));
    }

    /// Ends the connection now, whoever else still holds the socket.
    pub fn sever(&self) {
        if self.acknowledged() < self.written() {
            self.abandon();
        }
        let _ = SockRef::from(self.stream()).shutdown(Shutdown::Both);
    }

    fn count(&self) -> MutexGuard<'_, u64> {
        self.0.written.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn stream(&self) -> &TcpStream {
        &self.0.stream
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        loop {
            ready!(self.stream().poll_read_ready(cx))?;
            match self.stream().try_read_buf(buffer) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                result => return Poll::Ready(result.map(drop)),
            }
        }
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[io::IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        pieces: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        loop {
            ready!(self.stream().poll_write_ready(cx))?;
            match self.stream().try_write_vectored(pieces) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                result => {
                    return Poll::Ready(result.inspect(|count| *self.count() += *count as u64));
                }
            }
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(SockRef::from(self.stream()).shutdown(Shutdown::Write))
    }
}

/// Sets the DSCP of a socket. `address` is that of either end, and gives the IP version: IPv4
/// packets follow the IPv4 option even when an IPv6 socket sends them.
pub fn mark(socket: &socket2::Socket, address: SocketAddr, dscp: Dscp) -> io::Result<()> {
    match address.ip().to_canonical() {
        IpAddr::V4(_) => socket.set_tos_v4(dscp.traffic_class()),
        IpAddr::V6(_) => socket.set_tclass_v6(dscp.traffic_class()),
    }
}
