//! Opening a journal after any kind of stop. Only the headers and the last segment are read.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use super::Sequence;
use super::disk::{Access, Disk, SegmentFile};
use super::record::{self, Block};
use super::segment::{self, BootId, Header, Scan};
use super::writer::{Geometry, Segment, Writer};
use crate::base::time::Timestamp;

/// How a segment ends.
struct Ending {
    /// The number after its last record.
    head: Sequence,
    /// Where to cut off a torn write, or go on appending; `None` if it must be left as it is.
    append_at: Option<u64>,
    last_time: Option<Timestamp>,
    latest: Timestamp,
    /// Every byte was of a sound record.
    is_whole: bool,
}

impl Writer {
    /// Opens the journal, or starts one. `witnessed` is a head that it is known to have reached:
    /// if the files now end earlier, the difference is a gap, and its numbers are not used again.
    pub fn open(
        disk: Arc<dyn Disk>,
        geometry: Geometry,
        boot: BootId,
        witnessed: Sequence,
        now: Timestamp,
    ) -> io::Result<Self> {
        let mut names = disk.list()?;
        names.sort_unstable();
        let mut segments = VecDeque::<Segment>::new();
        let mut headers = Vec::new();
        for &first in &names {
            let file = disk.open(first, Access::Read)?;
            let header = Header::read(&*file)?;
            let previous_time = header.and_then(|header| header.previous_time);
            if let Some((before, (name, latest))) =
                segments.back_mut().zip(header.and_then(|it| it.previous_latest))
                && before.first == name
            {
                before.latest = latest;
            }
            let latest = Timestamp(i64::MAX);
            segments.push_back(Segment { first, bytes: file.length()?, previous_time, latest });
            headers.push(header);
        }
        let header = Header {
            created: now,
            previous_time: None,
            boot,
            boot_start: witnessed,
            previous_latest: None,
            length: segment::HEADER,
        };
        let mut writer = Self { disk, geometry, segments, open: None, header, head: witnessed };
        if names.is_empty() {
            // This fixes the log's creation time. On a full disk, the first append tries again.
            let _ = writer.start_segment(&Block::hole(witnessed, witnessed));
        } else {
            writer.resume(&names, &headers)?;
            let _ = writer.make_room(0);
        }
        Ok(writer)
    }

    fn resume(&mut self, names: &[Sequence], headers: &[Option<Header>]) -> io::Result<()> {
        let last = names.len() - 1;
        let ending = self.ending_of(names[last])?;
        self.head = self.head.max(ending.head);
        // A page that could not be read just now may have a later one.
        self.segments[last].latest =
            if ending.is_whole { ending.latest } else { Timestamp(i64::MAX) };
        self.header.previous_time = ending.last_time.or(self.segments[last].previous_time);
        if self.header.previous_time.is_none() && last > 0 {
            self.header.previous_time = self.ending_of(names[last - 1])?.last_time;
        }
        let newest_sound = headers.iter().rposition(Option::is_some);
        let known = newest_sound.and_then(|index| headers[index]);
        let same_boot = known.filter(|header| header.boot == self.header.boot);
        // A segment without a sound header may be of this boot; replaying too much is the safe side.
        let doubtful = names.get(newest_sound.map_or(0, |index| index + 1)).copied();
        self.header.boot_start =
            same_boot.map(|header| header.boot_start).or(doubtful).unwrap_or(self.head);
        self.header.created = known.map_or(self.header.created, |header| header.created);

        // What a killed agent wrote may be in the page cache only, and is about to be sent. On a
        // disk that refuses even this, the records are still better sent than held back.
        let settled = self.settle(names[last], ending.append_at);
        if let (Ok(file), Some(length)) = (settled, ending.append_at) {
            self.segments[last].bytes = length;
            self.open = (same_boot.is_some() && doubtful.is_none()).then_some(file);
        }
        Ok(())
    }

    fn settle(&self, segment: Sequence, length: Option<u64>) -> io::Result<Box<dyn SegmentFile>> {
        let file = self.disk.open(segment, Access::Write)?;
        if let Some(length) = length
            && length < file.length()?
        {
            file.truncate(length)?;
        }
        file.sync()?;
        self.disk.sync_names()?;
        Ok(file)
    }

    fn ending_of(&self, first: Sequence) -> io::Result<Ending> {
        let file = self.disk.open(first, Access::Read)?;
        let header = Header::read(&*file)?;
        let mut scan = Scan::new(&*file, Header::end(header), first)?;
        let (mut last_time, mut latest, mut sound) = (None, Timestamp(i64::MIN), scan.offset);
        while let Some(stored) = scan.next()? {
            let time = record::decode(stored).event.time;
            (last_time, latest, sound) =
                (Some(time), latest.max(time), sound + stored.len() as u64);
        }
        // A torn write ends short. A record that is all there but fails its checksum may have
        // been accepted before it was damaged, so it keeps its number and is announced as lost.
        let (sound_end, mut head, mut at) = (scan.offset, scan.expected, scan.offset);
        while at + record::HEADER as u64 <= scan.length {
            let rest = scan.length - at;
            let (sequence, length) = record::claims(scan.bytes(at, record::HEADER)?);
            at += match length.map(|length| length as u64) {
                Some(length) if length == rest || (length < rest && sequence == head) => length,
                _ if sequence == head && scan.is_whole_but_for_its_length(at)? => rest,
                _ => break,
            };
            head = head.plus(1);
        }
        let append_at = (at == sound_end && sound_end <= scan.length).then_some(sound_end);
        Ok(Ending { head, append_at, last_time, latest, is_whole: sound == scan.length })
    }
}

impl Scan<'_> {
    /// Whether the rest of the file is one sound record, had its length not been damaged.
    fn is_whole_but_for_its_length(&mut self, at: u64) -> io::Result<bool> {
        let Ok(rest) = u32::try_from(self.length - at) else { return Ok(false) };
        if rest as usize > record::MAX_LENGTH {
            return Ok(false);
        }
        let mut stored = self.bytes(at, rest as usize)?.to_vec();
        stored[4..8].copy_from_slice(&rest.to_be_bytes());
        Ok(record::is_sound(&stored))
    }
}
