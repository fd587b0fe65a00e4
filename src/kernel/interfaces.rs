//! What the kernel says of its interfaces, in RFC 8343's terms.

use std::collections::BTreeMap;
use std::io;

use homeward_proto::operational::interfaces::{Counters, Interface};
use homeward_yang::is_legal;
use nix::libc;

use super::dump::dump;
use super::netlink::{self, LINK_HEADER, find_attribute};

/// Defined here because the `libc` crate lacks this constant for musl.
const RTM_GETSTATS: u16 = 94;
/// The length of `struct if_stats_msg`, and the attribute that the request asks for.
const STATS_HEADER: usize = 12;
const IFLA_STATS_LINK_64: u16 = 1;

#[derive(Debug, PartialEq)]
pub(crate) enum Report {
    Present(Interface),
    Gone(u32),
}

pub(crate) fn reports_in(datagram: &[u8]) -> impl Iterator<Item = Report> {
    netlink::messages(datagram).filter_map(|(kind, body)| report(kind, body))
}

/// Lists every interface, blocking the calling thread until the kernel has answered.
pub(crate) fn list() -> io::Result<Vec<Interface>> {
    let parse = |kind, body: &[u8]| match report(kind, body)? {
        Report::Present(interface) => Some((interface.index, interface)),
        Report::Gone(_) => None,
    };
    Ok(dump(libc::RTM_GETLINK, &[0; LINK_HEADER], parse)?.into_values().collect())
}

/// Reads every interface's counters, by index, blocking the calling thread until the kernel has
/// answered.
pub(crate) fn counters() -> io::Result<BTreeMap<u32, Counters>> {
    let wanted = 1u32 << (IFLA_STATS_LINK_64 - 1);
    let request = [[0; 4], [0; 4], wanted.to_ne_bytes()].concat();
    dump(RTM_GETSTATS, &request, |_, body| counters_in(body))
}

fn counters_in(body: &[u8]) -> Option<(u32, Counters)> {
    let (header, attributes) = body.split_at_checked(STATS_HEADER)?;
    let (fields, _) = find_attribute(attributes, IFLA_STATS_LINK_64)?.as_chunks();
    // `struct rtnl_link_stats64`. Linux does not count broadcasts, or multicasts that are sent.
    let [
        packets_in,
        packets_out,
        bytes_in,
        bytes_out,
        errors_in,
        errors_out,
        drops_in,
        drops_out,
        multicast,
    ] = fields.first_chunk::<9>()?.map(u64::from_ne_bytes);
    let unicast = packets_in.saturating_sub(multicast);
    let counters = [
        bytes_in,
        unicast,
        multicast,
        drops_in,
        errors_in,
        bytes_out,
        packets_out,
        drops_out,
        errors_out,
    ];
    Some((u32::from_ne_bytes(*header[4..].first_chunk()?), counters))
}

fn report(kind: u16, body: &[u8]) -> Option<Report> {
    let (netlink::Link { index, name, state }, attributes) = netlink::link_in(kind, body)?;
    if state == netlink::LinkState::Removed {
        return Some(Report::Gone(index));
    }
    let hardware = u16::from_ne_bytes(*body[2..].first_chunk()?);
    let info = find_attribute(attributes, libc::IFLA_LINKINFO);
    let driver =
        info.and_then(|info| find_attribute(info, libc::IFLA_INFO_KIND)).unwrap_or_default();
    let kind = match (hardware, driver.split(|byte| *byte == 0).next().unwrap_or_default()) {
        (_, b"vlan") => "l2vlan",
        (_, b"bridge") => "bridge",
        (_, b"bond" | b"team") => "ieee8023adLag",
        (_, b"vrf" | b"dummy") => "propVirtual",
        (libc::ARPHRD_LOOPBACK, _) => "softwareLoopback",
        (libc::ARPHRD_PPP, _) => "ppp",
        (libc::ARPHRD_INFINIBAND, _) => "infiniband",
        (libc::ARPHRD_TUNNEL | libc::ARPHRD_TUNNEL6 | libc::ARPHRD_SIT | libc::ARPHRD_IPGRE, _)
        | (_, b"vxlan" | b"geneve" | b"gretap" | b"ip6gre" | b"wireguard") => "tunnel",
        (libc::ARPHRD_ETHER, _) => "ethernetCsmacd",
        _ => "other",
    };
    // RFC 2863's values, as `linux/if.h` numbers them. For the other values, the link's flags
    // decide.
    let oper_status = match find_attribute(attributes, libc::IFLA_OPERSTATE).and_then(<[u8]>::first)
    {
        Some(1) => "not-present",
        Some(3) => "lower-layer-down",
        Some(4) => "testing",
        Some(5) => "dormant",
        _ if state == netlink::LinkState::Up => "up",
        _ => "down",
    };
    let address = find_attribute(attributes, libc::IFLA_ADDRESS);
    let address = address.filter(|bytes| kind != "tunnel" && bytes.iter().any(|byte| *byte != 0));
    let is_enabled = state != netlink::LinkState::Disabled;
    let address = address.unwrap_or_default().into();
    // A name is any bytes, and XML cannot carry every character.
    let name = name.replace(|c: char| !is_legal(c), "\u{fffd}");
    Some(Report::Present(Interface { index, name, kind, is_enabled, oper_status, address }))
}
