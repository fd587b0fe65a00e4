//! The network devices and addresses that an origin can name, and whether a peer can be dialled
//! from it. Routes are not looked at: a missing route is a failed attempt, as a missing peer is.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::net::{IpAddr, Ipv4Addr};

use homeward_yang::text::quoted;

use crate::model::{DeviceName, Origin, Peer};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Devices {
    pub by_name: BTreeMap<String, Device>,
    pub addresses: BTreeSet<Address>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Device {
    /// The kernel's index.
    pub index: u32,
    pub role: Role,
    pub is_enabled: bool,
    pub has_carrier: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    Vrf,
    Loopback,
    /// An interface that routes, in the VRF with this index or outside any.
    Interface(Option<u32>),
    /// A port of a bridge, a bond or the like, which takes all that the port receives.
    Port,
}

/// An address on one device.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Address {
    pub ip: IpAddr,
    pub device_index: u32,
    pub vrf_index: Option<u32>,
    pub status: AddressStatus,
}

/// In the words of RFC 8344's `status`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum AddressStatus {
    Usable,
    /// Duplicate address detection has not finished (RFC 4862 5.4).
    Tentative,
    Duplicate,
    /// Its device is down.
    Inaccessible,
}

/// Why nothing can be sent from an origin: the leaf that is at fault, its value, and the fault.
#[derive(Clone, Debug, PartialEq)]
pub struct OriginError {
    leaf: &'static str,
    value: String,
    fault: Fault,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    NoDevice,
    NotVrf,
    Down,
    NoCarrier,
    Port,
    NoSourceAddress,
    Unassigned,
    OtherVrf,
    Tentative,
    Duplicate,
    Inaccessible,
    LinkLocal,
    Loopback,
    OtherFamily,
}

impl Device {
    /// The index of the VRF that it is, or is in.
    pub fn vrf_index(&self) -> Option<u32> {
        match self.role {
            Role::Vrf => Some(self.index),
            Role::Interface(vrf_index) => vrf_index,
            Role::Loopback | Role::Port => None,
        }
    }
}

impl Devices {
    /// The index of the origin's device, if it names one; or why `peer` cannot be dialled from it.
    pub fn support(&self, origin: &Origin, peer: &Peer) -> Result<Option<u32>, OriginError> {
        let target = peer.address();
        let source = origin.source_for(peer);
        let mut device = None;
        if let Some(name) = &origin.device {
            let blame = |fault| OriginError::of_device(origin, name, fault);
            let found = self.usable_device(name, origin.device_is_vrf).map_err(blame)?;
            if found.role == Role::Loopback && self.is_remote(target) {
                return Err(blame(Fault::Loopback));
            }
            if source.is_none() && !self.has_default_source(found, target) {
                return Err(blame(Fault::NoSourceAddress));
            }
            device = Some(found);
        }
        if let Some(source) = source {
            let checked = self.check_source(source, device, target);
            checked.map_err(|fault| OriginError::of_address(peer, source, fault))?;
        }
        Ok(device.map(|device| device.index))
    }

    fn usable_device(&self, name: &str, must_be_vrf: bool) -> Result<&Device, Fault> {
        match self.by_name.get(name) {
            None => Err(Fault::NoDevice),
            Some(device) if must_be_vrf && device.role != Role::Vrf => Err(Fault::NotVrf),
            Some(device) if device.role == Role::Port => Err(Fault::Port),
            Some(device) if !device.is_enabled => Err(Fault::Down),
            Some(device) if !device.has_carrier => Err(Fault::NoCarrier),
            Some(device) => Ok(device),
        }
    }

    /// Whether the kernel has an address to choose. An interface with none of its own borrows one
    /// from another in its VRF.
    fn has_default_source(&self, device: &Device, target: Option<IpAddr>) -> bool {
        let suits = |source: IpAddr| match target {
            None => true,
            Some(target) => {
                source.is_ipv4() == target.is_ipv4()
                    && (!source.is_loopback() || target.is_loopback())
                    && (!is_link_local(source) || is_link_local(target))
            }
        };
        self.addresses.iter().any(|address| {
            let is_confined = address.ip.is_loopback() || is_link_local(address.ip);
            let is_at_hand =
                !is_confined || device.role == Role::Vrf || address.device_index == device.index;
            address.status == AddressStatus::Usable
                && address.vrf_index == device.vrf_index()
                && is_at_hand
                && suits(address.ip)
        })
    }

