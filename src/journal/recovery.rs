//! Opening a journal after any kind of stop. Only the headers and the last segment are read.

use std::collections::VecDeque;
use std::io;

use homeward_proto::record::block::{self, Block};
use homeward_proto::record::{Bound, Sequence, Times, Uncounted};
use homeward_system::file::{Access, DiskFile};
use homeward_yang::time::Timestamp;

use super::files::Files;
use super::mark::{Mark, MarkWriter};
use super::segment::{self, BootId, Header, Scan, Segment};
use super::writer::{SizeLimits, Writer, new_epoch};

const SECTOR: u64 = 512;

/// What the store knows of a journal.
#[derive(Clone, Copy, Default)]
pub(crate) struct Saved {
    /// A head that the journal is known to have reached.
    pub head: Sequence,
    /// Damage has set cursors back, so a gap may now take in records that had been delivered.
    pub has_lost_cursors: bool,
}

/// How the last segment ends.
#[derive(Default)]
struct SegmentEnd {
    /// The number after its last sound record.
    head: Sequence,
    /// Where that record ends in the file.
    offset: u64,
    /// How many records the bytes after that can have held. A torn write has held none.
    damaged_records: u64,
    /// The segment has bytes after `offset`, and is of a version that is always written with a
    /// mark.
    needs_mark: bool,
    /// Records are missing before the last sound one.
    has_holes: bool,
    /// The times of the segment's sound records.
    times: Option<Times>,
    /// Every byte after the header belongs to a sound record.
    is_whole: bool,
}

impl Writer {
    /// Opens the journal, or starts one. If it is known to have held more than its files now do,
    /// the difference is a gap, and those numbers are not used again.
    pub fn open(
        files: Files,
        size_limits: SizeLimits,
        boot: BootId,
        saved: Saved,
        now: Timestamp,
    ) -> io::Result<Self> {
        let (segments, headers) = read_headers(&files)?;
        let end = segments.back().map(|last| read_end(&files, last.first)).transpose()?;
        let mark = Mark::read(&files);
        let (head, bound) =
            recover_head(end.as_ref().unwrap_or(&SegmentEnd::default()), mark, saved.head, boot);
        let bound = bound.or(saved.has_lost_cursors.then_some(Bound::AtMost));
        let earlier = mark.and_then(|mark| mark.uncounted);
        let weakest = |bound: Bound| earlier.map_or(bound, |earlier| earlier.bound.max(bound));
        let uncounted =
            bound.map(|bound| Uncounted { end: head, bound: weakest(bound) }).or(earlier);
        let mut writer = Self {
            mark: MarkWriter::new(files.clone(), boot, head, uncounted),
            files,
            size_limits,
            segments,
            open: None,
            header: Header::first(now, boot, head),
            head,
            epoch: new_epoch(boot),
        };
        if let Some(end) = end {
            writer.resume(&headers, &end, now);
            let _ = writer.make_room(0);
        } else {
            // The first segment's header records the log's creation time. On a full disk, the first
            // append tries again.
            let _ = writer.start_segment(&Block::hole(head, head));
        }
        writer.mark.settle();
        Ok(writer)
    }

