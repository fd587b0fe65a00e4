//! RFC 6022's counters, for one session or for all of them.

use std::cell::Cell;

use homeward_yang::Node;
use homeward_yang::schema::module::MONITORING;

/// In the order of the module. The first three are not kept by session.
#[derive(Clone, Copy)]
pub(crate) enum Counter {
    InBadHellos,
    InSessions,
    DroppedSessions,
    InRpcs,
    InBadRpcs,
    OutRpcErrors,
    OutNotifications,
}

const COUNTER_NAMES: [&str; 7] = [
    "in-bad-hellos",
    "in-sessions",
    "dropped-sessions",
    "in-rpcs",
    "in-bad-rpcs",
    "out-rpc-errors",
    "out-notifications",
];

#[derive(Default)]
pub(super) struct Counters([Cell<u32>; 7]);

impl Counters {
    pub fn add(&self, counter: Counter, count: u32) {
        let cell = &self.0[counter as usize];
        cell.set(cell.get().wrapping_add(count));
    }

    /// The counters from `first` on.
    pub fn leaves(&self, first: Counter) -> impl Iterator<Item = Node> {
        let named = COUNTER_NAMES.into_iter().zip(&self.0).skip(first as usize);
        named.map(|(name, count)| Node::leaf(MONITORING, name, count.get()))
    }
}
