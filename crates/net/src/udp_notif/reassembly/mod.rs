//! The receiving end: whole messages from segments in any order, and a count of those that never
//! came (draft-ietf-netconf-udp-notif-26 4.1 and 5.1 to 5.3). No I/O, and no clock.

#[cfg(feature = "testing")]
#[allow(clippy::unwrap_used, clippy::expect_used)]
pub mod fuzz;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use homeward_proto::model::Encoding;

use super::header::Header;

/// A message that is still incomplete after this long is dropped.
const TIMEOUT: Duration = Duration::from_secs(10);
/// The limit on all incomplete messages together. A segment counts as its length plus
/// `SEGMENT_COST`.
const MAX_BYTES: usize = 64 << 20;
const SEGMENT_COST: usize = 256;
const MAX_PUBLISHERS: usize = 8192;
/// A message id this far ahead, or more than `WINDOW` behind, means that its publisher has
/// restarted.
const MAX_GAP: u32 = 1 << 20;
const WINDOW: u32 = 128;

/// A sender's address, and its Message Publisher ID.
type PublisherKey = (SocketAddr, u32);
/// A publisher, and a Message ID.
type MessageKey = (PublisherKey, u32);

/// The state of one receiving socket: incomplete messages, and each publisher's latest message ids.
///
/// Pass every datagram to `take`, with the time. Memory is bounded, and there is no timer to run,
/// because each call first drops what has expired.
#[derive(Default)]
pub struct Reassembly {
    incomplete: BTreeMap<MessageKey, PartialMessage>,
    by_age: BTreeMap<u64, (Instant, MessageKey)>,
    serial: u64,
    bytes: usize,
    publishers: BTreeMap<PublisherKey, RecentMessages>,
}

/// A sliding window over one publisher's message ids, which finds gaps and duplicates.
struct RecentMessages {
    latest: u32,
    /// For `latest` and each of the 127 ids before it, a checksum of the message if it has come.
    /// A publisher that has started over sends other messages under the same ids.
    checksums: [Option<u32>; WINDOW as usize],
}

struct PartialMessage {
    serial: u64,
    segments: BTreeMap<u16, Vec<u8>>,
    last: Option<u16>,
}

impl PartialMessage {
    /// Whether this segment can be of the same message as those that are held.
    fn agrees_with(&self, (number, is_last): (u16, bool), payload: &[u8]) -> bool {
        let same_bytes = self.segments.get(&number).is_none_or(|held| held == payload);
        let same_end = match self.last {
            Some(last) if is_last => number == last,
            Some(last) => number < last,
            None if is_last => self.segments.keys().next_back().is_none_or(|held| *held < number),
            None => true,
        };
        same_bytes && same_end
    }
}

/// A complete message.
#[derive(Debug, PartialEq)]
pub struct Reassembled {
    pub encoding: Encoding,
    pub payload: Vec<u8>,
    /// How many messages directly before it have not come.
    pub missing: u32,
}

