//! Showing the taps a snapshot: the caller asks what one must have, takes it, and brings it.

use std::collections::BTreeSet;
use std::time::Duration;

use homeward_yang::Name;
use homeward_yang::schema::module::INTERFACES;
use homeward_yang::time::Now;

use super::generator::Tap;
use super::views::{self, Snapshot, Views};
use crate::access::User;
use crate::model::push::{Trigger, Unfit};
use crate::model::{SubscriptionId, Terms};
use crate::publisher::connection::LinkId;
use crate::publisher::receiver::{Receiver, ReceiverId};
use crate::publisher::states::ReceiverState;
use crate::publisher::{Action, Publisher, Refusal};

/// A periodic round ends after this many different selections, and leaves the rest due.
const MAX_VIEWS: usize = 16;

#[derive(Clone, Copy, PartialEq)]
pub enum Round {
    /// For the periodic subscriptions that are due. It has the counters.
    Periods,
    /// For all on-change subscriptions.
    Changes,
}

/// Whose a tap is.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Holder {
    Journal(SubscriptionId),
    Receiver(ReceiverId),
}

impl Round {
    fn concerns(self, tap: &Tap, now: Now) -> bool {
        match self {
            Self::Periods => !tap.is_on_change() && tap.deadline(true) <= Some(now.uptime),
            Self::Changes => tap.is_on_change(),
        }
    }
}

impl Publisher {
    /// The uptimes at which a periodic round, and one for changes, is next due.
    pub fn next_rounds(&mut self, now: Now) -> [Option<Duration>; 2] {
        self.taps.replicas.retain(|id, _| self.receivers.contains_key(id));
        let mut taps = self.all_taps();
        for at in 0..taps.len() {
            if taps[at].0.needs_phase() {
                let phase = taps.iter().find_map(|(other, _)| other.phase_for(taps[at].0, now));
                taps[at].0.join(phase.unwrap_or(now.uptime));
            }
        }
        let mut next = [None, None];
        for (tap, has_room) in taps {
            let due = tap.schedule(now).or_else(|| tap.deadline(has_room));
            let earliest = &mut next[usize::from(tap.is_on_change())];
            *earliest = due.into_iter().chain(*earliest).min();
        }
        next
    }

    /// Which of the operational datastore's top-level nodes the round needs, by rank. `None` if no
    /// subscription takes part in it.
    pub fn needs_of(&mut self, round: Round, now: Now) -> Option<Vec<bool>> {
        let count = self.policy.schema.root.children.len();
        let mut taps = self.all_taps();
        taps.retain(|(tap, _)| round.concerns(tap, now));
        let needs = |rank| {
            taps.iter().any(|(tap, _)| tap.is_operational() && views::needs(&tap.terms, rank))
        };
        (!taps.is_empty()).then(|| (0..count).map(needs).collect())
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
        if !self.taps.unwritten.is_empty() || self.taps.is_resync_wanted {
            self.actions.push_back(Action::Journal);
        }
    }

    /// Shows a snapshot to a receiver's own tap, and queues what comes of it for its session.
    fn sample_for_receiver(&mut self, id: ReceiverId, views: &mut Views<'_>, now: Now) {
        let Some(receiver) = self.receivers.get_mut(&id) else { return };
        let Some(link) = receiver.link else { return };
        let Some(session) = self.links.session(link) else { return };
        let Some(live) = receiver.tapping() else { return };
        let has_room = live.has_room();
        let made = live.tap.look(views, Some((&session.user, &session.rights)), has_room, now);
        if made.update.is_none() {
            return;
        }
        receiver.take(id, made, session, (now, now.uptime + self.limits.suspension()));
        if receiver.state == ReceiverState::Suspended {
            self.next_suspension_limit = Some(now.uptime);
        }
        self.actions.push_back(Action::Wake(link));
    }

    /// Those that take part in a round. The longest due come first, so that none is left for ever.
    fn turns(&mut self, round: Round, now: Now) -> Vec<Holder> {
        let turn =
            |tap: &Tap, holder| round.concerns(tap, now).then(|| (tap.deadline(true), holder));
        let journalling = self.taps.journalling.iter();
        let mut turns = BTreeSet::new();
        turns.extend(journalling.filter_map(|(id, tap)| turn(tap, Holder::Journal(*id))));
        for id in &self.taps.live {
            let live = self.receivers.get_mut(id).and_then(Receiver::tapping);
            turns.extend(live.and_then(|live| turn(&live.tap, Holder::Receiver(*id))));
        }
        turns.into_iter().map(|(_, holder)| holder).collect()
    }

