//! Following the kernel's network devices and addresses, which outgoing sockets and listeners are
//! bound to.
//!
//! A netlink message is only taken as a sign that something changed, and the whole list is then
//! read again. So an overrun is one more such sign, and nothing can be missed.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::IpAddr;
use std::time::Duration;

use homeward_proto::publisher::devices::{Address, AddressStatus, Device, Devices, Role};
use homeward_system::logging::LogThrottle;
use nix::libc;
use tokio::task::spawn_blocking;

use super::dump::dump;
use super::netlink::{
    ADDRESSES, LINK_HEADER, LINKS, LinkState, Netlink, Reading, find_attribute, link_in,
};

/// The length of `struct ifaddrmsg`.
const ADDRESS_HEADER: usize = 8;
/// The pause after each reading of the list, so that a burst of messages causes only a few.
const PAUSE: Duration = Duration::from_millis(20);

/// Owns a netlink socket and the latest list of devices. `follow` drives it, as a task of its own.
pub(crate) struct Watch {
    netlink: Netlink,
    latest: Devices,
}

impl Watch {
    /// Starts watching, and also returns the present devices. The calling thread blocks until the
    /// kernel has listed them.
    pub fn open() -> io::Result<(Self, Devices)> {
        let netlink = Netlink::open(LINKS | ADDRESSES)?;
        let devices = with_second_reading(snapshot()?)?;
        Ok((Self { netlink, latest: devices.clone() }, devices))
    }

