//! Showing the generators a snapshot: the caller asks what one must have, takes it, and brings it.

use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use homeward_yang::Name;
use homeward_yang::schema::module::INTERFACES;
use homeward_yang::time::Now;

use super::Sampler;
use crate::access::{Policy, User};
use crate::limits::Limits;
use crate::model::push::{PushError, Trigger};
use crate::model::{SubscriptionId, SubscriptionParams};
use crate::publisher::action::Action;
use crate::publisher::ids::{ConnectionId, ReceiverId};
use crate::publisher::receivers::Receiver;
use crate::publisher::states::ReceiverState;
use crate::publisher::subscriptions::SubscribeError;
use crate::publisher::update::generator::UpdateGenerator;
use crate::publisher::update::views::{Snapshot, Views, needs_top};

/// A periodic round ends after this many different selections, and leaves the rest due.
const MAX_VIEWS: usize = 16;

/// One snapshot, shown to every generator of one kind.
#[derive(Clone, Copy, PartialEq)]
pub enum Round {
    /// For the periodic subscriptions that are due. Its snapshot includes counters.
    Periods,
    /// For all on-change subscriptions.
    Changes,
}

/// Whom a generator belongs to.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Owner {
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

impl Sampler<'_> {
    /// The uptimes at which a periodic round, and one for changes, is next due.
    pub fn next_rounds(&mut self, now: Now) -> [Option<Duration>; 2] {
        self.push.replicas.retain(|id, _| self.receivers.get(*id).is_some());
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
        let count = self.schema.root.children.len();
        let mut generators = self.all_generators();
        generators.retain(|(generator, _)| round.concerns(generator, now));
        let needs = |rank| {
            generators.iter().any(|(generator, _)| {
                generator.is_operational() && needs_top(&generator.params, rank)
            })
        };
        (!generators.is_empty()).then(|| (0..count).map(needs).collect())
    }

    /// Shows `snapshot` to the generators that took part in the round at the time `due`.
    pub fn sample(&mut self, round: Round, snapshot: &Snapshot, due: Now, now: Now) {
        let has_room = self.journal_has_room();
        let mut views = Views::new(snapshot, self.schema, self.limits);
        for owner in self.participants(round, due) {
            if round == Round::Periods && views.count() >= MAX_VIEWS {
                break;
            }
            match owner {
                Owner::Journal(id) => self.sample_for_journal(id, &mut views, has_room, now),
                Owner::Receiver(id) => self.sample_for_receiver(id, &mut views, now),
            }
        }
        if !self.push.unwritten.is_empty() || self.push.is_resync_wanted {
            self.actions.push_back(Action::Journal);
        }
    }

    /// Shows a snapshot to a receiver's own generator, and queues what comes of it for its session.
    fn sample_for_receiver(&mut self, id: ReceiverId, views: &mut Views<'_>, now: Now) {
        let Some(receiver) = self.receivers.get_mut(id) else { return };
        let Some(connection) = receiver.connection() else { return };
        let Some(open) = self.connections.open_mut(connection) else { return };
        let Some(live) = receiver.live_updates() else { return };
        let has_room = live.has_room();
        let made = live.generator.sample(views, Some((open.user(), open.rights())), has_room, now);
        if made.update.is_none() {
            return;
        }
        receiver.accept_sample(id, made, open, now.uptime + self.limits.suspension(), now);
        if receiver.state() == ReceiverState::Suspended {
            self.timers.check_suspensions_now(now);
        }
        self.actions.push_back(Action::Wake(connection));
    }

    /// The owners of the generators that take part in a round. The most overdue come first, so that
    /// none is starved.
    fn participants(&mut self, round: Round, now: Now) -> Vec<Owner> {
        let entry = |generator: &UpdateGenerator, owner| {
            round.concerns(generator, now).then(|| (generator.deadline(true), owner))
        };
        let journalling = self.push.journalling.iter();
        let mut participants = BTreeSet::new();
        participants.extend(
            journalling.filter_map(|(id, generator)| entry(generator, Owner::Journal(*id))),
        );
        for id in &self.push.live {
            let live = self.receivers.get_mut(*id).and_then(Receiver::live_updates);
            participants.extend(live.and_then(|live| entry(&live.generator, Owner::Receiver(*id))));
        }
        participants.into_iter().map(|(_, owner)| owner).collect()
    }

    /// RFC 8641 4.4.4, for the subscription's receiver on this connection.
    pub fn resync(&mut self, connection: ConnectionId, id: SubscriptionId) {
        for &member in self.subscriptions.receivers_of(id) {
            if let Some(receiver) = self.receivers.get_mut(member) {
                receiver.resync_live(connection);
            }
        }
        self.actions.push_back(Action::Sample);
    }

    /// The connection could not carry one of the subscription's patches, so its receivers' copies
    /// are wrong.
    pub fn patch_lost(&mut self, connection: ConnectionId, id: SubscriptionId) {
        self.resync(connection, id);
        for &member in self.subscriptions.receivers_of(id) {
            if self
                .receivers
                .get(member)
                .is_some_and(|receiver| receiver.connection() == Some(connection))
            {
                self.push.resync_receiver(member, true, self.receivers, self.actions);
            }
        }
    }

    /// The subscriptions so far come from the store, and their receivers may have had updates.
    pub fn note_restart(&mut self) {
        for (id, receiver) in self.receivers.iter_mut() {
            receiver.note_restart();
            if receiver.params().push().is_some() {
                self.push.replica(id).note_restart();
            }
        }
        for generator in self.push.journalling.values_mut() {
            generator.resync();
        }
    }

    /// The kernel has dropped reports. Copies will be right, but a change that was undone is lost.
    pub fn note_unseen_changes(&mut self) {
        let rank = self.schema.root.find(&Name::new(INTERFACES, "interfaces")).map(|(at, _)| at);
        for (generator, _) in self.all_generators() {
            if generator.is_operational()
                && rank.is_some_and(|rank| needs_top(&generator.params, rank))
            {
                generator.note_unseen_changes();
            }
        }
    }

    /// RFC 8641 3.9: what a user may no longer read is deleted from its copy. For a journal, where
    /// nothing is known of any user's copy, that takes a full update.
    pub fn review_generators_rights(&mut self) {
        for (generator, _) in self.all_generators() {
            generator.rights_changed();
        }
        for id in Vec::from_iter(self.push.journalling.keys().copied()) {
            for &receiver in self.subscriptions.receivers_of(id) {
                self.push.resync_receiver(receiver, true, self.receivers, self.actions);
            }
        }
        self.actions.push_back(Action::Sample);
    }

    /// Every generator, each with whether there is room for its next update.
    fn all_generators(&mut self) -> Vec<(&mut UpdateGenerator, bool)> {
        let journal_has_room = self.journal_has_room();
        let ids = &mut self.push.live;
        ids.retain(|id| self.receivers.get(*id).is_some_and(Receiver::has_generator));
        let mut generators = Vec::new();
        if let Some(first) = ids.first()
            && let Some(last) = ids.last()
        {
            for live in self.receivers.between(*first, *last).filter_map(Receiver::live_updates) {
                let has_room = live.has_room();
                generators.push((&mut live.generator, has_room));
            }
        }
        let journalling = self.push.journalling.values_mut();
        generators.extend(journalling.map(|generator| (generator, journal_has_room)));
        generators
    }
}

/// Refuses parameters that would give `user` a full update that is too big, or none at all.
pub(crate) fn check_update_size(
    params: &SubscriptionParams,
    user: &User,
    snapshot: &Snapshot,
    policy: &Rc<Policy>,
    limits: &Limits,
) -> Result<(), SubscribeError> {
    let Some(push) = params.push() else { return Ok(()) };
    let schema = &*policy.schema;
    let rights = policy.rights(user);
    let view = Views::new(snapshot, schema, limits).of(params, push, Some((user, &rights)));
    let view = view.map_err(|_| SubscribeError::FilterSteps)?;
    let bytes = view.text(params.encoding, schema).len();
    let most = limits.update_bytes;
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
