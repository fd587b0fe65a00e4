//! A datastore as a subscription's target (RFC 8641).
//!
//! A [`UpdateGenerator`] makes updates of the snapshots that the caller brings. A receiver has one to itself,
//! with a short queue in place of a journal; or the subscription has one that writes to a journal,
//! which its receivers walk like any stream's.

mod generator;
mod journalled;
mod live;
mod reading;
mod replica;
mod resync;
mod rounds;
mod update;
mod views;

use std::collections::{BTreeMap, BTreeSet};

use homeward_yang::time::Timestamp;

use super::receiver::ReceiverId;
use crate::model::SubscriptionId;
use generator::UpdateGenerator;
pub(super) use live::Live;
pub(super) use replica::Replica;
pub use rounds::Round;
pub use views::Snapshot;

#[derive(Default)]
pub(super) struct Generators {
    /// The receivers that have one, and some that no longer do.
    pub live: BTreeSet<ReceiverId>,
    journalling: BTreeMap<SubscriptionId, UpdateGenerator>,
    /// What those have made, and the caller has yet to take.
    unwritten: Vec<Unwritten>,
    /// The size of what the caller has taken, and is writing.
    writing_bytes: usize,
    /// Those of the receivers of datastores, and of some that have gone.
    pub replicas: BTreeMap<ReceiverId, Replica>,
    /// Some replica's resync may be waiting for its tree, or for its place in the journal.
    is_resync_wanted: bool,
    is_resync_unplaced: bool,
}

/// An update on its way to the journal.
pub struct Unwritten {
    pub subscription: SubscriptionId,
    pub time: Timestamp,
    pub xml: String,
}
