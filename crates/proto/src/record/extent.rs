//! What the publisher knows of a journal: which records it holds, and what it has lost.

use std::time::Duration;

use homeward_yang::time::Timestamp;

use super::sequence::Sequence;

/// Which way a count of lost records may be off, when it is not exact. `AtLeast` sorts last because
/// it is the weaker promise.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Bound {
    AtMost,
    AtLeast,
}

/// Marks where losses could not be counted exactly: the size of a gap that starts before `end` is
/// only a bound.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Uncounted {
    pub end: Sequence,
    pub bound: Bound,
}

/// When a run of records happened.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Times {
    /// The latest `eventTime` among them. Producers choose it, so it need not be the last one's.
    pub latest: Timestamp,
    /// When the last of them was stored; or an `eventTime`, if one is a little later than that.
    pub stored: Timestamp,
}

impl Times {
    /// A producer's clock can be this far ahead of the device's, and still be believed.
    const SKEW: Duration = Duration::from_secs(600);

    /// The times of one record.
    pub fn of(event_time: Timestamp, stored: Timestamp) -> Self {
        Self { latest: event_time, stored: Self::believed(event_time, stored) }
    }

    /// The times of these records and of those that follow them.
    pub fn then(self, later: Self) -> Self {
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

/// A snapshot of what a journal holds: the records from `oldest` up to `head`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Extent {
    pub oldest: Sequence,
    /// The number that the next record will get.
    pub head: Sequence,
    /// The first record of this boot. It may have aged out, or be yet to come.
    pub boot_start: Sequence,
    pub created: Timestamp,
    /// The times of the records that have aged out, if any have.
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
