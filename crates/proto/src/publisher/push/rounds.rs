//! Showing the generators a snapshot: the caller asks what one must have, takes it, and brings it.

use std::collections::BTreeSet;
use std::time::Duration;

use homeward_yang::Name;
use homeward_yang::schema::module::INTERFACES;
use homeward_yang::time::Now;

use super::generator::UpdateGenerator;
use super::views::{self, Snapshot, Views};
use crate::access::User;
use crate::model::push::{PushError, Trigger};
use crate::model::{SubscriptionId, SubscriptionParams};
use crate::publisher::connection::ConnectionId;
use crate::publisher::receiver::{Receiver, ReceiverId};
use crate::publisher::states::ReceiverState;
use crate::publisher::{Action, Publisher, SubscribeError};

/// A periodic round ends after this many different selections, and leaves the rest due.
const MAX_VIEWS: usize = 16;

#[derive(Clone, Copy, PartialEq)]
pub enum Round {
    /// For the periodic subscriptions that are due. It has the counters.
    Periods,
    /// For all on-change subscriptions.
    Changes,
}

/// Whose a generator is.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Holder {
    Journal(SubscriptionId),
    Receiver(ReceiverId),
}

impl Round {
    fn concerns(self, generator: &UpdateGenerator, now: Now) -> bool {
        match self {
            Self::Periods => {
                !generator.is_on_change() && generator.deadline(true) <= Some(now.uptime)
            }
            Self::Changes => generator.is_on_change(),
        }
    }
}

impl Publisher {
    /// The uptimes at which a periodic round, and one for changes, is next due.
    pub fn next_rounds(&mut self, now: Now) -> [Option<Duration>; 2] {
        self.generators.replicas.retain(|id, _| self.receivers.contains_key(id));
        let mut generators = self.all_generators();
        for at in 0..generators.len() {
            if generators[at].0.needs_phase() {
                let phase =
                    generators.iter().find_map(|(other, _)| other.phase_for(generators[at].0, now));
                generators[at].0.join(phase.unwrap_or(now.uptime));
            }
        }
        let mut next = [None, None];
        for (generator, has_room) in generators {
            let due = generator.schedule(now).or_else(|| generator.deadline(has_room));
            let earliest = &mut next[usize::from(generator.is_on_change())];
            *earliest = due.into_iter().chain(*earliest).min();
        }
        next
    }

    /// Which of the operational datastore's top-level nodes the round needs, by rank. `None` if no
    /// subscription takes part in it.
    pub fn needs_of(&mut self, round: Round, now: Now) -> Option<Vec<bool>> {
        let count = self.policy.schema.root.children.len();
        let mut generators = self.all_generators();
        generators.retain(|(generator, _)| round.concerns(generator, now));
        let needs = |rank| {
            generators.iter().any(|(generator, _)| {
                generator.is_operational() && views::needs(&generator.params, rank)
            })
        };
        (!generators.is_empty()).then(|| (0..count).map(needs).collect())
    }

    /// `due` is when `needs_of` was asked.
    pub fn sample(&mut self, round: Round, snapshot: &Snapshot, due: Now, now: Now) {
        self.conclude_due(now);
        let has_room = self.journal_has_room();
        let schema = self.policy.schema.clone();
        let limits = self.limits.clone();
        let mut views = Views::new(snapshot, &schema, &limits);
        for holder in self.turns(round, due) {
            if round == Round::Periods && views.count() >= MAX_VIEWS {
                break;
            }
            match holder {
                Holder::Journal(id) => self.sample_for_journal(id, &mut views, has_room, now),
                Holder::Receiver(id) => self.sample_for_receiver(id, &mut views, now),
            }
        }
        if !self.generators.unwritten.is_empty() || self.generators.is_resync_wanted {
            self.actions.push_back(Action::Journal);
        }
    }

    /// Shows a snapshot to a receiver's own generator, and queues what comes of it for its session.
    fn sample_for_receiver(&mut self, id: ReceiverId, views: &mut Views<'_>, now: Now) {
        let Some(receiver) = self.receivers.get_mut(&id) else { return };
        let Some(connection) = receiver.connection else { return };
        let Some(session) = self.connections.session(connection) else { return };
        let Some(live) = receiver.live_updates() else { return };
        let has_room = live.has_room();
        let made =
            live.generator.look(views, Some((&session.user, &session.rights)), has_room, now);
        if made.update.is_none() {
            return;
        }
        receiver.take(id, made, session, (now, now.uptime + self.limits.suspension()));
        if receiver.state == ReceiverState::Suspended {
            self.next_suspension_limit = Some(now.uptime);
        }
        self.actions.push_back(Action::Wake(connection));
    }

