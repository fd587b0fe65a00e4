//! Subscriptions to a datastore (RFC 8641): who has a generator of updates, and when it is sampled.
//!
//! A generator makes updates from the snapshots that the caller brings. Either a receiver has one
//! to itself, with a short queue in place of a journal, or the subscription has one that writes to
//! a journal, which its receivers read like any stream's.

mod journalled;
mod resync;
mod rounds;

use std::collections::{BTreeMap, BTreeSet};

use homeward_yang::Schema;

use super::action::{Action, Actions};
use super::connections::Connections;
use super::ids::ReceiverId;
use super::receivers::Receivers;
use super::streams::Streams;
use super::subscriptions::Subscriptions;
use super::timers::Timers;
use super::update::generator::UpdateGenerator;
use super::update::replica::Replica;
use super::update::stored::Unwritten;
use crate::limits::Limits;
use crate::model::SubscriptionId;
pub use rounds::Round;
pub(crate) use rounds::check_update_size;

/// The state of YANG-Push that no single flow owns: the generators that write to the journal, what
/// they have made, and what is known of each receiver's copy.
///
/// The scheduler borrows the replicas from it. Everything else goes through a [`Sampler`].
#[derive(Default)]
pub(crate) struct YangPush {
    /// The receivers that have a generator of their own, and some that no longer do.
    live: BTreeSet<ReceiverId>,
    journalling: BTreeMap<SubscriptionId, UpdateGenerator>,
    /// What the journalling generators have made, and the caller has yet to take.
    unwritten: Vec<Unwritten>,
    /// The size of what the caller has taken, and is writing.
    writing_bytes: usize,
    /// One for each receiver of a datastore, and for some that have gone.
    replicas: BTreeMap<ReceiverId, Replica>,
    /// Some replica's resync may be waiting for its tree.
    is_resync_wanted: bool,
    /// Some replica's resync may be waiting for its place in the journal.
    is_resync_unplaced: bool,
}

/// [`YangPush`], with the parts that making updates reaches. The façade makes one for each call.
pub(crate) struct Sampler<'a> {
    pub push: &'a mut YangPush,
    pub receivers: &'a mut Receivers,
    pub connections: &'a mut Connections,
    pub timers: &'a mut Timers,
    pub actions: &'a mut Actions,
    pub subscriptions: &'a Subscriptions,
    pub streams: &'a Streams,
    pub schema: &'a Schema,
    pub limits: &'a Limits,
}

impl YangPush {
    pub fn replica(&mut self, id: ReceiverId) -> &mut Replica {
        self.replicas.entry(id).or_default()
    }

    /// The receiver's own generator is new, or has room again, and needs a snapshot.
    pub fn request_snapshot(&mut self, id: ReceiverId, actions: &mut Actions) {
        self.live.insert(id);
        actions.push_back(Action::Sample);
    }
}