    /// Refuses terms that would give `user` a full update that is too big, or none at all.
    pub fn check_size(
        &self,
        terms: &Terms,
        user: &User,
        snapshot: &Snapshot,
    ) -> Result<(), Refusal> {
        let Some(push) = terms.push() else { return Ok(()) };
        let (schema, rights) = (&*self.policy.schema, self.policy.rights(user));
        let view =
            Views::new(snapshot, schema, &self.limits).of(terms, push, Some((user, &rights)));
        let view = view.map_err(|_| Refusal::FilterSteps)?;
        let (bytes, most) = (view.text(terms.encoding, schema).len(), self.limits.update_bytes);
        match push.trigger {
            Trigger::Periodic { .. } if bytes > most => {
                Err(Refusal::Unfit(Unfit::UpdateSize(bytes, most)))
            }
            Trigger::OnChange { sync: true, .. } if bytes > most => {
                Err(Refusal::Unfit(Unfit::SyncSize(bytes, most)))
            }
            _ => Ok(()),
        }
    }

    /// RFC 8641 4.4.4, for a subscription that is `established` on the link.
    pub fn resync(&mut self, link: LinkId, id: SubscriptionId) {
        for member in self.subscriptions.get(&id).iter().flat_map(|found| &found.receivers) {
            let flow = self.receivers.get_mut(member).and_then(|receiver| receiver.flow_on(link));
            flow.and_then(|flow| flow.live.as_mut()).into_iter().for_each(|live| live.tap.resync());
        }
        self.actions.push_back(Action::Sample);
    }

    /// The link could not carry one of the subscription's patches, so its receivers' copies are wrong.
    pub fn patch_lost(&mut self, link: LinkId, id: SubscriptionId) {
        self.resync(link, id);
        for member in self.receivers_of(id) {
            if self.receivers.get(&member).is_some_and(|receiver| receiver.link == Some(link)) {
                self.resync_receiver(member, true);
            }
        }
    }

    /// The subscriptions so far come from the store, and their receivers may have had updates.
    pub fn note_restart(&mut self) {
        for (id, receiver) in &mut self.receivers {
            receiver.is_interrupted = true;
            if receiver.terms.push().is_some() {
                self.taps.replicas.entry(*id).or_default().has_had_data = true;
            }
        }
        self.taps.journalling.values_mut().for_each(Tap::resync);
    }

    /// The kernel has dropped reports. Copies will be right, but a change that was undone is lost.
    pub fn note_unseen_changes(&mut self) {
        let rank =
            self.policy.schema.root.find(&Name::new(INTERFACES, "interfaces")).map(|(at, _)| at);
        for (tap, _) in self.all_taps() {
            if tap.is_operational() && rank.is_some_and(|rank| views::needs(&tap.terms, rank)) {
                tap.note_unseen_changes();
            }
        }
    }

    /// RFC 8641 3.9: what a user may no longer read is deleted from its copy. For a journal, where
    /// nothing is known of any user's copy, that takes a full update.
    pub(in crate::publisher) fn review_taps_rights(&mut self) {
        self.all_taps().into_iter().for_each(|(tap, _)| tap.rights_changed());
        for id in Vec::from_iter(self.taps.journalling.keys().copied()) {
            for receiver in self.receivers_of(id) {
                self.resync_receiver(receiver, true);
            }
        }
        self.actions.push_back(Action::Sample);
    }

    /// Each with whether there is room for an update of its.
    fn all_taps(&mut self) -> Vec<(&mut Tap, bool)> {
        let (has_room, live) = (self.journal_has_room(), &mut self.taps.live);
        let has_tap =
            |receiver: &Receiver| receiver.flow.as_ref().is_some_and(|it| it.live.is_some());
        live.retain(|id| self.receivers.get(id).is_some_and(has_tap));
        let span = live
            .first()
            .zip(live.last())
            .map(|(first, last)| self.receivers.range_mut(first..=last));
        let live =
            span.into_iter().flatten().filter_map(|(_, receiver)| receiver.tapping()).map(|live| {
                let has_room = live.has_room();
                (&mut live.tap, has_room)
            });
        live.chain(self.taps.journalling.values_mut().map(|tap| (tap, has_room))).collect()
    }
}