    /// Carries over from the last segment what the next one's header must say, and keeps the
    /// segment open for appending if it is sound and of this boot.
    fn resume(&mut self, headers: &[Option<Header>], end: &SegmentEnd, now: Timestamp) {
        let last = headers.len() - 1;
        let newest_sound = headers.iter().rposition(Option::is_some);
        let known = newest_sound.and_then(|index| headers[index]);
        let same_boot = known.filter(|header| header.boot == self.header.boot);
        // A segment without a sound header may be of this boot; replaying too much is the safe
        // side.
        let doubtful = self.segments.get(newest_sound.map_or(0, |index| index + 1));
        let doubtful = doubtful.map(|segment| segment.first);
        self.header.boot_start =
            same_boot.map(|header| header.boot_start).or(doubtful).unwrap_or(self.head);
        self.header.created = known.map_or(self.header.created, |header| header.created);

        let has_gap = end.head < self.head;
        let has_unknown_times = has_gap || doubtful.is_some_and(|_| self.head > Sequence(0));
        let unknown = has_unknown_times.then_some(Times::of(now, now));
        let times = [known.and_then(|header| header.before), end.times, unknown];
        self.header.before = times.into_iter().flatten().reduce(Times::then);
        // Where a header is damaged, a later one's times cover the same records, and more.
        let mut later = self.header.before;
        for (segment, header) in self.segments.iter_mut().zip(headers).rev() {
            later = header.map_or(later, |header| header.before);
            segment.before = later.filter(|_| segment.first > Sequence(0));
        }
        // A page that could not be read just now may have a later time.
        if end.is_whole {
            self.segments[last].latest = end.times.map_or(Timestamp(i64::MIN), |it| it.latest);
        }

        // Damaged records are left as they are, since the disk may yet give them back.
        let length = (!has_gap && end.offset <= self.segments[last].bytes).then_some(end.offset);
        // What a killed agent wrote may be in the page cache only, and is about to be sent. On a
        // disk that refuses even this, the records are still better sent than held back.
        let settled = self.settle_segment(self.segments[last].first, length);
        if let (Ok(file), Some(length)) = (settled, length) {
            self.segments[last].bytes = length;
            let is_current = same_boot.is_some_and(|header| header.version == segment::VERSION);
            self.open = (is_current && doubtful.is_none()).then_some(file);
        }
    }

    /// Cuts off what comes after `length`, which was never accepted, and syncs the rest.
    fn settle_segment(
        &self,
        first: Sequence,
        length: Option<u64>,
    ) -> io::Result<Box<dyn DiskFile>> {
        let file = self.files.open(first, Access::Write)?;
        if let Some(length) = length
            && length < file.length()?
        {
            file.truncate(length)?;
        }
        file.sync()?;
        self.files.sync_names()?;
        Ok(file)
    }
}

/// Works out the next record's number. If the records lost before it cannot be counted exactly,
/// also returns whether the gap's size is an upper or a lower bound.
fn recover_head(
    end: &SegmentEnd,
    mark: Option<Mark>,
    saved_head: Sequence,
    boot: BootId,
) -> (Sequence, Option<Bound>) {
    let known = end.head.max(saved_head);
    // A mark whose ceiling is below the known head is an old file that was restored, so it is
    // ignored.
    let mark = mark.filter(|mark| mark.ceiling >= known);
    let reached = mark.map_or(known, |mark| mark.head.max(known));
    let ceiling = mark.map(|mark| mark.ceiling);
    if mark.is_some_and(|mark| mark.boot == boot) || ceiling == Some(reached) {
        return (reached, None);
    }
    let possible = end.head.plus(end.damaged_records);
    // With no mark, a torn write cannot be told from an end that has been cut off. One number is
    // passed over, so that a receiver that has all the others is told too.
    let unknown = (reached.plus(1), Some(Bound::AtLeast));
    match ceiling {
        None if end.needs_mark && possible == end.head => unknown,
        // A hole can be a batch that a power cut has left half written, and that was never
        // accepted.
        _ if possible == end.head && reached == end.head => {
            (reached, end.has_holes.then_some(Bound::AtMost))
        }
        // The damaged bytes account for all that is known to be missing.
        _ if possible >= reached => {
            (ceiling.unwrap_or(possible).min(possible), Some(Bound::AtMost))
        }
        Some(ceiling) => (ceiling, Some(Bound::AtMost)),
        None => unknown,
    }
}

/// The segments, and the header of each unless it is damaged.
fn read_headers(files: &Files) -> io::Result<(VecDeque<Segment>, Vec<Option<Header>>)> {
    let mut segments = VecDeque::<Segment>::new();
    let mut headers = Vec::new();
    let mut claims = Vec::new();
    for first in files.list()? {
        let file = files.open(first, Access::Read)?;
        let (claimed, is_sound) = Header::read_unchecked(&*file)?;
        let header = is_sound.then_some(claimed);
        if let Some(before) = segments.back_mut()
            && let Some((name, latest)) = header.and_then(|header| header.previous_latest)
            && before.first == name
        {
            before.latest = latest;
        }
        let latest = Timestamp(i64::MAX);
        segments.push_back(Segment {
            first,
            bytes: file.length()?,
            before: None,
            latest,
            epoch: 0,
        });
        headers.push(header);
        claims.push(claimed);
    }
    for (index, segment) in segments.iter_mut().enumerate() {
        let (earlier, later) = headers.split_at(index);
        segment.epoch = legacy_epoch(segment.first, claims[index], earlier, later);
    }
    Ok((segments, headers))
}

