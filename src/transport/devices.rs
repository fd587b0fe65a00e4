//! Watching the kernel's network devices and addresses over netlink.
//!
//! A message is only taken as a sign that something changed, and the whole list is then read
//! again. So an overrun of the socket's buffer is one more such sign, and nothing can be missed.

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsRawFd, OwnedFd};

use nix::errno::Errno;
use nix::ifaddrs::getifaddrs;
use nix::libc::{RTMGRP_IPV4_IFADDR, RTMGRP_IPV6_IFADDR, RTMGRP_LINK};
use nix::net::if_::if_nameindex;
use nix::sys::socket::{
    self, AddressFamily, MsgFlags, NetlinkAddr, SockFlag, SockProtocol, SockType,
};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use crate::base::sys;
use crate::publisher::Devices;

pub(crate) struct Watch(AsyncFd<OwnedFd>);

impl Watch {
    /// Open this before the first `snapshot`, so that no change falls between the two.
    pub fn open() -> io::Result<Self> {
        let flags = SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC;
        let netlink = socket::socket(
            AddressFamily::Netlink,
            SockType::Raw,
            flags,
            SockProtocol::NetlinkRoute,
        )?;
        let groups = RTMGRP_LINK | RTMGRP_IPV4_IFADDR | RTMGRP_IPV6_IFADDR;
        socket::bind(netlink.as_raw_fd(), &NetlinkAddr::new(0, groups.cast_unsigned()))?;
        Ok(Self(sys::register(netlink)?))
    }

    /// Resolves once something has changed since the last call.
    pub async fn changed(&self) -> io::Result<()> {
        let discard = |netlink: &OwnedFd| match socket::recv(
            netlink.as_raw_fd(),
            &mut [0; 16],
            MsgFlags::empty(),
        ) {
            Ok(_) | Err(Errno::ENOBUFS) => Ok(()),
            Err(error) => Err(io::Error::from(error)),
        };
        self.0.async_io(Interest::READABLE | Interest::ERROR, discard).await?;
        for _ in 0..4096 {
            if discard(self.0.get_ref()).is_err() {
                break;
            }
        }
        Ok(())
    }
}

/// The devices and addresses as they are now. It blocks.
pub(crate) fn snapshot() -> io::Result<Devices> {
    let mut devices = Devices::default();
    for device in &if_nameindex()? {
        devices.indices.insert(device.name().to_string_lossy().into_owned(), device.index());
    }
    for address in getifaddrs()?.filter_map(|entry| entry.address) {
        devices
            .addresses
            .extend(address.as_sockaddr_in().map(|address| IpAddr::from(address.ip())));
        devices
            .addresses
            .extend(address.as_sockaddr_in6().map(|address| IpAddr::from(address.ip())));
    }
    Ok(devices)
}
