//! Taking state from producers, and waiting for them after a restart.

use homeward_proto::operational::device::Owner;
use homeward_yang::Name;
use homeward_yang::data::supplied::StateLayer;

use super::Operational;

/// How many of the owners that have not come back are named in the log.
const MAX_LOGGED: usize = 8;

impl Operational {
    /// The owner that stands for a new connection of a producer.
    pub fn new_owner(&self) -> Owner {
        self.last_connection.update(|last| last + 1);
        Owner::Connection(self.last_connection.get())
    }

    /// Replaces an owner's layer, after a request about the top-level nodes `tops`, or about all.
    /// The caller then awaits `save_owners`.
    pub fn supply_state(
        &self,
        owner: &Owner,
        layer: StateLayer,
        tops: Option<&[Name]>,
    ) -> Result<(), String> {
        self.change_state(|state| {
            state.set_layer(owner, layer, &self.limits)?;
            let owners = &mut *self.owner_file.owners();
            let Some(tops) = tops else {
                owners.claim_all(owner);
                return Ok(());
            };
            let ranks = tops.iter().filter_map(|top| Some(self.schema.root.find(top)?.0));
            for rank in ranks.filter(|rank| *rank >= self.schema.own_tops) {
                owners.claim(owner, rank);
            }
            Ok(())
        })
    }

    /// A connection has ended, and its layer goes with it.
    pub fn withdraw_state(&self, connection: &Owner) {
        self.owner_file.owners().disconnect(connection);
        // Only growth can be refused.
        let _ = self
            .change_state(|state| state.set_layer(connection, StateLayer::default(), &self.limits));
    }

    /// Stores the list of owners if it has changed.
    pub async fn save_owners(&self) {
        self.owner_file.save(&self.schema).await;
    }

    /// Waits for `limits.state-wait-seconds`, and then treats the state as complete.
    pub(super) async fn stop_awaiting_owners(&self) {
        if self.owner_file.awaited_tops().is_empty() {
            return;
        }
        tokio::time::sleep(self.limits.state_wait()).await;
        if self.owner_file.awaited_tops().is_empty() {
            return;
        }
        let missing = self.changing(|| self.owner_file.owners().give_up(&self.schema));
        self.save_owners().await;
        log::warn!(
            "no longer waiting for state that has not been supplied since the start \
             (limits.state-wait-seconds): {}{}",
            missing[..missing.len().min(MAX_LOGGED)].join(", "),
            if missing.len() > MAX_LOGGED { ", and more" } else { "" }
        );
    }
}
