//! Where a receiver's cursor starts, and what the store must know of it.

use super::Receivers;
use super::flow::floor;
use super::receiver::Receiver;
use crate::model::{self, SubscriptionId};
use crate::publisher::action::{Action, Actions};
use crate::publisher::ids::ReceiverId;
use crate::publisher::streams::Streams;
use crate::record::Sequence;

/// A stream's name, and the first of its records that a receiver has not confirmed.
pub type Position = (String, Sequence);

/// A change to what the store has for one receiver.
#[derive(Debug, PartialEq)]
pub struct Cursor {
    pub subscription: SubscriptionId,
    pub receiver: String,
    /// `None` if it is to be forgotten.
    pub position: Option<Position>,
}

impl Receiver {
    /// Moves the cursor and the flow forward to `start`, without counting a gap.
    pub fn start_at(&mut self, start: Sequence) {
        self.confirmed = self.confirmed.max(start);
        if let Some(flow) = self.current_flow() {
            flow.next = flow.next.max(start);
        }
    }
}

impl Receivers {
    /// The cursors that start or end if the subscription that has the receivers `old` becomes
    /// `new`.
    pub fn plan_cursors(
        &self,
        id: SubscriptionId,
        old: &[ReceiverId],
        new: Option<&model::Subscription>,
        streams: &Streams,
    ) -> Vec<Cursor> {
        let cursor =
            |name: &String, position| Cursor { subscription: id, receiver: name.clone(), position };
        let old = old.iter().filter_map(|id| self.get(*id));
        let old: Vec<_> = old.filter(|receiver| receiver.params.is_configured()).collect();
        let names: Vec<_> =
            new.iter().flat_map(|new| &new.receivers).map(|each| &each.name).collect();
        let is_live = new.is_some_and(|new| new.params.is_live());
        let ended = old.iter().filter(|each| is_live || !names.contains(&&each.config.name));
        let mut cursors: Vec<_> = ended.map(|each| cursor(&each.config.name, None)).collect();
        // While the stream does not exist, cursors stay where they are: it may be a typing error.
        if let Some(params) = new.map(|new| &new.params)
            && let Some(stream) = streams.read_by(params)
        {
            let extent = &streams.get(stream).extent;
            let start =
                if params.replay { extent.oldest.max(extent.boot_start) } else { extent.head };
            let stays = |name: &&String| {
                old.iter().any(|each| each.config.name == **name && each.stream == Some(stream))
            };
            let started = names.into_iter().filter(|name| !stays(name));
            cursors.extend(started.map(|name| cursor(name, Some((params.stream.clone(), start)))));
        }
        cursors
    }

    /// The cursors that have moved since the last call; with `all`, every cursor.
    pub fn take_cursors(&mut self, all: bool, streams: &Streams) -> Vec<Cursor> {
        let mut cursors = Vec::new();
        for receiver in self.by_id.values_mut().filter(|each| each.params.is_configured()) {
            let is_unsaved = std::mem::take(&mut receiver.unsaved);
            if (is_unsaved || all)
                && let Some(stream) = receiver.stream
            {
                cursors.push(Cursor {
                    subscription: receiver.params.id,
                    receiver: receiver.config.name.clone(),
                    position: Some((streams.get(stream).name.clone(), receiver.confirmed)),
                });
            }
        }
        cursors
    }

    /// Puts a receiver whose stream has changed at the position that the store has for it there.
    /// With none, it starts at the earliest record that it may be sent.
    pub fn place_cursor(
        &mut self,
        id: ReceiverId,
        stored: Option<Position>,
        streams: &Streams,
        actions: &mut Actions,
    ) {
        let stored = stored.and_then(|(name, next)| Some((streams.named(&name)?, next)));
        let Some(receiver) = self.get_mut(id) else { return };
        let wanted = streams.read_by(&receiver.params);
        let stream = wanted.or(receiver.stream).or(stored.map(|(stream, _)| stream));
        let stream = stream.filter(|_| !receiver.params.is_live());
        if stream == receiver.stream {
            return;
        }
        let extent = streams.extent(stream);
        let known =
            stored.filter(|(of, _)| Some(*of) == stream).map(|(_, next)| next.min(extent.head));
        let left = receiver.stream.map_or(0, |old| receiver.unsent(&streams.get(old).extent));
        receiver.place(stream, known.unwrap_or(floor(&receiver.params, extent)), left);
        receiver.unsaved = known.is_none();
        if left > 0 {
            actions.push_back(Action::Skipped(
                receiver.params.id,
                receiver.config.name.clone(),
                left,
            ));
        }
    }
}