    /// Calls `changed` with the new list after every change.
    pub async fn follow(mut self, changed: impl Fn(Devices)) {
        let mut failures = LogThrottle::default();
        let mut is_current = true;
        loop {
            match self.next(is_current).await {
                Ok(devices) => {
                    is_current = true;
                    self.latest.clone_from(&devices);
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
            self.netlink.readable().await?;
        }
        let mut buffer = Vec::new();
        while self.netlink.try_read(&mut buffer)? != Reading::Nothing {
            tokio::task::coop::consume_budget().await;
        }
        let devices = spawn_blocking(snapshot).await??;
        let has_all = self.latest.addresses.is_subset(&devices.addresses)
            && self.latest.by_name.keys().all(|name| devices.by_name.contains_key(name));
        if has_all {
            return Ok(devices);
        }
        spawn_blocking(|| with_second_reading(devices)).await?
    }
}

/// Adds a later reading to `first`. Some kernels leave an entry out of a dump without marking that
/// as interrupted, so a device or an address counts as gone only when two readings lack it. If it
/// went between the two, the kernel's report of that causes another reading.
fn with_second_reading(mut first: Devices) -> io::Result<Devices> {
    let second = snapshot()?;
    first.by_name.extend(second.by_name);
    first.addresses.extend(second.addresses);
    Ok(first)
}

fn snapshot() -> io::Result<Devices> {
    let links = dump(libc::RTM_GETLINK, &[0; LINK_HEADER], |kind, body| {
        device_in(kind, body).map(|(name, device)| (device.index, (name, device)))
    })?;
    let mut addresses = BTreeSet::new();
    // Each family is dumped alone: in a dump of both, Linux forgets that the first was interrupted.
    for family in [libc::AF_INET, libc::AF_INET6] {
        let mut request = [0; ADDRESS_HEADER];
        request[0] = family as u8;
        let found = dump(libc::RTM_GETADDR, &request, |_, body| {
            address_in(body, &links).map(|address| ((address.ip, address.device_index), address))
        })?;
        addresses.extend(found.into_values());
    }
    Ok(Devices { by_name: links.into_values().collect(), addresses })
}

fn device_in(kind: u16, body: &[u8]) -> Option<(String, Device)> {
    let (link, attributes) = link_in(kind, body)?;
    let hardware = u16::from_ne_bytes(*body[2..].first_chunk()?);
    let details = find_attribute(attributes, libc::IFLA_LINKINFO).unwrap_or_default();
    let is_vrf = |attribute| find_attribute(details, attribute) == Some(b"vrf\0");
    let master = find_attribute(attributes, libc::IFLA_MASTER).and_then(<[u8]>::first_chunk);
    let role = match master.map(|index| u32::from_ne_bytes(*index)) {
        _ if is_vrf(libc::IFLA_INFO_KIND) => Role::Vrf,
        _ if hardware == libc::ARPHRD_LOOPBACK => Role::Loopback,
        Some(_) if !is_vrf(libc::IFLA_INFO_SLAVE_KIND) => Role::Port,
        vrf_index => Role::Interface(vrf_index),
    };
    let device = Device {
        index: link.index,
        role,
        is_enabled: link.state != LinkState::Disabled,
        has_carrier: link.state == LinkState::Up,
    };
    Some((link.name, device))
}

/// Parses an address message. An address whose device is not yet in `links` gives `None`; the
/// kernel's report of that device will cause another reading.
fn address_in(body: &[u8], links: &BTreeMap<u32, (String, Device)>) -> Option<Address> {
    let (header, attributes) = body.split_at_checked(ADDRESS_HEADER)?;
    let (_, device) = links.get(&u32::from_ne_bytes(*header.last_chunk()?))?;
    // On a point-to-point link, IFA_ADDRESS is the far end's.
    let octets = find_attribute(attributes, libc::IFA_LOCAL)
        .or_else(|| find_attribute(attributes, libc::IFA_ADDRESS))?;
    let ip = match i32::from(header[0]) {
        libc::AF_INET => IpAddr::from(*octets.first_chunk::<4>()?),
        libc::AF_INET6 => IpAddr::from(*octets.first_chunk::<16>()?),
        _ => return None,
    };
    let has = |flag| u32::from(header[2]) & flag != 0;
    let status = if !device.is_enabled {
        AddressStatus::Inaccessible
    } else if has(libc::IFA_F_DADFAILED) {
        AddressStatus::Duplicate
    } else if has(libc::IFA_F_TENTATIVE) && !has(libc::IFA_F_OPTIMISTIC) {
        AddressStatus::Tentative
    } else {
        AddressStatus::Usable
    };
    let address = Address { ip, device_index: device.index, vrf_index: device.vrf_index(), status };
    (!ip.is_multicast()).then_some(address)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::kernel::netlink::attribute;

    /// The link has the index 7, and its master the index 3.
    fn link(kind: &[u8], master_kind: Option<&[u8]>) -> Vec<u8> {
        let mut body = [[0; 4], 7u32.to_ne_bytes(), [0; 4], [0; 4]].concat();
        let mut details = attribute(libc::IFLA_INFO_KIND, kind);
        body.extend(attribute(libc::IFLA_IFNAME, b"eth0\0"));
        if let Some(master_kind) = master_kind {
            body.extend(attribute(libc::IFLA_MASTER, &3u32.to_ne_bytes()));
            details.extend(attribute(libc::IFLA_INFO_SLAVE_KIND, master_kind));
        }
        [body, attribute(libc::IFLA_LINKINFO, &details)].concat()
    }

    #[test]
    fn a_devices_role_follows_from_its_kind_and_its_masters() {
        let role = |body: Vec<u8>| device_in(libc::RTM_NEWLINK, &body).unwrap().1.role;
        assert_eq!(role(link(b"vrf\0", None)), Role::Vrf);
        assert_eq!(role(link(b"veth\0", None)), Role::Interface(None));
        assert_eq!(role(link(b"bridge\0", Some(b"vrf\0"))), Role::Interface(Some(3)));
        assert_eq!(role(link(b"veth\0", Some(b"bond\0"))), Role::Port);
    }

    #[test]
    fn the_near_end_of_a_link_is_read_and_damage_never_puts_it_on_an_unknown_device() {
        let links = [(7, device_in(libc::RTM_NEWLINK, &link(b"veth\0", None)).unwrap())].into();
        let whole = [
            [[libc::AF_INET as u8, 32, 0, 0], 7u32.to_ne_bytes()].concat(),
            attribute(libc::IFA_ADDRESS, &[192, 0, 2, 10]),
            attribute(libc::IFA_LOCAL, &[192, 0, 2, 1]),
        ]
        .concat();
        assert_eq!(address_in(&whole, &links).unwrap().ip, IpAddr::from([192, 0, 2, 1]));
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            let mut damaged = whole.clone();
            damaged[random.usize(..whole.len())] = random.u8(..);
            damaged.truncate(random.usize(..=2 * whole.len()));
            assert!(address_in(&damaged, &links).is_none_or(|found| found.device_index == 7));
        }
    }
}
