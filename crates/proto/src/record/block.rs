//! The stored form of a record (docs/storage.md), and runs of records in memory.

use homeward_yang::time::Timestamp;

use super::sequence::Sequence;
use crate::limits::MAX_EVENT_BYTES;

/// Checksum (4), length (4), sequence number (8), time (8), flags (1), length of the time's
/// text (1); all big-endian. The checksum covers all that follows it.
pub const HEADER: usize = 26;
/// Escaping can make an event several times as long as its producer wrote it.
pub const MAX_LENGTH: usize = 8 * MAX_EVENT_BYTES;
/// A flag: the XML is followed by a zero byte, and the JSON.
const HAS_JSON: u8 = 1;
/// A flag: the header is followed by the epoch. Every record has it from version 3 on.
const HAS_EPOCH: u8 = 2;
const EPOCH: usize = 8;

/// An event that has passed validation at ingest, and has no number yet.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Event<'a> {
    pub time: Timestamp,
    /// `eventTime` as the producer wrote it.
    pub time_text: &'a [u8],
    /// One XML element, ready for the wire.
    pub body: &'a [u8],
    /// The producer's own JSON, where that cannot be made again from the XML; or nothing.
    pub json: &'a [u8],
}

impl Event<'_> {
    /// The length that limits apply to. The stored record is longer by its epoch.
    pub fn stored_length(&self) -> usize {
        HEADER
            + self.time_text.len()
            + self.body.len()
            + usize::from(!self.json.is_empty())
            + self.json.len()
    }
}

/// An event record: an event with its place in a stream. It borrows from a [`Block`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Record<'a> {
    pub sequence: Sequence,
    /// Distinguishes the record from any other that has had, or will have, its number.
    pub epoch: u64,
    pub event: Event<'a>,
}

/// The `N` bytes at `offset`, or zeroes if they are not there.
pub fn field<const N: usize>(bytes: &[u8], offset: usize) -> [u8; N] {
    bytes.get(offset..).and_then(<[u8]>::first_chunk).copied().unwrap_or([0; N])
}

/// The sequence number and the whole length that a header states, before the checksum has been
/// verified. The length is `None` if no record could have it.
pub fn parse_header(header: &[u8]) -> (Sequence, Option<usize>) {
    let length = u32::from_be_bytes(field(header, 4)) as usize;
    let least = content_offset(header) + usize::from(field::<1>(header, 25)[0]);
    (
        Sequence(u64::from_be_bytes(field(header, 8))),
        (least..=MAX_LENGTH).contains(&length).then_some(length),
    )
}

fn has_flag(header: &[u8], flag: u8) -> bool {
    field::<1>(header, 24)[0] & flag != 0
}

fn content_offset(header: &[u8]) -> usize {
    if has_flag(header, HAS_EPOCH) { HEADER + EPOCH } else { HEADER }
}

/// Whether the checksum of one whole stored record is right.
pub fn has_valid_checksum(stored: &[u8]) -> bool {
    stored.len() >= HEADER && field(stored, 0) == crc32fast::hash(&stored[4..]).to_be_bytes()
}

/// The record at the start of `bytes`, which is known to be sound. If it carries no epoch, it has
/// `legacy_epoch`.
pub fn decode(bytes: &[u8], legacy_epoch: u64) -> Record<'_> {
    let (sequence, length) = parse_header(bytes);
    let content =
        length.and_then(|length| bytes.get(content_offset(bytes)..length)).unwrap_or_default();
    let text_length = usize::from(field::<1>(bytes, 25)[0]);
    let (time_text, body) = content.split_at_checked(text_length).unwrap_or_default();
    let time = Timestamp(i64::from_be_bytes(field(bytes, 16)));
    let zero = has_flag(bytes, HAS_JSON).then(|| memchr::memchr(0, body)).flatten();
    let (body, json) = zero.map_or((body, &[][..]), |at| (&body[..at], &body[at + 1..]));
    let epoch = match has_flag(bytes, HAS_EPOCH) {
        true => u64::from_be_bytes(field(bytes, HEADER)),
        false => legacy_epoch,
    };
    Record { sequence, epoch, event: Event { time, time_text, body, json } }
}

/// Events in their stored form, which have no numbers yet. [`push`](Self::push) each event, then
/// [`seal`](Self::seal) the batch into a [`Block`] to write.
#[derive(Debug, Default)]
pub struct Batch {
    bytes: Vec<u8>,
    offsets: Vec<u32>,
}

