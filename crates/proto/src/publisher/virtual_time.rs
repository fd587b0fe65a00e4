//! The virtual time of weighted fair queueing, which flows and connections keep for the scheduler.

/// A flow's place in its connection's queue. The lowest is served first.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct VirtualTime {
    pub time: u64,
    /// Among equals, the one that has waited longest goes first.
    pub ticket: u64,
}
