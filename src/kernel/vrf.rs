//! Asking the kernel whether a packet would stay in its VRF.
//!
//! Binding to a VRF only has its table tried first. When that has no route, not even an
//! `unreachable` default, Linux goes on to the main table and sends by whatever it finds there.

use std::io;
use std::net::IpAddr;

use nix::libc;

use super::netlink::{LINK_HEADER, ask, attribute, find_attribute};

const ROUTE_HEADER: usize = 12;
const IFLA_VRF_TABLE: u16 = 1;
/// Without this flag, IPv4 reports every route as the main table's.
const RTM_F_LOOKUP_TABLE: u32 = 0x1000;
/// The tables that a lookup falls through to. IPv4 reports the first when it has found no route at
/// all.
const FALLBACKS: [u8; 3] = [libc::RT_TABLE_UNSPEC, libc::RT_TABLE_MAIN, libc::RT_TABLE_DEFAULT];

/// Whether `device` is a VRF whose packets to `peer` would be routed by a table outside it. The
/// calling thread blocks until the kernel has answered.
pub(crate) fn would_leak(device: &str, peer: IpAddr) -> io::Result<bool> {
    let name = attribute(libc::IFLA_IFNAME, &[device.as_bytes(), &[0]].concat());
    let link = ask(libc::RTM_GETLINK, &[&[0; LINK_HEADER], &name[..]].concat())?;
    let Some(vrf) = Vrf::described_by(&link) else { return Ok(false) };
    let route = ask(libc::RTM_GETROUTE, &vrf.route_request(peer))?;
    let table = route.get(ROUTE_HEADER..).and_then(|all| number(all, libc::RTA_TABLE));
    Ok(vrf.is_left_by(table.ok_or(io::ErrorKind::InvalidData)?))
}

#[derive(Debug, PartialEq)]
struct Vrf {
    index: u32,
    table: u32,
}

impl Vrf {
    fn described_by(link: &[u8]) -> Option<Self> {
        let (header, attributes) = link.split_at_checked(LINK_HEADER)?;
        let details = find_attribute(attributes, libc::IFLA_LINKINFO)?;
        find_attribute(details, libc::IFLA_INFO_KIND).filter(|kind| kind == b"vrf\0")?;
        Some(Self {
            index: u32::from_ne_bytes(*header[4..].first_chunk()?),
            table: number(find_attribute(details, libc::IFLA_INFO_DATA)?, IFLA_VRF_TABLE)?,
        })
    }

    fn route_request(&self, peer: IpAddr) -> Vec<u8> {
        let (family, flags, address) = match peer {
            IpAddr::V4(peer) => (libc::AF_INET, RTM_F_LOOKUP_TABLE, peer.octets().to_vec()),
            IpAddr::V6(peer) => (libc::AF_INET6, 0, peer.octets().to_vec()),
        };
        [
            &[family as u8, 8 * address.len() as u8, 0, 0, 0, 0, 0, 0][..],
            &flags.to_ne_bytes(),
            &attribute(libc::RTA_DST, &address),
            &attribute(libc::RTA_OIF, &self.index.to_ne_bytes()),
        ]
        .concat()
    }

    /// Whether a route from `table` leaks out of the VRF. A table that is not one of the
    /// `FALLBACKS` was chosen by the operator's own rule, so it is no leak.
    fn is_left_by(&self, table: u32) -> bool {
        table != self.table && FALLBACKS.map(u32::from).contains(&table)
    }
}

fn number(attributes: &[u8], kind: u16) -> Option<u32> {
    Some(u32::from_ne_bytes(*find_attribute(attributes, kind)?.first_chunk()?))
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    fn link(kind: &[u8]) -> Vec<u8> {
        let data = attribute(IFLA_VRF_TABLE, &1000u32.to_ne_bytes());
        let details = [
            attribute(libc::IFLA_INFO_KIND, kind),
            attribute(libc::IFLA_INFO_DATA | libc::NLA_F_NESTED as u16, &data),
        ];
        let header = [[0; 4], 7u32.to_ne_bytes(), [0; 4], [0; 4]].concat();
        [header, attribute(libc::IFLA_LINKINFO, &details.concat())].concat()
    }

    #[test]
    fn only_a_vrf_has_a_table() {
        assert_eq!(Vrf::described_by(&link(b"vrf\0")), Some(Vrf { index: 7, table: 1000 }));
        assert_eq!(Vrf::described_by(&link(b"vlan\0")), None);
    }

    #[test]
    fn a_route_of_the_main_table_is_a_leak_unless_that_is_the_vrfs_own() {
        let leaks = |own, found| Vrf { index: 7, table: own }.is_left_by(found);
        assert!(leaks(10, 254) && leaks(10, 253) && leaks(10, 0));
        assert!(!leaks(10, 10) && !leaks(10, 20) && !leaks(254, 254));
    }

    #[test]
    fn the_kernel_knows_loopback_as_no_vrf_and_refuses_an_unknown_name() {
        let ask_for = |device| {
            would_leak(device, Ipv4Addr::LOCALHOST.into()).map_err(|error| error.raw_os_error())
        };
        assert_eq!(ask_for("lo"), Ok(false));
        assert_eq!(ask_for("no-such-device"), Err(Some(libc::ENODEV)));
    }
}
