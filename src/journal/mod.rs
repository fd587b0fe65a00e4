//! One stream's records, in append-only segment files. Every call here blocks.
//!
//! The [`Writer`] appends a batch with one sync, and keeps the files under their cap. Any number
//! of [`Reader`]s turn a sequence number into a [`Block`] of checked records. Sequence numbers are
//! dense, so a hole in a block is exactly the records that damage has cost.

mod disk;
mod reader;
mod record;
mod recovery;
mod segment;
mod writer;

#[cfg(any(test, fuzzing))]
#[allow(clippy::unwrap_used, clippy::expect_used)]
pub(crate) mod fuzz;
#[cfg(any(test, fuzzing))]
#[allow(clippy::unwrap_used)]
#[cfg_attr(fuzzing, allow(dead_code))]
mod simulated;
#[cfg(test)]
mod tests;

pub(crate) use disk::Directory;
pub(crate) use reader::{Bookmark, Reader};
pub(crate) use record::{Batch, Block, Event, Record};
pub(crate) use segment::BootId;
pub(crate) use writer::{Geometry, Writer};

use crate::base::time::Timestamp;

/// A record's place in its stream. It is given out only once the record is durable.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Sequence(pub u64);

impl Sequence {
    pub fn plus(self, count: u64) -> Self {
        Self(self.0.saturating_add(count))
    }

    pub fn minus(self, count: u64) -> Self {
        Self(self.0.saturating_sub(count))
    }

    /// How many records lie from `earlier` up to here; none if that is not earlier.
    pub fn since(self, earlier: Self) -> u64 {
        self.0.saturating_sub(earlier.0)
    }
}

/// What a journal holds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Extent {
    pub oldest: Sequence,
    /// The number that the next record will get.
    pub head: Sequence,
    /// The first record of this boot. It may have aged out, or be yet to come.
    pub boot_start: Sequence,
    pub created: Timestamp,
    /// The time of the last record that aged out.
    pub aged: Option<Timestamp>,
    pub bytes: u64,
}

impl Extent {
    pub const NONE: Self = Self {
        oldest: Sequence(0),
        head: Sequence(0),
        boot_start: Sequence(0),
        created: Timestamp(0),
        aged: None,
        bytes: 0,
    };
}
