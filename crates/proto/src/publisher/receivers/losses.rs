//! The counts of what configured receivers were not sent, which outlive a restart of the agent.

use super::Receivers;
use super::receiver::Receiver;
use crate::model::SubscriptionId;
use crate::publisher::streams::Streams;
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
    /// Takes back the counts that the store has kept.
    pub fn restore_losses(&mut self, losses: &Losses, streams: &Streams) {
        let counters = &mut self.counters;
        counters.skipped = losses.skipped;
        counters.withheld = losses.withheld;
        counters.left_behind = losses.left_behind;
        if self.stream.is_some_and(|stream| streams.get(stream).name == losses.stream) {
            counters.skipped_until = counters.skipped_until.max(losses.skipped_until);
        }
        self.saved_losses = counters.losses();
    }
}

impl Receivers {
    /// Each receiver whose losses have changed since the last call; with `all`, each that has any.
    pub fn take_losses(
        &mut self,
        all: bool,
        streams: &Streams,
    ) -> Vec<(SubscriptionId, String, Losses)> {
        let mut changed = Vec::new();
        for receiver in self.by_id.values_mut().filter(|each| each.params.is_configured()) {
            let counts = receiver.counters.losses();
            let saved = std::mem::replace(&mut receiver.saved_losses, counts);
            if counts == saved && !(all && counts != [0; 3]) {
                continue;
            }
            let stream = receiver.stream.map(|stream| streams.get(stream).name.clone());
            let losses = Losses {
                skipped: receiver.counters.skipped,
                skipped_until: receiver.counters.skipped_until,
                left_behind: receiver.counters.left_behind,
                withheld: receiver.counters.withheld,
                stream: stream.unwrap_or_default(),
            };
            changed.push((receiver.params.id, receiver.config.name.clone(), losses));
        }
        changed
    }
}
