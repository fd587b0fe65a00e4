//! The kernel's reports on links and addresses, and its answers to requests (rtnetlink(7)).

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use homeward_system::sys;
use nix::errno::Errno;
use nix::libc;
use nix::sys::socket::{
    self, AddressFamily, MsgFlags, NetlinkAddr, SockFlag, SockProtocol, SockType,
};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

pub(crate) const LINKS: u32 = libc::RTMGRP_LINK.cast_unsigned();
pub(crate) const ADDRESSES: u32 =
    (libc::RTMGRP_IPV4_IFADDR | libc::RTMGRP_IPV6_IFADDR).cast_unsigned();

/// How much is read of a report. One can be longer, but the attributes that are used come first.
const READ_BYTES: usize = 4096;
/// The buffer for one answer, which is larger than the whole description of a VRF.
const ANSWER_BYTES: usize = 8192;
const MESSAGE_HEADER: usize = 16;
const ATTRIBUTE_HEADER: usize = 4;
pub(crate) const LINK_HEADER: usize = 16;
/// An overrun is reported as an error condition on the socket.
const INTEREST: Interest = Interest::READABLE.add(Interest::ERROR);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum LinkState {
    Up,
    Disabled,
    NoCarrier,
    Removed,
}

impl LinkState {
    fn of(flags: libc::c_int) -> Self {
        const CARRYING: libc::c_int = libc::IFF_RUNNING | libc::IFF_LOWER_UP;
        match (flags & libc::IFF_UP, flags & CARRYING) {
            (0, _) => Self::Disabled,
            (_, CARRYING) => Self::Up,
            _ => Self::NoCarrier,
        }
    }
}

#[derive(Debug, PartialEq)]
pub(crate) struct Link {
    pub index: u32,
    pub name: String,
    pub state: LinkState,
}

#[derive(PartialEq)]
pub(crate) enum Reading {
    Nothing,
    Messages,
    /// The socket's buffer was full, and the kernel has dropped reports.
    Overrun,
}

/// Owns a non-blocking socket that receives the kernel's reports. Its user awaits `readable`, and
/// then calls `try_read` until that gives `Nothing`.
pub(crate) struct Netlink(AsyncFd<OwnedFd>);

impl Netlink {
    /// Subscribes to the multicast `groups`. Call this before listing what they report on, so that
    /// no change falls between the two.
    pub fn open(groups: u32) -> io::Result<Self> {
        let netlink = open_socket()?;
        socket::bind(netlink.as_raw_fd(), &NetlinkAddr::new(0, groups))?;
        Ok(Self(sys::register(netlink)?))
    }

    /// Resolves when a report may have come. Before each further call, `try_read` must have given
    /// `Nothing`, because this clears the socket's readiness.
    pub async fn readable(&self) -> io::Result<()> {
        self.0.ready(INTEREST).await.map(|mut ready| ready.clear_ready())
    }

    pub fn try_read(&self, buffer: &mut Vec<u8>) -> io::Result<Reading> {
        buffer.resize(READ_BYTES, 0);
        match socket::recvfrom::<NetlinkAddr>(self.0.as_raw_fd(), buffer) {
            Ok((length, sender)) => {
                let from_kernel = sender.is_some_and(|sender| sender.pid() == 0);
                buffer.truncate(if from_kernel { length } else { 0 });
                Ok(Reading::Messages)
            }
            Err(Errno::ENOBUFS) => Ok(Reading::Overrun),
            Err(Errno::EAGAIN) => Ok(Reading::Nothing),
            Err(error) => Err(error.into()),
        }
    }
}

fn open_socket() -> nix::Result<OwnedFd> {
    let flags = SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC;
    socket::socket(AddressFamily::Netlink, SockType::Raw, flags, SockProtocol::NetlinkRoute)
}

/// Sends a request on a new socket, and returns the socket. The kernel has queued its answer, or
/// the start of it, by then.
pub(crate) fn request(kind: u16, flags: libc::c_int, body: &[u8]) -> io::Result<OwnedFd> {
    let length = (MESSAGE_HEADER + body.len()) as u32;
    let flags = (libc::NLM_F_REQUEST | flags) as u16;
    let request =
        [&length.to_ne_bytes()[..], &kind.to_ne_bytes(), &flags.to_ne_bytes(), &[0; 8], body];
    let netlink = open_socket()?;
    socket::send(netlink.as_raw_fd(), &request.concat(), MsgFlags::empty())?;
    Ok(netlink)
}

/// Sends a request, and returns the body of the one message that answers it. The calling thread
/// blocks until the kernel has answered.
pub(crate) fn ask(kind: u16, body: &[u8]) -> io::Result<Vec<u8>> {
    let netlink = request(kind, 0, body)?;
    let mut answer = vec![0; ANSWER_BYTES];
    let length = socket::recv(netlink.as_raw_fd(), &mut answer, MsgFlags::empty())?;
    let (kind, body) = messages(&answer[..length]).next().ok_or(io::ErrorKind::InvalidData)?;
    match body.first_chunk() {
        Some(code) if i32::from(kind) == libc::NLMSG_ERROR => {
            Err(io::Error::from_raw_os_error(i32::from_ne_bytes(*code).saturating_neg()))
        }
        _ => Ok(body.to_vec()),
    }
}

