//! Reading records back from the segment files.

use std::io;
use std::sync::Arc;

use homeward_proto::record::Sequence;
use homeward_proto::record::block::{self, Block};
use homeward_system::file::Access;
use homeward_yang::time::Timestamp;

use super::files::Files;
use super::segment::{Header, Scan, Segment};

/// A block stops growing at this size.
const BLOCK_BYTES: usize = 60 * 1024;

/// Reads blocks of checked records from a journal's segments, as they were when the writer made it.
///
/// It holds no file open, so it is cheap to clone and to hand to a blocking thread.
#[derive(Clone)]
pub(crate) struct SegmentReader {
    pub(super) files: Files,
    /// The segments, oldest first. The last may have grown since, so its length and its latest time
    /// may be out of date.
    pub(super) segments: Arc<[Segment]>,
}

/// Where a read stopped, so that the next need not scan the segment from its start.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Bookmark {
    pub next: Sequence,
    segment: Sequence,
    offset: u64,
}

impl SegmentReader {
    /// A sequence number before which every record is earlier than `time`, found without any I/O.
    pub fn seek(&self, time: Timestamp) -> Sequence {
        let found = self.segments.iter().find(|segment| segment.latest >= time);
        found.or(self.segments.last()).map(|segment| segment.first).unwrap_or_default()
    }

    /// A block that starts at `from`, which must be below `head`, and covers at least that number.
    pub fn read(
        &self,
        from: Sequence,
        head: Sequence,
        bookmarks: &[Bookmark],
    ) -> io::Result<(Block, Option<Bookmark>)> {
        let index = self.segments.partition_point(|segment| segment.first <= from);
        // Records numbered at or above the next segment's first were never accepted, so they are
        // ignored.
        let end = self.segments.get(index).map_or(head, |next| head.min(next.first));
        let mut block = Block::hole(from, end);
        let Some(&Segment { first: segment, epoch, .. }) = self.segments[..index].last() else {
            return Ok((block, None));
        };
        let file = match self.files.open(segment, Access::Read) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok((block, None)),
            file => file?,
        };
        block.legacy_epoch = epoch;
        let usable = bookmarks.iter().filter(|mark| mark.segment == segment && mark.next <= from);
        let mut scan = match usable.max_by_key(|mark| mark.next) {
            Some(mark) => Scan::new(&*file, mark.offset, mark.next)?,
            None => Scan::new(&*file, Header::end(Header::read(&*file)?), segment)?,
        };
        block.reserve(
            (scan.length.saturating_sub(scan.offset)).min(BLOCK_BYTES as u64 + 1024) as usize
        );
        while let Some(stored) = scan.next()? {
            let sequence = block::parse_header(stored).0;
            if sequence >= end {
                break;
            }
            if sequence < from {
                continue;
            }
            block.push_stored(stored);
            if block.bytes().len() >= BLOCK_BYTES || sequence.plus(1) == end {
                block.end = sequence.plus(1);
                return Ok((
                    block,
                    Some(Bookmark { next: scan.expected, segment, offset: scan.offset }),
                ));
            }
        }
        Ok((block, None))
    }
}