impl Reassembly {
    /// The message that this datagram completes, unless that has come before.
    pub fn take(
        &mut self,
        from: SocketAddr,
        datagram: &[u8],
        now: Instant,
    ) -> Result<Option<Reassembled>, &'static str> {
        while let Some((_, &(since, key))) = self.by_age.first_key_value()
            && (self.bytes > MAX_BYTES || now >= since + TIMEOUT)
        {
            self.remove(key);
        }
        let (header, payload) = Header::read(datagram)?;
        let key = ((from, header.publisher), header.message);
        let payload = match header.segment {
            None => Some(payload.to_vec()),
            Some(segment) => self.add(key, segment, payload, now),
        };
        let whole = |payload: Vec<u8>| {
            Some(Reassembled {
                missing: self.count_missing(key, &payload)?,
                encoding: header.encoding,
                payload,
            })
        };
        Ok(payload.and_then(whole))
    }

    fn add(
        &mut self,
        key: MessageKey,
        (number, is_last): (u16, bool),
        payload: &[u8],
        now: Instant,
    ) -> Option<Vec<u8>> {
        // A publisher that has started over uses its ids again. Two messages must not be joined.
        let held = self.incomplete.get(&key);
        if held.is_some_and(|held| !held.agrees_with((number, is_last), payload)) {
            self.remove(key);
        }
        let parts = self.incomplete.entry(key).or_insert_with(|| {
            self.serial += 1;
            self.by_age.insert(self.serial, (now, key));
            PartialMessage { serial: self.serial, segments: BTreeMap::new(), last: None }
        });
        parts.segments.entry(number).or_insert_with(|| {
            self.bytes += SEGMENT_COST + payload.len();
            parts.last = parts.last.or(is_last.then_some(number));
            payload.to_vec()
        });
        if parts.segments.len() != usize::from(parts.last?) + 1 {
            return None;
        }
        Some(self.remove(key)?.segments.into_values().flatten().collect())
    }

    fn remove(&mut self, key: MessageKey) -> Option<PartialMessage> {
        let parts = self.incomplete.remove(&key)?;
        self.by_age.remove(&parts.serial);
        self.bytes -= parts.segments.values().map(|each| SEGMENT_COST + each.len()).sum::<usize>();
        Some(parts)
    }

    /// How many are missing before this message, or `None` if it is a duplicate.
    fn count_missing(&mut self, (publisher, id): MessageKey, payload: &[u8]) -> Option<u32> {
        if self.publishers.len() >= MAX_PUBLISHERS && !self.publishers.contains_key(&publisher) {
            self.publishers.pop_first();
        }
        let fresh = || RecentMessages { latest: id, checksums: [None; WINDOW as usize] };
        let window = self.publishers.entry(publisher).or_insert_with(fresh);
        let checksum = crc32fast::hash(payload);
        let ahead = id.wrapping_sub(window.latest);
        let slot = |id: u32| (id % WINDOW) as usize;
        let mut missing = 0;
        match window.checksums[slot(id)] {
            _ if (1..MAX_GAP).contains(&ahead) => {
                for back in 0..ahead.min(WINDOW) {
                    window.checksums[slot(id.wrapping_sub(back))] = None;
                }
                window.latest = id;
                missing = ahead - 1;
            }
            None if ahead.wrapping_neg() < WINDOW => {}
            Some(known) if ahead.wrapping_neg() < WINDOW && known == checksum => return None,
            _ => *window = fresh(),
        }
        window.checksums[slot(id)] = Some(checksum);
        Some(missing)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn datagram(message: u32, segment: Option<(u16, bool)>, payload: &[u8]) -> Vec<u8> {
        let mut datagram = Vec::new();
        Header { encoding: Encoding::Json, publisher: 1, message, segment }
            .write(payload, &mut datagram);
        datagram
    }

    fn from() -> SocketAddr {
        "192.0.2.1:9".parse().unwrap()
    }

    #[test]
    fn segments_in_any_order_and_repeated_give_each_message_once() {
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            let now = Instant::now();
            let mut sent: Vec<Vec<u8>> = (0..8)
                .map(|_| (0..random.usize(1..700)).map(|_| random.u8(..)).collect())
                .collect();
            let mut datagrams = Vec::new();
            for (index, payload) in sent.iter().enumerate() {
                let id = (u32::MAX - 3).wrapping_add(index as u32);
                let count = payload.len().div_ceil(10);
                for (number, piece) in payload.chunks(10).enumerate() {
                    let datagram = datagram(id, Some((number as u16, number + 1 == count)), piece);
                    datagrams.extend(std::iter::repeat_n(datagram, random.usize(1..3)));
                }
            }
            random.shuffle(&mut datagrams);
            let mut reassembly = Reassembly::default();
            let taken =
                datagrams.iter().filter_map(|each| reassembly.take(from(), each, now).unwrap());
            let mut taken: Vec<_> = taken.map(|whole| whole.payload).collect();
            sent.sort();
            taken.sort();
            assert_eq!(taken, sent, "seed {seed}");
        }
    }

    #[test]
    fn a_publisher_that_starts_its_ids_over_loses_nothing() {
        let mut reassembly = Reassembly::default();
        let now = Instant::now();
        for (run, count) in [(b"a", 50), (b"b", 500), (b"c", 50)] {
            for id in (1..count).filter(|id| *id != 30) {
                let whole = reassembly.take(from(), &datagram(id, None, run), now).unwrap();
                assert_eq!(whole.unwrap().missing, u32::from(id == 31));
            }
        }
    }

    #[test]
    fn a_segment_that_contradicts_those_held_begins_another_message() {
        let now = Instant::now();
        let first_whole = |segments: &[(u16, bool, &str)]| {
            let mut reassembly = Reassembly::default();
            let whole = segments.iter().find_map(|&(number, is_last, piece)| {
                let datagram = datagram(1, Some((number, is_last)), piece.as_bytes());
                reassembly.take(from(), &datagram, now).unwrap()
            });
            String::from_utf8(whole.unwrap().payload).unwrap()
        };
        assert_eq!(first_whole(&[(1, true, "old"), (0, true, "ab")]), "ab");
        assert_eq!(first_whole(&[(0, false, "old"), (0, false, "a"), (1, true, "b")]), "ab");
        assert_eq!(first_whole(&[(5, false, "old"), (1, true, "b"), (0, false, "a")]), "ab");
        let beyond_the_end = [(1, true, "old"), (1, false, "b"), (0, false, "a"), (2, true, "c")];
        assert_eq!(first_whole(&beyond_the_end), "abc");
    }

    #[test]
    fn a_message_that_is_not_whole_in_time_is_dropped_and_counted() {
        let mut reassembly = Reassembly::default();
        let now = Instant::now();
        let mut missing = |id, segment, after| {
            let whole = reassembly.take(from(), &datagram(id, segment, b"x"), now + after).unwrap();
            whole.map(|whole| whole.missing)
        };
        assert_eq!(missing(u32::MAX, None, Duration::ZERO), Some(0));
        assert_eq!(missing(0, Some((0, false)), Duration::ZERO), None);
        assert_eq!(missing(0, Some((1, true)), TIMEOUT), None);
        assert_eq!(missing(2, None, TIMEOUT), Some(2));
        assert_eq!(missing(1 << 30, None, 2 * TIMEOUT), Some(0));
        assert_eq!((reassembly.bytes, reassembly.incomplete.len()), (0, 0));
    }
}