pub(crate) fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let length = (ATTRIBUTE_HEADER + value.len()) as u16;
    let mut bytes = [&length.to_ne_bytes(), &kind.to_ne_bytes(), value].concat();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

pub(crate) fn find_attribute(attributes: &[u8], kind: u16) -> Option<&[u8]> {
    let length = |header: &[u8]| Some(u16::from_ne_bytes(*header.first_chunk()?).into());
    items(attributes, ATTRIBUTE_HEADER, length).find_map(|(header, value)| {
        let found = u16::from_ne_bytes(*header.last_chunk()?) & libc::NLA_TYPE_MASK as u16;
        (found == kind).then_some(value)
    })
}

/// The kind and the body of each message in a datagram.
pub(crate) fn messages(datagram: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    flagged_messages(datagram).map(|(kind, _, body)| (kind, body))
}

/// The kind, the flags and the body of each message in a datagram.
pub(crate) fn flagged_messages(datagram: &[u8]) -> impl Iterator<Item = (u16, u16, &[u8])> {
    let length = |header: &[u8]| Some(u32::from_ne_bytes(*header.first_chunk()?) as usize);
    items(datagram, MESSAGE_HEADER, length).filter_map(|(header, body)| {
        let kind = u16::from_ne_bytes(*header[4..].first_chunk()?);
        let flags = u16::from_ne_bytes(*header[6..].first_chunk()?);
        Some((kind, flags, body))
    })
}

/// The links that a datagram reports on.
pub(crate) fn links_in(datagram: &[u8]) -> impl Iterator<Item = Link> {
    messages(datagram).filter_map(|(kind, body)| Some(link_in(kind, body)?.0))
}

/// The link that a message reports on, and the message's attributes.
pub(crate) fn link_in(kind: u16, body: &[u8]) -> Option<(Link, &[u8])> {
    let (link, attributes) = body.split_at_checked(LINK_HEADER)?;
    // A bridge reports on its ports in a family of its own, and "deletes" one that leaves it.
    let state = match (kind, i32::from(link[0])) {
        (libc::RTM_NEWLINK, libc::AF_UNSPEC) => {
            LinkState::of(i32::from_ne_bytes(*link[8..].first_chunk()?))
        }
        (libc::RTM_DELLINK, libc::AF_UNSPEC) => LinkState::Removed,
        _ => return None,
    };
    let name = find_attribute(attributes, libc::IFLA_IFNAME)?;
    let name = String::from_utf8_lossy(name.split(|byte| *byte == 0).next()?).into_owned();
    Some((Link { index: u32::from_ne_bytes(*link[4..].first_chunk()?), name, state }, attributes))
}

/// Splits netlink messages or attributes into headers and bodies. Each is a header that gives the
/// whole length, a body, and padding.
fn items(
    mut bytes: &[u8],
    header_length: usize,
    length: impl Fn(&[u8]) -> Option<usize>,
) -> impl Iterator<Item = (&[u8], &[u8])> {
    std::iter::from_fn(move || {
        let length = length(bytes)?.min(bytes.len());
        let item = bytes[..length].split_at_checked(header_length)?;
        bytes = bytes.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some(item)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn report(kind: u16, family: u8, flags: i32) -> Vec<u8> {
        let link = [[family, 0, 0, 0], 7u32.to_ne_bytes(), flags.to_ne_bytes(), [0; 4]].concat();
        let body = [
            link,
            attribute(16, &[6]),
            attribute(libc::IFLA_IFNAME, b"eth0\0"),
            attribute(4, &[0; 8]),
        ]
        .concat();
        [&(16 + body.len() as u32).to_ne_bytes()[..], &kind.to_ne_bytes(), &[0; 10], &body].concat()
    }

    #[test]
    fn each_report_of_a_datagram_is_read_but_a_bridges() {
        let up = libc::IFF_UP | libc::IFF_RUNNING | libc::IFF_LOWER_UP;
        let datagram = [
            report(libc::RTM_NEWLINK, 0, up),
            report(libc::RTM_DELLINK, libc::AF_BRIDGE as u8, up),
            report(libc::RTM_NEWLINK, 0, libc::IFF_UP),
            report(libc::RTM_DELLINK, 0, 0),
        ];
        let expected = [LinkState::Up, LinkState::NoCarrier, LinkState::Removed];
        let expected = expected.map(|state| Link { index: 7, name: "eth0".into(), state });
        assert_eq!(links_in(&datagram.concat()).collect::<Vec<_>>(), expected);
    }

    #[test]
    fn a_report_cut_off_after_its_name_is_still_read_and_no_damage_panics() {
        let whole = report(libc::RTM_NEWLINK, 0, 0);
        assert_eq!(links_in(&whole[..whole.len() - 5]).count(), 1);
        for (at, byte) in (0..whole.len()).flat_map(|at| [0, 1, 0xff].map(|byte| (at, byte))) {
            let mut damaged = whole.clone();
            damaged[at] = byte;
            assert!(links_in(&damaged).count() + links_in(&whole[..at]).count() <= 2);
        }
    }
}
