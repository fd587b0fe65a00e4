//! A segment file: its header (docs/storage.md), and a scan that steps over damage.

use std::io;

use homeward_proto::record::block::{self, field};
use homeward_proto::record::{Sequence, Times};
use homeward_system::file::DiskFile;
use homeward_yang::time::Timestamp;

pub(super) const HEADER: usize = 84;
/// The header lengths of older formats. Version 1 has no `previous_latest`, and version 2 has only
/// one of the two times in `before`.
const VERSION_1_HEADER: usize = 60;
const VERSION_2_HEADER: usize = 76;
const MAGIC: &[u8; 8] = b"HWJOURNL";
pub(super) const VERSION: u32 = 3;
const NO_TIME: i64 = i64::MIN;
const CHUNK: usize = 64 * 1024;
const PAGE: usize = 4096;
/// The byte that stands in for an unreadable page. It is not zero, because zeroes can also be a
/// write that never happened.
pub(super) const UNREADABLE: u8 = 0xff;

/// Tells one boot of the kernel from another.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct BootId(pub [u8; 16]);

impl BootId {
    /// A number from the boot id, which differs even between identical devices that started
    /// together.
    pub fn seed(self) -> u64 {
        u64::from_be_bytes(field(&self.0, 0))
    }
}

/// What is kept in memory of one segment file.
#[derive(Clone, Copy, Debug)]
pub(super) struct Segment {
    pub first: Sequence,
    pub bytes: u64,
    /// The times of all the records before this segment.
    pub before: Option<Times>,
    /// None of its records is later than this.
    pub latest: Timestamp,
    /// The epoch of its records, if they carry none.
    pub epoch: u64,
}

impl Segment {
    /// What the segment counts against the cap: at least a disk block, which also bounds the number
    /// of files.
    pub fn cost(&self) -> u64 {
        self.bytes.max(4096)
    }
}

/// The header of a segment file. It repeats what must be known after the earlier segments have been
/// deleted.
#[derive(Clone, Copy, Debug)]
pub(super) struct Header {
    pub version: u32,
    pub created: Timestamp,
    /// The times of all the records before this segment.
    pub before: Option<Times>,
    pub boot: BootId,
    pub boot_start: Sequence,
    /// The name of the segment before this one, and a time that none of its records is later than.
    pub previous_latest: Option<(Sequence, Timestamp)>,
}

impl Header {
    /// The header of a journal's first segment.
    pub fn first(created: Timestamp, boot: BootId, boot_start: Sequence) -> Self {
        Self { version: VERSION, created, before: None, boot, boot_start, previous_latest: None }
    }

    /// The offset at which a scan starts. Past a damaged header, the scan finds the first record by
    /// itself.
    pub fn end(header: Option<Self>) -> u64 {
        header.map_or(VERSION_1_HEADER, |header| header.length()) as u64
    }