    fn check_source(
        &self,
        source: IpAddr,
        device: Option<&Device>,
        target: Option<IpAddr>,
    ) -> Result<(), Fault> {
        if target.is_some_and(|target| target.is_ipv4() != source.is_ipv4()) {
            return Err(Fault::OtherFamily);
        }
        let mut holders: Vec<_> = self.holders(source).collect();
        if holders.is_empty() {
            return Err(Fault::Unassigned);
        }
        holders.retain(|address| address.vrf_index == device.and_then(Device::vrf_index));
        if holders.is_empty() {
            return Err(Fault::OtherVrf);
        }
        if source.is_loopback() && self.is_remote(target) {
            return Err(Fault::Loopback);
        }
        if is_link_local(source) {
            // RFC 4007 section 6: it means nothing without its link.
            let index = device.map(|device| device.index);
            holders.retain(|address| Some(address.device_index) == index);
        }
        match holders.iter().map(|address| address.status).min() {
            None => Err(Fault::LinkLocal),
            Some(AddressStatus::Usable) => Ok(()),
            Some(AddressStatus::Tentative) => Err(Fault::Tentative),
            Some(AddressStatus::Duplicate) => Err(Fault::Duplicate),
            Some(AddressStatus::Inaccessible) => Err(Fault::Inaccessible),
        }
    }

    /// The entries that make `ip` local. One address in 127.0.0.0/8 does so for all of it.
    fn holders(&self, ip: IpAddr) -> impl Iterator<Item = &Address> {
        let (first, last) = match ip.is_ipv4() && ip.is_loopback() {
            true => (Ipv4Addr::new(127, 0, 0, 0).into(), Ipv4Addr::new(127, 255, 255, 255).into()),
            false => (ip, ip),
        };
        let start =
            Address { ip: first, device_index: 0, vrf_index: None, status: AddressStatus::Usable };
        self.addresses.range(start..).take_while(move |address| address.ip <= last)
    }

    /// Whether the peer is known to be another host. A host name may stand for this one.
    fn is_remote(&self, target: Option<IpAddr>) -> bool {
        target.is_some_and(|ip| !ip.is_loopback() && self.holders(ip).next().is_none())
    }
}

fn is_link_local(ip: IpAddr) -> bool {
    matches!(ip, IpAddr::V6(ip) if ip.is_unicast_link_local())
}

impl OriginError {
    fn of_device(origin: &Origin, name: &DeviceName, fault: Fault) -> Self {
        let leaf = if origin.device_is_vrf { "source-vrf" } else { "source-interface" };
        Self { leaf, value: quoted(name).to_string(), fault }
    }

    fn of_address(peer: &Peer, address: IpAddr, fault: Fault) -> Self {
        let is_local = peer.udp.local_address.is_some();
        let leaf = if is_local { "local-address" } else { "source-address" };
        Self { leaf, value: address.to_string(), fault }
    }
}

