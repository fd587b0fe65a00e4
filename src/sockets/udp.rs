//! A UDP socket that is connected to one receiver, so that ICMP's errors come back to it.

use std::io;
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::time::Duration;

use anyhow::Context;
use homeward_proto::model::Destination;
use homeward_system::sys;
use nix::libc;
use nix::sys::socket::{setsockopt, sockopt};
use socket2::Type;
use tokio::io::Interest;
use tokio::net::UdpSocket;
use tokio::time::{Instant, sleep, timeout_at};

use super::origin;

/// The longest UDP payload that IPv4 can carry, which is a little less than IPv6 can.
pub(crate) const MAX_DATAGRAM: usize = 65_507;

/// How often, and how many times, a datagram is offered again to a device whose queue is full.
const QUEUE_WAIT: Duration = Duration::from_millis(10);
const MAX_QUEUE_WAITS: usize = 500;

/// Owns a connected UDP socket. ICMP errors are reported by `send`, `check` and `error`.
pub(crate) struct Socket {
    datagrams: UdpSocket,
    is_ipv4: bool,
    /// The peer is this host, whose ICMP errors come at once and are not rate-limited.
    pub is_local: bool,
}

impl Socket {
    pub async fn open(destination: &Destination, address: SocketAddr) -> anyhow::Result<Self> {
        let connect = async {
            let socket = origin::socket(destination, address, Type::DGRAM).await?;
            // Without this, Linux keeps "host unreachable" and "network unreachable" to itself.
            match address {
                SocketAddr::V4(_) => setsockopt(&socket, sockopt::Ipv4RecvErr, &true)?,
                SocketAddr::V6(_) => setsockopt(&socket, sockopt::Ipv6RecvErr, &true)?,
            }
            socket.connect(&address.into())?;
            let datagrams = UdpSocket::from_std(socket.into())?;
            let is_local =
                address.ip().is_loopback() || datagrams.local_addr()?.ip() == address.ip();
            anyhow::Ok(Self { datagrams, is_ipv4: address.is_ipv4(), is_local })
        };
        connect.await.with_context(|| format!("cannot connect to {address}"))
    }

    /// Sends a datagram. It also fails if an earlier datagram has drawn an ICMP error.
    pub async fn send(&self, datagram: &[u8]) -> io::Result<()> {
        for _ in 0..MAX_QUEUE_WAITS {
            match self.datagrams.send(datagram).await {
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => {
                    sleep(QUEUE_WAIT).await
                }
                result => return result.map(drop),
            }
        }
        Err(io::Error::from_raw_os_error(libc::ENOBUFS))
    }

    /// Fails if an ICMP error has arrived.
    pub fn check(&self) -> io::Result<()> {
        self.datagrams.take_error()?.map_or(Ok(()), Err)
    }

    /// Resolves with the next ICMP error.
    pub async fn error(&self) -> io::Error {
        let take = || self.datagrams.take_error()?.ok_or(io::ErrorKind::WouldBlock.into());
        match self.datagrams.async_io(Interest::ERROR, take).await {
            Ok(error) | Err(error) => error,
        }
    }

    /// Waits until `deadline`, and fails as soon as an ICMP error arrives.
    pub async fn listen_until(&self, deadline: Instant) -> io::Result<()> {
        timeout_at(deadline, self.error()).await.map_or_else(|_| self.check(), Err)
    }

    /// The longest datagram that IP would not fragment.
    pub fn room(&self) -> io::Result<usize> {
        let mtu = sys::path_mtu(self.datagrams.as_fd(), self.is_ipv4)?;
        Ok(mtu.saturating_sub(if self.is_ipv4 { 28 } else { 48 }).min(MAX_DATAGRAM))
    }
}
