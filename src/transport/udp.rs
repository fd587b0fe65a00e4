//! A UDP socket that is connected to one receiver, so that ICMP's errors come back to it.

use std::io;
use std::os::fd::AsFd;
use std::time::Duration;

use socket2::Type;
use tokio::net::UdpSocket;

use super::origin;
use crate::base::sys;
use crate::publisher::Destination;

/// What IPv4 can carry, which is a little less than IPv6.
pub(crate) const MAX_DATAGRAM: usize = 65_507;

pub(crate) struct Socket {
    pub datagrams: UdpSocket,
    is_ipv4: bool,
}

impl Socket {
    pub async fn open(destination: &Destination, deadline: Duration) -> anyhow::Result<Self> {
        let connect = async |address| {
            let socket = origin::socket(destination, address, Type::DGRAM).await?;
            socket.connect(&address.into())?;
            Ok(Self { datagrams: UdpSocket::from_std(socket.into())?, is_ipv4: address.is_ipv4() })
        };
        origin::first_that_works(destination, deadline, connect).await
    }

    /// The longest datagram that IP would not fragment.
    pub fn room(&self) -> io::Result<usize> {
        let mtu = sys::path_mtu(self.datagrams.as_fd(), self.is_ipv4)?;
        Ok(mtu.saturating_sub(if self.is_ipv4 { 28 } else { 48 }).min(MAX_DATAGRAM))
    }
}