impl fmt::Display for OriginError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let fault = match self.fault {
            Fault::NoDevice => "does not exist",
            Fault::NotVrf => "is not a VRF; source-interface names other devices",
            Fault::Down => "is down",
            Fault::NoCarrier => "has no carrier",
            Fault::Port => "is a port of a bridge or a bond; name that device instead",
            Fault::NoSourceAddress => "has no address that can reach the peer's",
            Fault::Unassigned => "is on no interface",
            Fault::OtherVrf => "is in another VRF",
            Fault::Tentative => "is tentative: duplicate address detection has not finished",
            Fault::Duplicate => "is a duplicate: another host on its link has it",
            Fault::Inaccessible => "is on an interface that is down",
            Fault::LinkLocal => "is link-local, and its interface is not named",
            Fault::Loopback => "is for loopback, and the peer is another host",
            Fault::OtherFamily => "cannot reach the peer: one is IPv4, the other IPv6",
        };
        write!(out, "{} {} {fault}", self.leaf, self.value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const IPV4: &str = "192.0.2.10";
    const IPV6: &str = "2001:db8::10";

    /// eth1 is in the VRF red, and the VRF empty has no interface.
    fn router() -> Devices {
        let mut devices = Devices::default();
        let all: [(_, _, &[&str]); 6] = [
            ("lo", Role::Loopback, &["127.0.0.1", "::1"]),
            ("eth0", Role::Interface(None), &["192.0.2.1", "2001:db8::1", "fe80::1"]),
            ("red", Role::Vrf, &[]),
            ("eth1", Role::Interface(Some(3)), &["198.51.100.1", "fe80::2"]),
            ("empty", Role::Vrf, &[]),
            ("bare", Role::Interface(None), &[]),
        ];
        for (index, (name, role, addresses)) in (1..).zip(all) {
            let device = Device { index, role, is_enabled: true, has_carrier: true };
            devices.by_name.insert(name.into(), device);
            devices.addresses.extend(addresses.iter().map(|ip| Address {
                ip: ip.parse().unwrap(),
                device_index: index,
                vrf_index: device.vrf_index(),
                status: AddressStatus::Usable,
            }));
        }
        devices
    }

    /// An empty string stands for an absent leaf.
    fn fault(vrf: &str, interface: &str, source: &str, host: &str) -> Option<Fault> {
        let name = [vrf, interface].into_iter().find(|name| !name.is_empty());
        let origin = Origin {
            device: name.map(|name| name.parse().unwrap()),
            device_is_vrf: !vrf.is_empty(),
            address: source.parse().ok(),
        };
        let peer = Peer { host: host.into(), ..Peer::default() };
        router().support(&origin, &peer).err().map(|error| error.fault)
    }

    #[test]
    fn only_a_vrf_is_a_source_vrf_and_any_device_that_routes_is_a_source_interface() {
        assert_eq!(fault("red", "", "", IPV4), None);
        for name in ["lo", "eth0", "eth1"] {
            assert_eq!(fault(name, "", "", IPV4), Some(Fault::NotVrf));
        }
        for name in ["eth0", "eth1", "red", "bare"] {
            assert_eq!(fault("", name, "", IPV4), None);
        }
    }

    #[test]
    fn an_address_counts_only_in_its_own_vrf() {
        assert_eq!(fault("red", "", "198.51.100.1", IPV4), None);
        assert_eq!(fault("", "eth1", "198.51.100.1", IPV4), None);
        assert_eq!(fault("", "", "198.51.100.1", IPV4), Some(Fault::OtherVrf));
        assert_eq!(fault("red", "", "192.0.2.1", IPV4), Some(Fault::OtherVrf));
        assert_eq!(fault("empty", "", "198.51.100.1", IPV4), Some(Fault::OtherVrf));
        assert_eq!(fault("red", "", "127.0.0.2", "127.0.0.1"), Some(Fault::OtherVrf));
        assert_eq!(fault("empty", "", "", "noc.example"), Some(Fault::NoSourceAddress));
    }

    #[test]
    fn the_source_must_have_the_peers_family_and_scope() {
        assert_eq!(fault("red", "", "", IPV6), Some(Fault::NoSourceAddress));
        assert_eq!(fault("", "eth1", "", "fe80::10"), None);
        assert_eq!(fault("", "", "192.0.2.1", "fe80::10%eth0"), Some(Fault::OtherFamily));
        assert_eq!(fault("", "", "2001:db8::1", "::ffff:192.0.2.10"), Some(Fault::OtherFamily));
        assert_eq!(fault("", "eth0", "fe80::1", "fe80::10"), None);
        assert_eq!(fault("", "bare", "fe80::1", "fe80::10"), Some(Fault::LinkLocal));
        assert_eq!(fault("red", "", "fe80::2", "fe80::10"), Some(Fault::LinkLocal));
        assert_eq!(fault("", "", "127.0.0.2", IPV4), Some(Fault::Loopback));
        for own in ["127.0.0.1", "192.0.2.1", "localhost"] {
            assert_eq!(fault("", "", "127.0.0.2", own), None);
            assert_eq!(fault("", "lo", "", own), None);
        }
    }
}
