//! The counts of what configured receivers were not sent, which outlive a restart of the agent.

use super::Publisher;
use super::receiver::Receiver;
use crate::model::{self, SubscriptionId};
use crate::record::Sequence;

/// What the store keeps of one receiver's counters.
#[derive(Clone, Debug)]
pub struct Losses {
    pub skipped: u64,
    /// `skipped` has the gaps before this record of `stream`, however often they are announced.
    pub skipped_until: Sequence,
    /// Records of a former stream that the receiver has yet to be told of.
    pub left_behind: u64,
    pub withheld: u64,
    pub stream: String,
}

impl Receiver {
    fn loss_counts(&self) -> [u64; 3] {
        [self.counters.skipped, self.left_behind, self.counters.withheld]
    }
}

impl Publisher {
    /// Each receiver whose losses have changed since the last call; with `all`, each that has any.
    pub fn take_losses(&mut self, all: bool) -> Vec<(SubscriptionId, String, Losses)> {
        let mut changed = Vec::new();
        for receiver in self.receivers.values_mut().filter(|each| each.params.is_configured()) {
            let counts = receiver.loss_counts();
            let saved = std::mem::replace(&mut receiver.saved_losses, counts);
            if counts == saved && !(all && counts != [0; 3]) {
                continue;
            }
            let stream = receiver.stream.map(|stream| self.streams[stream.0].name.clone());
            let losses = Losses {
                skipped: receiver.counters.skipped,
                skipped_until: receiver.counters.skipped_until,
                left_behind: receiver.left_behind,
                withheld: receiver.counters.withheld,
                stream: stream.unwrap_or_default(),
            };
            changed.push((receiver.params.id, receiver.config.name.clone(), losses));
        }
        changed
    }

    /// Gives the receivers of a subscription that has just been restored what `stored` has for them.
    pub fn restore_losses(&mut self, id: SubscriptionId, stored: &dyn Fn(&str) -> Option<Losses>) {
        for member in self.subscriptions.get(&id).iter().flat_map(|found| &found.receivers) {
            let Some(receiver) = self.receivers.get_mut(member) else { continue };
            let Some(losses) = stored(&receiver.config.name) else { continue };
            let counters = &mut receiver.counters;
            counters.skipped = losses.skipped;
            counters.withheld = losses.withheld;
            if receiver.stream.is_some_and(|stream| self.streams[stream.0].name == losses.stream) {
                counters.skipped_until = counters.skipped_until.max(losses.skipped_until);
            }
            receiver.left_behind = losses.left_behind;
            receiver.saved_losses = receiver.loss_counts();
        }
    }

    /// The names of the subscription's receivers that configuring it as `new` will remove.
    pub fn receivers_removed_by<'a>(
        &'a self,
        id: SubscriptionId,
        new: Option<&'a model::Subscription>,
    ) -> impl Iterator<Item = &'a str> {
        let old = self.subscriptions.get(&id).into_iter().flat_map(|old| &old.config.receivers);
        let stays = move |name: &str| {
            new.is_some_and(|new| new.receivers.iter().any(|each| each.name == name))
        };
        old.map(|each| each.name.as_str()).filter(move |name| !stays(name))
    }
}
