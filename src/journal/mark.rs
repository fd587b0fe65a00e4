//! A journal's high-water mark: the sequence number that it has reached, kept in a small file of
//! its own.
//!
//! Segments cannot tell that their own end has been lost. The mark can, and so the loss is
//! announced with a count that is never too low. It is overwritten after each batch, but synced
//! only when its ceiling is raised, so it costs the flash next to nothing.

use std::io;

use homeward_proto::record::block::field;
use homeward_proto::record::{Bound, Sequence, Uncounted};
use homeward_system::file::{Access, DiskFile, directory_of};

use super::BootId;
use super::files::Files;

const MAGIC: &[u8; 8] = b"HWMARK\0\x01";
/// The ceiling is raised by at least this many records, and by at least this many batches.
const RESERVED_RECORDS: u64 = 1024;
const RESERVED_BATCHES: u64 = 32;

#[derive(Clone, Copy, Debug)]
pub(super) struct Mark {
    /// Within this boot the page cache has kept every write of the mark, so `head` is exact.
    pub boot: BootId,
    /// The journal has reached this head.
    pub head: Sequence,
    /// The journal has not passed this head. It equals `head` after a clean stop.
    pub ceiling: Sequence,
    pub uncounted: Option<Uncounted>,
}

impl Mark {
    /// Reads the mark's file. Returns `None` if it is missing, unreadable or damaged.
    pub fn read(files: &Files) -> Option<Self> {
        let bytes = files.disk.read(&files.mark).ok()??;
        let (content, checksum) = bytes.split_last_chunk()?;
        if !content.starts_with(MAGIC) || *checksum != crc32fast::hash(content).to_be_bytes() {
            return None;
        }
        let number = |offset| Sequence(u64::from_be_bytes(field(content, offset)));
        let bound = match field(content, 48) {
            [1] => Some(Bound::AtMost),
            [2] => Some(Bound::AtLeast),
            _ => None,
        };
        Some(Self {
            boot: BootId(field(content, 8)),
            head: number(24),
            ceiling: number(32),
            uncounted: bound.map(|bound| Uncounted { end: number(40), bound }),
        })
    }

    fn encode(&self) -> Vec<u8> {
        let mut bytes = [&MAGIC[..], &self.boot.0].concat();
        let end = self.uncounted.map(|uncounted| uncounted.end).unwrap_or_default();
        for number in [self.head, self.ceiling, end] {
            bytes.extend(number.0.to_be_bytes());
        }
        bytes.push(match self.uncounted.map(|uncounted| uncounted.bound) {
            None => 0,
            Some(Bound::AtMost) => 1,
            Some(Bound::AtLeast) => 2,
        });
        bytes.extend(crc32fast::hash(&bytes).to_be_bytes());
        bytes
    }
}

/// Owns the mark's file, and keeps it in step with the journal: `reserve` comes before each batch,
/// and `advance` after it. A mark that cannot be written is removed, since having none is safe.
pub(super) struct MarkWriter {
    files: Files,
    pub mark: Mark,
    /// `None` until the file has been written and synced, and again after any failure.
    file: Option<Box<dyn DiskFile>>,
}

impl MarkWriter {
    /// The mark of a journal that has just been opened, and so has not passed `head`.
    pub fn new(files: Files, boot: BootId, head: Sequence, uncounted: Option<Uncounted>) -> Self {
        Self { files, mark: Mark { boot, head, ceiling: head, uncounted }, file: None }
    }

    /// Raises the ceiling, if need be, before `count` more records are written. After an error they
    /// must not be written, because the file may have a ceiling below them.
    pub fn reserve(&mut self, count: u64) -> io::Result<()> {
        let end = self.mark.head.plus(count);
        if end <= self.mark.ceiling && self.file.is_some() {
            return Ok(());
        }
        self.mark.ceiling = end.plus(RESERVED_RECORDS.max(RESERVED_BATCHES * count));
        self.write_durably()
    }

    /// Notes, without a sync, that the records before `head` are durable and about to be accepted.
    pub fn advance(&mut self, head: Sequence) {
        self.mark.head = head;
        if let Some(file) = &self.file
            && file.write_at(&self.mark.encode(), 0).is_err()
        {
            let _ = self.write_durably();
        }
    }

    /// Lowers the ceiling to the head and syncs, so that a later boot can trust the head as exact.
    /// That holds until the next `reserve`.
    pub fn settle(&mut self) {
        self.mark.ceiling = self.mark.head;
        // If this fails, the file is gone or has its earlier ceiling, which is still true.
        let _ = self.write_durably();
    }

    fn write_durably(&mut self) -> io::Result<()> {
        let Files { disk, mark: path, .. } = &self.files;
        let bytes = self.mark.encode();
        let written = match self.file.take() {
            Some(file) => file.write_at(&bytes, 0).and_then(|()| file.sync()).map(|()| file),
            // The old mark is overwritten in place, so that no crash leaves it empty.
            None => (disk.open(path, Access::Write))
                .or_else(|_| disk.open(path, Access::Create))
                .and_then(|file| {
                    file.write_at(&bytes, 0)?;
                    file.truncate(bytes.len() as u64)?;
                    file.sync()?;
                    disk.sync_names(directory_of(path))?;
                    Ok(file)
                }),
        };
        match written {
            Ok(file) => self.file = Some(file),
            Err(_) => disk.remove_durably(path)?,
        }
        Ok(())
    }
}
