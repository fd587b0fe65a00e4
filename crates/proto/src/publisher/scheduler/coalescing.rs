//! Bundle coalescing: subscriptions that share a bundle and a position in a stream advance
//! together, so that a record is sent once and names all that it matched. It gives way to weights
//! and dependencies.

use super::{Outcome, Quantum, Scheduler};
use crate::publisher::ids::{ReceiverId, StreamId};
use crate::publisher::receivers::Step;
use crate::record::Sequence;

/// How many records the leader sends before the others follow. A bundle can exceed its size by this
/// many.
const STRIDE: u64 = 8;

impl Scheduler<'_> {
    pub(super) fn may_coalesce(&self, members: &[ReceiverId]) -> bool {
        let mut params = members.iter().filter_map(|id| Some(self.receivers.get(*id)?.params()));
        members.len() > 1
            && params.all(|params| params.weighting.is_none() && params.dependency.is_none())
    }

    /// Serves `leader`, and then those of the `members` that are at the records that it has passed.
    pub(super) fn serve_coalesced(
        &mut self,
        leader: ReceiverId,
        members: &[ReceiverId],
        mut quantum: Quantum,
    ) -> Outcome {
        let place = self.position_of(leader);
        let Some((stream, from)) =
            place.filter(|(stream, next)| *next < self.streams.get(*stream).extent.head)
        else {
            return self.serve(leader, quantum);
        };

        quantum.until = Some(from.plus(STRIDE));
        let mut outcome = self.serve(leader, quantum);
        let to = self.position_of(leader).map_or(from, |(_, next)| next.min(from.plus(STRIDE)));
        quantum.until = Some(to);
        quantum.is_following = true;
        for &id in members.iter().filter(|_| to > from) {
            while self
                .position_of(id)
                .is_some_and(|(own, next)| own == stream && (from..to).contains(&next))
            {
                let followed = self.serve(id, quantum);
                outcome.work = outcome.work.saturating_add(followed.work);
                if followed.step != Step::Progressed {
                    break;
                }
            }
        }
        outcome
    }

    fn position_of(&mut self, id: ReceiverId) -> Option<(StreamId, Sequence)> {
        let receiver = self.receivers.get_mut(id)?;
        Some((receiver.stream()?, receiver.next_record()?))
    }
}
