//! The calls about subscriptions to a datastore (RFC 8641): snapshots in, and updates for the
//! journal out.

use std::time::Duration;

use homeward_yang::time::Now;

use super::Publisher;
use crate::access::User;
use crate::model::{SubscriptionId, SubscriptionParams};
use crate::publisher::ids::ConnectionId;
use crate::publisher::push::{Round, check_update_size};
use crate::publisher::subscriptions::SubscribeError;
use crate::publisher::update::stored::Unwritten;
use crate::publisher::update::views::Snapshot;

impl Publisher {
    /// The uptimes at which a periodic round, and one for changes, is next due.
    pub fn next_rounds(&mut self, now: Now) -> [Option<Duration>; 2] {
        self.sampler().next_rounds(now)
    }

    /// Which of the operational datastore's top-level nodes the round needs, by rank. `None` if no
    /// subscription takes part in it.
    pub fn needs_of(&mut self, round: Round, now: Now) -> Option<Vec<bool>> {
        self.sampler().needs_of(round, now)
    }

    /// Makes the round's updates from `snapshot`. `due` is when `needs_of` was asked.
    pub fn sample(&mut self, round: Round, snapshot: &Snapshot, due: Now, now: Now) {
        self.conclude_due(now);
        self.sampler().sample(round, snapshot, due, now);
    }

    /// Refuses parameters that would give `user` a full update that is too big, or none at all.
    pub fn check_size(
        &self,
        params: &SubscriptionParams,
        user: &User,
        snapshot: &Snapshot,
    ) -> Result<(), SubscribeError> {
        check_update_size(params, user, snapshot, &self.policy, &self.limits)
    }

    /// `resync-subscription` (RFC 8641 4.4.4), for a subscription that is `established` on the
    /// connection.
    pub fn resync(&mut self, connection: ConnectionId, id: SubscriptionId) {
        self.sampler().resync(connection, id);
    }

    /// The connection could not carry one of the subscription's patches, so its receivers' copies
    /// are wrong.
    pub fn patch_lost(&mut self, connection: ConnectionId, id: SubscriptionId) {
        self.sampler().patch_lost(connection, id);
    }

    /// The subscriptions so far come from the store, and their receivers may have had updates.
    pub fn note_restart(&mut self) {
        self.sampler().note_restart();
    }

    /// The kernel has dropped reports. Copies will be right, but a change that was undone is lost.
    pub fn note_unseen_changes(&mut self) {
        self.sampler().note_unseen_changes();
    }

    /// What is to be appended to the journal of updates, in this order. The caller then reports
    /// `updates_written`, even if there was nothing, before it takes any more.
    pub fn take_unwritten(&mut self, now: Now) -> Vec<Unwritten> {
        self.sampler().take_unwritten(now)
    }

    /// The journal has taken all that was unwritten, but for updates of the `refused`
    /// subscriptions.
    pub fn updates_written(&mut self, refused: &[SubscriptionId], now: Now) {
        self.sampler().updates_written(refused, now);
    }
}
