//! Netlink dumps: asking the kernel for a whole table.
//!
//! A dump comes in several datagrams, and a table that changes between two of them can have entries
//! left out that never changed. The kernel then sets `NLM_F_DUMP_INTR` (netlink(7)).

use std::collections::BTreeMap;
use std::io;
use std::os::fd::AsRawFd;

use nix::libc;
use nix::sys::socket::{self, MsgFlags};

use super::netlink::{LINK_HEADER, Link, flagged_messages, link_in, request};

/// The most that the kernel puts into one datagram of a dump.
const DATAGRAM_BYTES: usize = 32 << 10;
/// The most attempts at one dump, so that a table that never stops changing cannot keep the agent
/// from starting.
const MAX_ATTEMPTS: usize = 8;

/// Lists every link, blocking the calling thread until the kernel has answered.
pub(crate) fn list_links() -> io::Result<Vec<Link>> {
    let parse = |kind, body: &[u8]| link_in(kind, body).map(|(link, _)| (link.index, link));
    Ok(dump(libc::RTM_GETLINK, &[0; LINK_HEADER], parse)?.into_values().collect())
}

/// Dumps a table, and returns the entries that `parse` finds in each message's kind and body. The
/// calling thread blocks until the kernel has answered.
///
/// If every attempt is interrupted, the result has what any of them found. It may then hold an
/// entry that has just gone, but a report of that follows on any socket that listens.
pub(crate) fn dump<K: Ord, V>(
    kind: u16,
    body: &[u8],
    parse: impl Fn(u16, &[u8]) -> Option<(K, V)>,
) -> io::Result<BTreeMap<K, V>> {
    let mut datagram = vec![0; DATAGRAM_BYTES];
    repeat_while_interrupted(|| {
        let netlink = request(kind, libc::NLM_F_DUMP, body)?;
        let mut attempt = DumpAttempt::new();
        while !attempt.is_done {
            let length = socket::recv(netlink.as_raw_fd(), &mut datagram, MsgFlags::empty())?;
            attempt.take(&datagram[..length], &parse)?;
        }
        Ok(attempt)
    })
}

fn repeat_while_interrupted<K: Ord, V>(
    mut read: impl FnMut() -> io::Result<DumpAttempt<K, V>>,
) -> io::Result<BTreeMap<K, V>> {
    let mut union = BTreeMap::new();
    for _ in 0..MAX_ATTEMPTS {
        let attempt = read()?;
        if !attempt.is_interrupted {
            return Ok(attempt.entries);
        }
        union.extend(attempt.entries);
    }
    Ok(union)
}

struct DumpAttempt<K, V> {
    entries: BTreeMap<K, V>,
    is_interrupted: bool,
    is_done: bool,
}

impl<K: Ord, V> DumpAttempt<K, V> {
    fn new() -> Self {
        Self { entries: BTreeMap::new(), is_interrupted: false, is_done: false }
    }

    fn take(
        &mut self,
        datagram: &[u8],
        parse: impl Fn(u16, &[u8]) -> Option<(K, V)>,
    ) -> io::Result<()> {
        for (kind, flags, body) in flagged_messages(datagram) {
            self.is_interrupted |= i32::from(flags) & libc::NLM_F_DUMP_INTR != 0;
            match (i32::from(kind), body.first_chunk().map(|code| i32::from_ne_bytes(*code))) {
                (libc::NLMSG_ERROR | libc::NLMSG_DONE, Some(code @ ..0)) => {
                    return Err(io::Error::from_raw_os_error(code.saturating_neg()));
                }
                (libc::NLMSG_ERROR | libc::NLMSG_DONE, _) => self.is_done = true,
                _ => self.entries.extend(parse(kind, body)),
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A dump of these numbers, with the flag on the message at `flagged`. The last is NLMSG_DONE.
    fn attempt(numbers: &[u8], flagged: Option<usize>) -> io::Result<DumpAttempt<u8, ()>> {
        let entries = numbers.iter().map(|number| (libc::RTM_NEWADDR, *number));
        let mut attempt = DumpAttempt::new();
        for (at, (kind, number)) in entries.chain([(libc::NLMSG_DONE as u16, 0)]).enumerate() {
            let flags = if flagged == Some(at) { libc::NLM_F_DUMP_INTR as u16 } else { 0 };
            let header = [&20u32.to_ne_bytes()[..], &kind.to_ne_bytes(), &flags.to_ne_bytes()];
            let message = [&header.concat()[..], &[0; 8], &[number; 4]].concat();
            attempt.take(&message, |_, body| Some((body[0], ())))?;
        }
        assert!(attempt.is_done);
        Ok(attempt)
    }

    #[test]
    fn a_dump_is_read_again_whichever_message_says_that_it_was_interrupted() {
        for flagged in 0..3 {
            let mut attempts = vec![attempt(&[2, 3], None), attempt(&[1, 3], Some(flagged))];
            let entries = repeat_while_interrupted(|| attempts.pop().unwrap()).unwrap();
            assert!(entries.into_keys().eq([2, 3]));
        }
    }

    #[test]
    fn a_table_that_never_settles_keeps_each_entry_that_any_attempt_found() {
        let mut count = 0;
        let entries = repeat_while_interrupted(|| {
            count += 1;
            attempt(&[count], Some(0))
        });
        assert!(entries.unwrap().into_keys().eq(1..=MAX_ATTEMPTS as u8));
    }
}