/// The epoch of a segment's records if they carry none, as in versions 1 and 2: its header's boot
/// and the log's creation time. `later` starts with its own header. If that is damaged, its
/// neighbours and what is left of it tell which boot it was of.
fn legacy_epoch(
    first: Sequence,
    claimed: Header,
    earlier: &[Option<Header>],
    later: &[Option<Header>],
) -> u64 {
    let previous = earlier.iter().flatten().next_back();
    let next = later.iter().flatten().next();
    let is_wiped = [0, segment::UNREADABLE].map(|byte| BootId([byte; 16])).contains(&claimed.boot);
    let is_of = |header: &&Header| is_wiped || header.boot_start == claimed.boot_start;
    let same_boot = next.filter(|header| header.boot_start <= first).or(previous.filter(is_of));
    let created = next.or(previous).unwrap_or(&claimed).created;
    same_boot.unwrap_or(&claimed).boot.seed() ^ created.0.cast_unsigned()
}

fn read_end(files: &Files, first: Sequence) -> io::Result<SegmentEnd> {
    let file = files.open(first, Access::Read)?;
    file.settle();
    let stored = file.metadata()?.modified;
    let header = Header::read(&*file)?;
    let mut scan = Scan::new(&*file, Header::end(header), first)?;
    let mut times: Option<Times> = None;
    let mut count = 0;
    let mut sound_bytes = scan.offset;
    while let Some(bytes) = scan.next()? {
        let own = Times::of(block::decode(bytes, 0).event.time, stored);
        times = Some(times.map_or(own, |earlier| earlier.then(own)));
        sound_bytes += bytes.len() as u64;
        count += 1;
    }
    let is_unwritten = (header.is_some() || count > 0) && scan.is_unwritten()?;
    Ok(SegmentEnd {
        head: scan.expected,
        offset: scan.offset,
        damaged_records: if is_unwritten { 0 } else { scan.damaged_records()? },
        needs_mark: scan.offset < scan.length
            && header.is_some_and(|header| header.version == segment::VERSION),
        has_holes: count < scan.expected.since(first),
        times,
        is_whole: sound_bytes == scan.length,
    })
}

impl Scan<'_> {
    /// Whether zeroes start exactly where the last sound record ends, in the middle of a sector. A
    /// power cut leaves that when the file's new length has reached the disk and its data has not.
    fn is_unwritten(&mut self) -> io::Result<bool> {
        let into_sector = (self.offset % SECTOR) as usize;
        let next = self.bytes(self.offset, SECTOR as usize - into_sector)?;
        Ok(into_sector > 0 && next.iter().all(|byte| *byte == 0))
    }

    /// How many records can have been in what follows the last sound one.
    fn damaged_records(&mut self) -> io::Result<u64> {
        let rest = self.length.saturating_sub(self.offset);
        if rest < block::HEADER as u64 {
            return Ok(0);
        }
        let (sequence, length) = block::parse_header(self.bytes(self.offset, block::HEADER)?);
        let length = length.filter(|_| sequence == self.expected).map(|length| length as u64);
        Ok(match length {
            Some(length) if length == rest => 1,
            // The start of the next record, which ends short, is a torn write.
            Some(length) if length > rest => self.is_whole_but_for_its_length(rest as u32)?.into(),
            _ => rest / block::HEADER as u64,
        })
    }

    /// Whether the `rest` of the file is one sound record, had its length not been damaged.
    fn is_whole_but_for_its_length(&mut self, rest: u32) -> io::Result<bool> {
        let mut stored = self.bytes(self.offset, rest as usize)?.to_vec();
        stored[4..8].copy_from_slice(&rest.to_be_bytes());
        Ok(block::has_valid_checksum(&stored))
    }
}
