//! What a receiver has been sent, and what it has not (RFC 8639 2.8).

use crate::record::Sequence;

/// One receiver's counts of records.
#[derive(Clone, Copy, Default)]
pub(crate) struct Counters {
    pub sent: u64,
    /// Dropped by the filter or by access rules.
    pub excluded: u64,
    /// Dropped by access rules.
    pub withheld: u64,
    /// `withheld` covers the records before this one, so that none is counted twice.
    pub withheld_until: Sequence,
    /// Lost before they could be sent.
    pub skipped: u64,
    /// `skipped` covers the gaps before this record, so that none is counted twice.
    pub skipped_until: Sequence,
    /// Lost outside its current stream, and not yet announced: records of a former stream, or live
    /// updates that were never made.
    pub left_behind: u64,
}

impl Counters {
    pub fn withhold(&mut self, record: Sequence) {
        self.withheld += u64::from(record >= self.withheld_until);
        self.withheld_until = self.withheld_until.max(record.plus(1));
    }

    /// The counts that outlive a restart of the agent.
    pub fn losses(&self) -> [u64; 3] {
        [self.skipped, self.left_behind, self.withheld]
    }
}