    fn length(&self) -> usize {
        match self.version {
            1 => VERSION_1_HEADER,
            2 => VERSION_2_HEADER,
            _ => HEADER,
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        let sealed = |mut bytes: Vec<u8>| {
            bytes.extend(crc32fast::hash(&bytes).to_be_bytes());
            bytes
        };
        // The version has a checksum of its own, so that any release can tell a newer format
        // from damage.
        let mut bytes = sealed([&MAGIC[..], &VERSION.to_be_bytes()].concat());
        bytes.extend(self.created.0.to_be_bytes());
        bytes.extend(self.before.map_or(NO_TIME, |times| times.stored.0).to_be_bytes());
        bytes.extend(self.boot.0);
        bytes.extend(self.boot_start.0.to_be_bytes());
        let (previous, latest) = self.previous_latest.unwrap_or((Sequence(0), Timestamp(i64::MAX)));
        bytes.extend(previous.0.to_be_bytes());
        bytes.extend(latest.0.to_be_bytes());
        bytes.extend(self.before.map_or(NO_TIME, |times| times.latest.0).to_be_bytes());
        sealed(bytes)
    }

    /// Returns `None` for a damaged header, and an error for a newer format.
    pub fn read(file: &dyn DiskFile) -> io::Result<Option<Self>> {
        let (header, is_sound) = Self::read_unchecked(file)?;
        Ok(is_sound.then_some(header))
    }

    /// What the header's bytes say, and whether its checksums vouch for that.
    pub fn read_unchecked(file: &dyn DiskFile) -> io::Result<(Self, bool)> {
        let mut bytes = [0; HEADER];
        let length = file.length()?.min(HEADER as u64) as usize;
        read_what_is_readable(file, &mut bytes[..length], 0)?;
        let sealed =
            |end: usize| field(&bytes, end) == crc32fast::hash(&bytes[..end]).to_be_bytes();
        let has_version = bytes.starts_with(MAGIC) && sealed(12);
        let version = u32::from_be_bytes(field(&bytes, 8));
        if has_version && !(1..=VERSION).contains(&version) {
            return Err(io::Error::other(format!(
                "it has format version {version}, and this release reads up to {VERSION}; \
                 run a newer release"
            )));
        }
        let time = |offset| Timestamp(i64::from_be_bytes(field(&bytes, offset)));
        let number = |offset| Sequence(u64::from_be_bytes(field(&bytes, offset)));
        // Before version 3, this is the `eventTime` of the last record before the segment.
        let stored = time(24);
        let latest = match version {
            1 => stored,
            2 if time(64).0 == i64::MAX => stored,
            2 => stored.max(time(64)),
            _ => time(72),
        };
        let header = Self {
            version,
            created: time(16),
            before: (stored.0 != NO_TIME).then_some(Times { latest, stored }),
            boot: BootId(field(&bytes, 32)),
            boot_start: number(48),
            previous_latest: (version > 1).then_some((number(56), time(64))),
        };
        Ok((header, has_version && sealed(header.length() - 4)))
    }
}

/// Reads a range in which a page that the medium cannot return is filled with `UNREADABLE`, and so
/// is damage.
fn read_what_is_readable(file: &dyn DiskFile, buffer: &mut [u8], offset: u64) -> io::Result<()> {
    let unreadable = |error: &io::Error| {
        error.raw_os_error() == Some(nix::libc::EIO) || error.kind() == io::ErrorKind::UnexpectedEof
    };
    match file.read_at(buffer, offset) {
        Err(error) if unreadable(&error) => {}
        other => return other,
    }
    let mut done = 0;
    while done < buffer.len() {
        let at = offset + done as u64;
        let end = buffer.len().min(done + PAGE - (at % PAGE as u64) as usize);
        match file.read_at(&mut buffer[done..end], at) {
            Err(error) if unreadable(&error) => buffer[done..end].fill(UNREADABLE),
            other => other?,
        }
        done = end;
    }
    Ok(())
}

/// Walks the sound records of a segment, in order.
pub(super) struct Scan<'a> {
    file: &'a dyn DiskFile,
    pub length: u64,
    /// Where the last sound record ended.
    pub offset: u64,
    /// The least number that the next record can have.
    pub expected: Sequence,
    window: Vec<u8>,
    window_offset: u64,
}

impl<'a> Scan<'a> {
    pub fn new(file: &'a dyn DiskFile, offset: u64, expected: Sequence) -> io::Result<Self> {
        Ok(Self {
            file,
            length: file.length()?,
            offset,
            expected,
            window: Vec::new(),
            window_offset: 0,
        })
    }

    /// The next sound record, as stored. Past damage it is found by trying each byte; an event
    /// cannot imitate one, since a header has zero bytes and XML has none.
    pub fn next(&mut self) -> io::Result<Option<&[u8]>> {
        let plausible = self.expected..self.expected.plus(1 << 40);
        for at in self.offset..self.length {
            let (sequence, length) = block::parse_header(self.bytes(at, block::HEADER)?);
            if let Some(length) = length
                && plausible.contains(&sequence)
                && at + length as u64 <= self.length
                && block::has_valid_checksum(self.bytes(at, length)?)
            {
                self.offset = at + length as u64;
                self.expected = sequence.plus(1);
                return self.bytes(at, length).map(Some);
            }
        }
        Ok(None)
    }

    /// Up to `count` bytes from `at`; fewer at the end of the file.
    pub fn bytes(&mut self, at: u64, count: usize) -> io::Result<&[u8]> {
        let left = usize::try_from(self.length.saturating_sub(at)).unwrap_or(usize::MAX);
        let count = count.min(left);
        if at < self.window_offset
            || at + count as u64 > self.window_offset + self.window.len() as u64
        {
            self.window.resize(count.max(CHUNK).min(left), 0);
            self.window_offset = at;
            read_what_is_readable(self.file, &mut self.window, at)?;
        }
        Ok(&self.window[(at - self.window_offset) as usize..][..count])
    }
}
