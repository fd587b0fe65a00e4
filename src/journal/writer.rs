//! Appending: group commit, new segments, and the size cap.

use std::collections::VecDeque;
use std::io;

use homeward_proto::record::block::{Batch, Block};
use homeward_proto::record::{Extent, Sequence, Times};
use homeward_system::file::{Access, DiskFile};
use homeward_yang::time::Timestamp;

use super::BootId;
use super::files::Files;
use super::mark::MarkWriter;
use super::reader::SegmentReader;
use super::segment::{self, Header, Segment};

/// The sizes that follow from a stream's cap.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SizeLimits {
    pub cap: u64,
}

impl SizeLimits {
    /// Small enough that deleting one costs little history, and that recovery scans little.
    fn segment(self) -> u64 {
        (self.cap / 16).min(2 << 20)
    }

    /// A batch that has reached this size takes no more events.
    pub fn batch(self) -> usize {
        (self.segment() / 4).min(256 << 10) as usize
    }

    /// No event may be stored longer than this, or it would push out all the others.
    pub fn largest_record(self) -> usize {
        (self.cap / 4).min(32 << 20) as usize
    }
}

/// An epoch for the records that are written from now on.
///
/// A number can be given out twice: after a write that failed, or after a loss that left no trace.
/// So each run of the agent, and each failure, starts a new epoch, and a record's identity is its
/// epoch and its number.
pub(super) fn new_epoch(boot: BootId) -> u64 {
    fastrand::u64(..) ^ boot.seed()
}

/// The one owner of a journal's files: its segments and its high-water mark.
///
/// [`Writer::open`] recovers them. After that, each [`Writer::append`] makes one batch durable, and
/// [`Writer::extent`] and [`Writer::reader`] say what there is to read. [`Writer::settle`] comes
/// last.
pub(crate) struct Writer {
    pub(super) files: Files,
    pub(super) mark: MarkWriter,
    pub(super) size_limits: SizeLimits,
    pub(super) segments: VecDeque<Segment>,
    /// The last segment, unless the next batch must start a new one.
    pub(super) open: Option<Box<dyn DiskFile>>,
    /// What the next segment's header will say.
    pub(super) header: Header,
    pub(super) head: Sequence,
    pub(super) epoch: u64,
}

impl Writer {
    /// Stores a batch whole or not at all. On success its records are durable.
    pub fn append(&mut self, batch: Batch, now: Timestamp) -> io::Result<Block> {
        let block = batch.seal(self.head, self.epoch);
        if let Err(error) = self.write(&block) {
            self.epoch = new_epoch(self.header.boot);
            return Err(error);
        }
        self.head = block.end;
        self.mark.advance(self.head);
        let times = block.event_times().map(|time| Times::of(time, now));
        self.header.before = self.header.before.into_iter().chain(times).reduce(Times::then);
        // The previous segment could not be deleted while it was the newest. If deleting fails now,
        // the next append reports it.
        let _ = self.make_room(0);
        Ok(block)
    }

    /// Notes durably how far the journal has got, so that any later damage is counted exactly.
    pub fn settle(&mut self) {
        self.mark.settle();
    }

    fn write(&mut self, block: &Block) -> io::Result<()> {
        self.mark.reserve(block.end.since(block.first))?;
        let size = block.bytes().len() as u64;
        let end = self.segments.back().map_or(0, |last| last.bytes);
        if end > segment::HEADER as u64 && end + size > self.size_limits.segment() {
            self.open = None;
        }
        match self.open.take() {
            Some(file) => {
                self.make_room(size)?;
                self.extend(file, end, block)
            }
            None => {
                self.make_room(4096.max(size + segment::HEADER as u64))?;
                self.start_segment(block)
            }
        }
    }

    pub fn extent(&self) -> Extent {
        let oldest = self.segments.front();
        Extent {
            oldest: oldest.map_or(self.head, |segment| segment.first),
            head: self.head,
            boot_start: self.header.boot_start,
            created: self.header.created,
            aged: oldest.and_then(|segment| segment.before),
            uncounted: self.mark.mark.uncounted,
            bytes: self.segments.iter().map(|segment| segment.bytes).sum(),
        }
    }

    /// A reader of the segments as they are now; it stays good while the last one grows.
    pub fn reader(&self) -> SegmentReader {
        SegmentReader {
            files: self.files.clone(),
            segments: self.segments.iter().copied().collect(),
        }
    }

    /// The names of the oldest and the newest segment, which change whenever the set does.
    pub fn span(&self) -> Option<(Sequence, Sequence)> {
        Some((self.segments.front()?.first, self.segments.back()?.first))
    }

    fn extend(&mut self, file: Box<dyn DiskFile>, end: u64, block: &Block) -> io::Result<()> {
        let records = block.bytes();
        if let Err(error) = file.write_at(records, end).and_then(|()| file.sync()) {
            // After a failed sync the kernel's copy cannot be trusted, so the file stays closed.
            // If this fails too, the next segment's name marks where this one ends.
            let _ = file.truncate(end).and_then(|()| file.sync());
            return Err(error);
        }
        if let Some(last) = self.segments.back_mut() {
            last.bytes += records.len() as u64;
            last.latest = last.latest.max(block.latest_time());
        }
        self.open = Some(file);
        Ok(())
    }

    pub(super) fn start_segment(&mut self, block: &Block) -> io::Result<()> {
        let first = self.head;
        let records = &block.bytes();
        let file = self.files.open(first, Access::Create)?;
        // A last segment without records has this name, and has just been overwritten.
        self.segments.retain(|segment| segment.first != first);
        self.header.previous_latest = self.segments.back().map(|last| (last.first, last.latest));
        let written = (file.write_at(&self.header.encode(), 0))
            .and_then(|()| file.write_at(records, segment::HEADER as u64))
            .and_then(|()| file.sync())
            .and_then(|()| self.files.sync_names());
        if let Err(error) = written {
            let _ = self.files.remove(first).and_then(|()| self.files.sync_names());
            return Err(error);
        }
        let bytes = (segment::HEADER + records.len()) as u64;
        self.segments.push_back(Segment {
            first,
            bytes,
            before: self.header.before,
            latest: block.latest_time(),
            epoch: self.epoch,
        });
        self.open = Some(file);
        Ok(())
    }

    /// Deletes the oldest segments, but never the newest, until `needed` more bytes fit.
    pub(super) fn make_room(&mut self, needed: u64) -> io::Result<()> {
        let mut used: u64 = self.segments.iter().map(Segment::cost).sum();
        while used + needed > self.size_limits.cap && self.segments.len() > 1 {
            let oldest = self.segments[0];
            self.files.remove(oldest.first)?;
            self.segments.pop_front();
            used -= oldest.cost();
        }
        Ok(())
    }
}
