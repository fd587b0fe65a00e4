//! Subscriptions that share a bundle and a place in a stream go through it together, so that a record
//! is sent once and names all that it matched. Weights and dependencies come before that.

use homeward_yang::time::Now;

use super::flow::Step;
use super::receiver::ReceiverId;
use super::schedule::{Outcome, Quantum};
use super::sink::Output;
use super::{Publisher, StreamId};
use crate::record::Sequence;

/// How many records one leads by, and so by how many a bundle can go over its size.
const STRIDE: u64 = 8;

impl Publisher {
    pub(super) fn may_coalesce(&self, members: &[ReceiverId]) -> bool {
        let mut params = members.iter().filter_map(|id| Some(&self.receivers.get(id)?.params));
        members.len() > 1
            && params.all(|params| params.weighting.is_none() && params.dependency.is_none())
    }

    /// Gives `leader` its turn, and takes along those of the `members` that it would pass.
    pub(super) fn serve_coalesced(
        &mut self,
        leader: ReceiverId,
        members: &[ReceiverId],
        quantum: Quantum,
        output: &mut Output<'_>,
        now: Now,
    ) -> Outcome {
        let place = self.place_of(leader);
        let Some((stream, from)) =
            place.filter(|(stream, next)| *next < self.streams[stream.0].extent.head)
        else {
            return self.serve(leader, quantum, output, now);
        };
        let mut quantum = quantum;
        quantum.until = Some(from.plus(STRIDE));
        let mut outcome = self.serve(leader, quantum, output, now);
        let to = self.place_of(leader).map_or(from, |(_, next)| next.min(from.plus(STRIDE)));
        (quantum.until, quantum.is_following) = (Some(to), true);
        for &id in members.iter().filter(|_| to > from) {
            while self
                .place_of(id)
                .is_some_and(|(own, next)| own == stream && (from..to).contains(&next))
            {
                let followed = self.serve(id, quantum, output, now);
                outcome.work = outcome.work.saturating_add(followed.work);
                if followed.step != Step::Progressed {
                    break;
                }
            }
        }
        outcome
    }

    fn place_of(&mut self, id: ReceiverId) -> Option<(StreamId, Sequence)> {
        let receiver = self.receivers.get_mut(&id)?;
        Some((receiver.stream?, receiver.live_flow()?.next))
    }
}