impl Batch {
    pub fn push(&mut self, event: Event<'_>) {
        self.offsets.push(self.bytes.len() as u32);
        let has_json = !event.json.is_empty();
        let mut header = [0; HEADER + EPOCH];
        header[4..8].copy_from_slice(&((event.stored_length() + EPOCH) as u32).to_be_bytes());
        header[16..24].copy_from_slice(&event.time.0.to_be_bytes());
        header[24] = if has_json { HAS_EPOCH | HAS_JSON } else { HAS_EPOCH };
        header[25] = event.time_text.len() as u8;
        self.bytes.extend_from_slice(&header);
        self.bytes.extend_from_slice(event.time_text);
        self.bytes.extend_from_slice(event.body);
        if has_json {
            self.bytes.push(0);
            self.bytes.extend_from_slice(event.json);
        }
    }

    pub fn bytes(&self) -> usize {
        self.bytes.len()
    }

    pub fn is_empty(&self) -> bool {
        self.offsets.is_empty()
    }

    /// Numbers the records from `first` on, gives them their epoch, and checksums them.
    pub fn seal(self, first: Sequence, epoch: u64) -> Block {
        let Self { mut bytes, offsets } = self;
        let ends = offsets.iter().skip(1).map(|&end| end as usize).chain([bytes.len()]);
        for ((&start, end), sequence) in offsets.iter().zip(ends).zip(first.0..) {
            let stored = &mut bytes[start as usize..end];
            stored[8..16].copy_from_slice(&sequence.to_be_bytes());
            stored[HEADER..HEADER + EPOCH].copy_from_slice(&epoch.to_be_bytes());
            let checksum = crc32fast::hash(&stored[4..]);
            stored[..4].copy_from_slice(&checksum.to_be_bytes());
        }
        Block { first, end: first.plus(offsets.len() as u64), legacy_epoch: 0, bytes, offsets }
    }
}

/// All that the journal still has of the records from `first` up to `end`, in their stored form.
/// Records of that range may be missing.
///
/// It owns one buffer, and the offset of each record in it. A writer gets one from [`Batch::seal`].
/// A reader starts with [`hole`](Self::hole) and adds what it finds with
/// [`push_stored`](Self::push_stored). The publisher reads it with
/// [`records_from`](Self::records_from).
#[derive(Debug)]
pub struct Block {
    pub first: Sequence,
    pub end: Sequence,
    /// The epoch of the records that were stored without one.
    pub legacy_epoch: u64,
    bytes: Vec<u8>,
    offsets: Vec<u32>,
}

impl Block {
    /// A block for this range with no records in it.
    pub fn hole(first: Sequence, end: Sequence) -> Self {
        Self { first, end, legacy_epoch: 0, bytes: Vec::new(), offsets: Vec::new() }
    }

    /// The records in their stored form.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn reserve(&mut self, bytes: usize) {
        self.bytes.reserve(bytes);
    }

    /// Adds a record that is known to be sound, and to come after the others.
    pub fn push_stored(&mut self, stored: &[u8]) {
        self.offsets.push(self.bytes.len() as u32);
        self.bytes.extend_from_slice(stored);
    }

    pub fn covers(&self, sequence: Sequence) -> bool {
        (self.first..self.end).contains(&sequence)
    }

    pub fn records_from(&self, from: Sequence) -> impl Iterator<Item = Record<'_>> {
        let at = |offset: &u32| decode(&self.bytes[*offset as usize..], self.legacy_epoch);
        self.offsets[self.offsets.partition_point(|offset| at(offset).sequence < from)..]
            .iter()
            .map(at)
    }

    /// How many records of the range are missing.
    pub fn missing(&self) -> u64 {
        self.end.since(self.first) - self.offsets.len() as u64
    }

    /// The bytes that the block has allocated.
    pub fn memory(&self) -> usize {
        self.bytes.capacity() + 4 * self.offsets.capacity()
    }

    pub fn event_times(&self) -> impl Iterator<Item = Timestamp> {
        let time = |offset: &u32| i64::from_be_bytes(field(&self.bytes, *offset as usize + 16));
        self.offsets.iter().map(time).map(Timestamp)
    }

    /// The latest `eventTime`. Producers choose their events' times, so it need not be the last
    /// record's.
    pub fn latest_time(&self) -> Timestamp {
        self.event_times().max().unwrap_or(Timestamp(i64::MIN))
    }
}