    /// Those that take part in a round. The longest due come first, so that none is left for ever.
    fn turns(&mut self, round: Round, now: Now) -> Vec<Holder> {
        let context = |generator: &UpdateGenerator, holder| {
            round.concerns(generator, now).then(|| (generator.deadline(true), holder))
        };
        let journalling = self.generators.journalling.iter();
        let mut turns = BTreeSet::new();
        turns.extend(
            journalling.filter_map(|(id, generator)| context(generator, Holder::Journal(*id))),
        );
        for id in &self.generators.live {
            let live = self.receivers.get_mut(id).and_then(Receiver::live_updates);
            turns.extend(live.and_then(|live| context(&live.generator, Holder::Receiver(*id))));
        }
        turns.into_iter().map(|(_, holder)| holder).collect()
    }

    /// Refuses terms that would give `user` a full update that is too big, or none at all.
    pub fn check_size(
        &self,
        params: &SubscriptionParams,
        user: &User,
        snapshot: &Snapshot,
    ) -> Result<(), SubscribeError> {
        let Some(push) = params.push() else { return Ok(()) };
        let schema = &*self.policy.schema;
        let rights = self.policy.rights(user);
        let view =
            Views::new(snapshot, schema, &self.limits).of(params, push, Some((user, &rights)));
        let view = view.map_err(|_| SubscribeError::FilterSteps)?;
        let bytes = view.text(params.encoding, schema).len();
        let most = self.limits.update_bytes;
        match push.trigger {
            Trigger::Periodic { .. } if bytes > most => {
                Err(SubscribeError::Push(PushError::UpdateSize(bytes, most)))
            }
            Trigger::OnChange { sync: true, .. } if bytes > most => {
                Err(SubscribeError::Push(PushError::SyncSize(bytes, most)))
            }
            _ => Ok(()),
        }
    }

    /// RFC 8641 4.4.4, for a subscription that is `established` on the connection.
    pub fn resync(&mut self, connection: ConnectionId, id: SubscriptionId) {
        for member in self.subscriptions.get(&id).iter().flat_map(|found| &found.receivers) {
            let flow =
                self.receivers.get_mut(member).and_then(|receiver| receiver.flow_on(connection));
            if let Some(live) = flow.and_then(|flow| flow.live.as_mut()) {
                live.generator.resync();
            }
        }
        self.actions.push_back(Action::Sample);
    }

    /// The connection could not carry one of the subscription's patches, so its receivers' copies are wrong.
    pub fn patch_lost(&mut self, connection: ConnectionId, id: SubscriptionId) {
        self.resync(connection, id);
        for member in self.receivers_of(id) {
            if self
                .receivers
                .get(&member)
                .is_some_and(|receiver| receiver.connection == Some(connection))
            {
                self.resync_receiver(member, true);
            }
        }
    }

    /// The subscriptions so far come from the store, and their receivers may have had updates.
    pub fn note_restart(&mut self) {
        for (id, receiver) in &mut self.receivers {
            receiver.is_interrupted = true;
            if receiver.params.push().is_some() {
                self.generators.replicas.entry(*id).or_default().has_had_data = true;
            }
        }
        self.generators.journalling.values_mut().for_each(UpdateGenerator::resync);
    }

    /// The kernel has dropped reports. Copies will be right, but a change that was undone is lost.
    pub fn note_unseen_changes(&mut self) {
        let rank =
            self.policy.schema.root.find(&Name::new(INTERFACES, "interfaces")).map(|(at, _)| at);
        for (generator, _) in self.all_generators() {
            if generator.is_operational()
                && rank.is_some_and(|rank| views::needs(&generator.params, rank))
            {
                generator.note_unseen_changes();
            }
        }
    }

    /// RFC 8641 3.9: what a user may no longer read is deleted from its copy. For a journal, where
    /// nothing is known of any user's copy, that takes a full update.
    pub(in crate::publisher) fn review_generators_rights(&mut self) {
        for (generator, _) in self.all_generators() {
            generator.rights_changed();
        }
        for id in Vec::from_iter(self.generators.journalling.keys().copied()) {
            for receiver in self.receivers_of(id) {
                self.resync_receiver(receiver, true);
            }
        }
        self.actions.push_back(Action::Sample);
    }

    /// Each with whether there is room for an update of its.
    fn all_generators(&mut self) -> Vec<(&mut UpdateGenerator, bool)> {
        let has_room = self.journal_has_room();
        let live = &mut self.generators.live;
        let has_generator =
            |receiver: &Receiver| receiver.flow.as_ref().is_some_and(|it| it.live.is_some());
        live.retain(|id| self.receivers.get(id).is_some_and(has_generator));
        let span = live
            .first()
            .zip(live.last())
            .map(|(first, last)| self.receivers.range_mut(first..=last));
        let live =
            span.into_iter().flatten().filter_map(|(_, receiver)| receiver.live_updates()).map(
                |live| {
                    let has_room = live.has_room();
                    (&mut live.generator, has_room)
                },
            );
        live.chain(self.generators.journalling.values_mut().map(|generator| (generator, has_room)))
            .collect()
    }
}
