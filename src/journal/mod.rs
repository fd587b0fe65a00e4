//! One stream's records, in append-only segment files. Every call here blocks.
//!
//! The [`Writer`] appends a batch with one sync, and keeps the files under their cap. Any number
//! of [`Reader`]s turn a sequence number into a [`Block`] of checked records. Sequence numbers are
//! dense, so a hole in a block is the records that damage has cost. Only where the journal's end was
//! lost along with the count of it is the hole's size a [`Bound`].

mod files;
mod mark;
mod reader;
mod record;
mod recovery;
mod segment;
mod writer;

#[cfg(any(test, fuzzing))]
#[allow(clippy::unwrap_used, clippy::expect_used)]
pub(crate) mod fuzz;
#[cfg(test)]
mod tests;

pub(crate) use files::Files;
pub(crate) use reader::{Bookmark, Reader};
pub(crate) use record::{Batch, Block, Event, Record};
pub(crate) use recovery::Saved;
pub(crate) use segment::BootId;
pub(crate) use writer::{Geometry, Writer};

use std::time::Duration;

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

/// What a count of lost records is, when it is not exact. The greater is the weaker promise.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Bound {
    AtMost,
    AtLeast,
}

/// The size of a gap that starts before `end` is only a bound.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Uncounted {
    pub end: Sequence,
    pub bound: Bound,
}

/// When a run of records happened.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Times {
    /// The latest `eventTime` among them. Producers choose it, so it need not be the last one's.
    pub latest: Timestamp,
    /// When the last of them was stored; or an `eventTime`, if one is a little later than that.
    pub stored: Timestamp,
}

impl Times {
    /// A producer's clock can be this far ahead of the device's, and still be believed.
    const SKEW: Duration = Duration::from_secs(600);

    /// Those of one record.
    fn of(event_time: Timestamp, stored: Timestamp) -> Self {
        Self { latest: event_time, stored: Self::believed(event_time, stored) }
    }

    /// The times of these records and of those that follow them.
    fn then(self, later: Self) -> Self {
        let stored = Self::believed(self.stored, later.stored);
        Self { latest: self.latest.max(later.latest), stored }
    }

    /// `time` if it is a little after `clock`, and otherwise `clock`.
    fn believed(time: Timestamp, clock: Timestamp) -> Timestamp {
        if (clock..clock.plus(Self::SKEW)).contains(&time) { time } else { clock }
    }

    /// A time, not after `now`, by which they had all happened. A record that is stamped far in the
    /// future counts as having happened when it was stored.
    pub fn end(self, now: Timestamp) -> Timestamp {
        if self.latest <= now { self.latest } else { self.stored.min(now) }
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
    /// Those of the records that have aged out.
    pub aged: Option<Times>,
    pub uncounted: Option<Uncounted>,
    pub bytes: u64,
}

impl Extent {
    pub const NONE: Self = Self {
        oldest: Sequence(0),
        head: Sequence(0),
        boot_start: Sequence(0),
        created: Timestamp(0),
        aged: None,
        uncounted: None,
        bytes: 0,
    };

    /// `replay-log-aged-time`: no record that has aged out happened after it.
    pub fn aged_time(&self, now: Timestamp) -> Option<Timestamp> {
        self.aged.map(|times| times.end(now))
    }

    /// Whether the size of a gap that starts at `first` is only a bound, and which.
    pub fn bound_of_gap(&self, first: Sequence) -> Option<Bound> {
        self.uncounted.filter(|uncounted| first < uncounted.end).map(|uncounted| uncounted.bound)
    }
}
