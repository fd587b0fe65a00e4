//! Where a receiver's cursor starts, and what the store must know of it.

use super::receiver::{ReceiverId, floor};
use super::{Action, Publisher, extent_of};
use crate::model::{self, SubscriptionId};
use crate::record::Sequence;

/// A stream's name, and the first of its records that a receiver has not confirmed.
pub type Position = (String, Sequence);

#[derive(Debug, PartialEq)]
pub struct Cursor {
    pub subscription: SubscriptionId,
    pub receiver: String,
    /// `None` if it is to be forgotten.
    pub position: Option<Position>,
}

impl Publisher {
    /// The cursors that configuring this subscription will start or end. They are stored with
    /// the edit, so that a crash just after it loses no event.
    pub fn plan_cursors(
        &self,
        id: SubscriptionId,
        new: Option<&model::Subscription>,
    ) -> Vec<Cursor> {
        let cursor =
            |name: &String, position| Cursor { subscription: id, receiver: name.clone(), position };
        let old = self.subscriptions.get(&id).into_iter().flat_map(|old| &old.receivers);
        let old = old.filter_map(|id| self.receivers.get(id));
        let old: Vec<_> = old.filter(|receiver| receiver.params.is_configured()).collect();
        let names: Vec<_> =
            new.iter().flat_map(|new| &new.receivers).map(|each| &each.name).collect();
        let is_live = new.is_some_and(|new| new.params.is_live());
        let ended = old.iter().filter(|each| is_live || !names.contains(&&each.config.name));
        let mut cursors: Vec<_> = ended.map(|each| cursor(&each.config.name, None)).collect();
        // While the stream does not exist, cursors stay where they are: it may be a typing error.
        if let Some(params) = new.map(|new| &new.params)
            && let Some(stream) = self.stream_of(params)
        {
            let extent = &self.streams[stream.0].extent;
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
    pub fn take_cursors(&mut self, all: bool) -> Vec<Cursor> {
        let mut cursors = Vec::new();
        for receiver in self.receivers.values_mut().filter(|each| each.params.is_configured()) {
            if let (true, Some(stream)) =
                (std::mem::take(&mut receiver.unsaved) || all, receiver.stream)
            {
                cursors.push(Cursor {
                    subscription: receiver.params.id,
                    receiver: receiver.config.name.clone(),
                    position: Some((self.streams[stream.0].name.clone(), receiver.confirmed)),
                });
            }
        }
        cursors
    }

    /// Moves a receiver to the position that the store has for it. With none there and none in
    /// its subscription's stream, it starts at the earliest record that it may have.
    pub(super) fn place_cursor(&mut self, id: ReceiverId, stored: Option<Position>) {
        let stored = stored.and_then(|(name, next)| Some((self.stream_named(&name)?, next)));
        let wanted = self.receivers.get(&id).and_then(|receiver| self.stream_of(&receiver.params));
        let Some(receiver) = self.receivers.get_mut(&id) else { return };
        let stream = wanted.or(receiver.stream).or(stored.map(|(stream, _)| stream));
        let stream = stream.filter(|_| !receiver.params.is_live());
        if stream == receiver.stream {
            return;
        }
        let extent = extent_of(&self.streams, stream);
        let known =
            stored.filter(|(of, _)| Some(*of) == stream).map(|(_, next)| next.min(extent.head));
        let left = receiver.stream.map_or(0, |old| receiver.unsent(&self.streams[old.0].extent));
        receiver.place(stream, known.unwrap_or(floor(&receiver.params, extent)), left);
        receiver.unsaved = known.is_none();
        if left > 0 {
            self.actions.push_back(Action::Skipped(
                receiver.params.id,
                receiver.config.name.clone(),
                left,
            ));
        }
    }
}
