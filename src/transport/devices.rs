//! Following the kernel's network devices and addresses, for origins and listeners.
//!
//! A netlink message is only taken as a sign that something changed, and the whole list is then
//! read again. So an overrun is one more such sign, and nothing can be missed.

use std::io;
use std::net::IpAddr;
use std::time::Duration;

use nix::ifaddrs::getifaddrs;
use nix::net::if_::if_nameindex;
use tokio::task::spawn_blocking;

use super::netlink::{ADDRESSES, LINKS, Netlink, Reading};
use crate::base::logging::Repeats;
use crate::publisher::Devices;

/// A burst of messages causes a few readings of the list, not one each.
const PAUSE: Duration = Duration::from_millis(20);

pub(crate) struct Watch(Netlink);

impl Watch {
    /// Returns the devices as they are now, too. It blocks.
    pub fn open() -> io::Result<(Self, Devices)> {
        Ok((Self(Netlink::open(LINKS | ADDRESSES)?), snapshot()?))
    }

    /// Calls `changed` with the new list after every change.
    pub async fn follow(self, changed: impl Fn(Devices)) {
        let (mut failures, mut is_current) = (Repeats::default(), true);
        loop {
            match self.next(is_current).await {
                Ok(devices) => {
                    is_current = true;
                    changed(devices);
                    tokio::time::sleep(PAUSE).await;
                }
                Err(error) => {
                    is_current = false;
                    failures.warn("cannot follow the network devices", &error.to_string());
                    tokio::time::sleep(Duration::from_secs(1)).await;
                }
            }
        }
    }

    async fn next(&self, wait: bool) -> io::Result<Devices> {
        if wait {
            self.0.readable().await?;
        }
        let mut buffer = Vec::new();
        while self.0.try_read(&mut buffer)? != Reading::Nothing {
            tokio::task::coop::consume_budget().await;
        }
        spawn_blocking(snapshot).await?
    }
}

fn snapshot() -> io::Result<Devices> {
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
