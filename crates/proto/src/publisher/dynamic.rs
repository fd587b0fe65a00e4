//! Subscriptions that a session makes for itself: Figure 1 of RFC 8639, and RFC 5277's.

use std::rc::Rc;

use homeward_yang::filter::Filter;
use homeward_yang::time::{Now, Timestamp};

use super::connection::{Link, LinkId, Phase, Session};
use super::flow::Flow;
use super::receiver::{Receiver, ReceiverId};
use super::state_change::{News, Termination};
use super::states::{ReceiverEvent, SubscriptionState};
use super::{Action, Publisher, StreamId, Subscription, extent_of};
use crate::access::{Rights, User};
use crate::model::push::Unfit;
use crate::model::{self, Origin, Push, Style, SubscriptionId, Terms};
use crate::record::Sequence;

/// RFC 8639 section 6 leaves the lower half of the ids to configuration.
pub(super) const FIRST_ID: u32 = 1 << 31;

#[derive(Debug, PartialEq)]
pub enum Refusal {
    NoStream,
    StreamDenied,
    NoReplay,
    StartNotPast,
    StopTooEarly,
    /// The setting that stands in the way, and its value.
    Limit(&'static str, usize),
    NoSubscription,
    /// A datastore's filter has used up its budget.
    FilterSteps,
    Unfit(Unfit),
    /// The session has a subscription of this other style (RFC 8640 section 3, RFC 5277 6.5).
    SessionTaken(Style),
}

/// What the name of a subscription's filter stands for, to a user with these rights; `None` if nothing.
pub type Lookup<'a> = &'a dyn Fn(&Terms, &Rights) -> Option<Option<Rc<Filter>>>;

impl Publisher {
    /// Makes a link of a session that the publisher did not dial. It lasts until it is `lost`.
    pub fn adopt(&mut self, user: &User, now: Now) -> LinkId {
        self.links.adopt(Session::new(user.clone(), self.policy.rights(user), now.uptime))
    }

    /// Whether any subscription uses the link.
    pub fn is_used(&self, link: LinkId) -> bool {
        self.terms_on(link).next().is_some()
    }

    pub fn is_dynamic(&self, id: SubscriptionId) -> bool {
        self.subscriptions.get(&id).is_some_and(|found| !found.config.terms.is_configured())
    }

    /// Gives `terms` an id, and returns that with any `replay-start-time-revision`.
    pub fn establish(
        &mut self,
        link: LinkId,
        mut terms: Terms,
        receiver_name: String,
        now: Now,
    ) -> Result<(SubscriptionId, Option<Timestamp>), Refusal> {
        self.check_room(link, terms.style)?;
        let stream = self.admit(link, &terms)?;
        let extent = *extent_of(&self.streams, stream);
        if terms.replay_from.is_some_and(|start| start >= now.wall) {
            return Err(Refusal::StartNotPast);
        }
        check_stop_time(&terms, now)?;
        let is_parked = self.links.get(link).is_some_and(Link::is_parking);
        let user =
            self.links.session(link).map(|session| session.user.name.clone()).unwrap_or_default();
        terms.dependency = terms.dependency.filter(|parent| match is_parked {
            true => self.owned_by(&user).any(|(each, _)| each.id == *parent),
            false => self.terms_on(link).any(|each| each.id == *parent),
        });
        terms.id = self.free_id();
        terms.envelope = self.envelope && terms.style != Style::Rfc5277;
        let earliest = extent.aged_time(now.wall).unwrap_or(extent.created.min(now.wall));
        let (terms, settings) = (Rc::new(terms), model::Receiver::subscriber(receiver_name));

        let start = if terms.replay_from.is_some() { extent.oldest } else { extent.head };
        let mut flow = Flow::new(link, terms.clone(), start);
        (flow.announced, flow.replay_end) = (true, terms.replay_from.map(|_| extent.head));
        // Changes count from the reply on, even if the subscription is fetched much later.
        let is_watching = terms.push().is_some_and(Push::is_on_change) && flow.tune(false);
        let mut receiver = Receiver::new(settings.clone(), terms.clone());
        receiver.place(stream, start, 0);
        receiver.state.apply(if is_parked {
            ReceiverEvent::Reset
        } else {
            ReceiverEvent::Requested
        });
        (receiver.link, receiver.flow) = (Some(link), Some(flow.into()));
        self.next_receiver += 1;
        let member = ReceiverId(self.next_receiver);
        self.receivers.insert(member, receiver);
        self.links.add_member(link, member);
        if is_watching {
            self.taps.live.insert(member);
            self.actions.push_back(Action::Sample);
        }

        let config = model::Subscription {
            terms: terms.clone(),
            origin: Origin::default(),
            receivers: vec![settings],
        };
        let subscription = Subscription {
            config,
            state: SubscriptionState::Valid,
            device_index: None,
            receivers: vec![member],
        };
        self.subscriptions.insert(terms.id, subscription);
        self.dynamic_count += 1;
        self.stop_times.extend(terms.stop_time.map(|time| (time, terms.id)));
        self.conclude_due(now);
        Ok((terms.id, terms.replay_from.filter(|start| *start < earliest).map(|_| earliest)))
    }

    /// A replay that has just been established has nothing to send before `start`.
    pub fn start_at(&mut self, id: SubscriptionId, start: Sequence) {
        for member in self.subscriptions.get(&id).iter().flat_map(|found| &found.receivers) {
            let Some(receiver) = self.receivers.get_mut(member) else { continue };
            receiver.confirmed = receiver.confirmed.max(start);
            receiver.live_flow().into_iter().for_each(|flow| flow.next = flow.next.max(start));
        }
    }

    /// Checks a new subscription's target, and returns its stream if it has one.
    fn admit(&mut self, link: LinkId, terms: &Terms) -> Result<Option<StreamId>, Refusal> {
        if terms.is_live() {
            let is_rival = |each: &&Receiver| each.terms.is_live() && !each.terms.is_configured();
            let most = self.limits.datastore_subscriptions;
            return match self.receivers.values().filter(is_rival).count() < most {
                true => Ok(None),
                false => Err(Refusal::Limit("datastore-subscriptions", most)),
            };
        }
        let stream = self.stream_of(terms).ok_or(Refusal::NoStream)?;
        let rights = self.links.session(link).map(|session| &session.rights);
        if !rights.is_some_and(|rights| rights.may_read_stream(&terms.stream)) {
            return Err(Refusal::StreamDenied);
        }
        if terms.replay_from.is_some() && !self.streams[stream.0].replays {
            return Err(Refusal::NoReplay);
        }
        Ok(Some(stream))
    }

    /// The terms of a subscription that was established on this link.
    pub fn established(&self, link: LinkId, id: SubscriptionId) -> Result<&Terms, Refusal> {
        let found =
            self.terms_on(link).find(|terms| terms.id == id && terms.style == Style::Dynamic);
        found.ok_or(Refusal::NoSubscription)
    }

    /// RFC 8639 2.4.3. `terms` are those of `established`, with another filter or `stop-time`.
    pub fn modify(&mut self, link: LinkId, terms: Terms, now: Now) -> Result<(), Refusal> {
        let stop_moved = self.established(link, terms.id)?.stop_time != terms.stop_time;
        if stop_moved {
            check_stop_time(&terms, now)?;
        }
        let Some(mut subscription) = self.take_subscription(terms.id) else { return Ok(()) };
        let (id, terms) = (terms.id, Rc::new(terms));
        if stop_moved {
            subscription.state = SubscriptionState::Valid;
        }
        if subscription.state == SubscriptionState::Valid {
            self.stop_times.extend(terms.stop_time.map(|time| (time, id)));
        }
        for member in &subscription.receivers {
            if let (Some(receiver), Some(session)) =
                (self.receivers.get_mut(member), self.links.session(link))
            {
                let extent = *extent_of(&self.streams, receiver.stream);
                if let Some(flow) = receiver.live_flow().filter(|_| stop_moved) {
                    flow.finish_at = None;
                }
                if terms.uri.is_some() {
                    // The reply goes another way, so a notice marks the place (RFC 8650 3.4).
                    receiver.terms = terms.clone();
                    receiver.announce_terms(*member, extent.head, session);
                } else {
                    // The reply overtakes what is queued, and a suspension told after it would be a lie.
                    session.withdraw(*member);
                    receiver.renegotiate(terms.clone(), extent.oldest);
                }
            }
        }
        subscription.config.terms = terms;
        self.subscriptions.insert(id, subscription);
        self.links.mark_changed(link);
        self.conclude_due(now);
        Ok(())
    }

    /// RFC 8639 2.4.4: nothing more is sent.
    pub fn cancel(&mut self, link: LinkId, id: SubscriptionId) -> Result<(), Refusal> {
        self.established(link, id)?;
        for member in self.forget(id) {
            self.links.session(link).into_iter().for_each(|session| session.withdraw(member));
        }
        Ok(())
    }

    /// RFC 8639 2.4.5.
    pub fn kill(&mut self, id: SubscriptionId) -> Result<(), Refusal> {
        let found =
            self.subscriptions.get(&id).filter(|found| found.config.terms.style == Style::Dynamic);
        found.ok_or(Refusal::NoSubscription)?;
        self.terminate(id, Termination::NoSuchSubscription);
        Ok(())
    }

    /// RFC 8640 section 5: the link's session is ending.
    pub fn cancel_all(&mut self, link: LinkId) {
        let own = self.terms_on(link).filter(|terms| !terms.is_configured());
        for id in own.map(|terms| terms.id).collect::<Vec<_>>() {
            self.forget(id);
        }
    }

    /// Filters or access rules have been edited (RFC 8639 2.7.2 and 2.7.3).
    pub fn review_named_filters(&mut self, lookup: Lookup<'_>) {
        let mut lost = Vec::new();
        for (member, receiver) in
            self.receivers.iter_mut().filter(|(_, each)| !each.terms.is_configured())
        {
            let (Some(_), Some(link)) = (&receiver.terms.filter_name, receiver.link) else {
                continue;
            };
            let Some(session) = self.links.session(link) else { continue };
            let found = lookup(&receiver.terms, &session.rights);
            let fit = receiver.terms.push().zip(found.as_ref());
            let fit = fit.map(|(push, filter)| push.check(filter.as_deref(), &self.limits));
            match (found, fit) {
                (_, Some(Err((Unfit::Unchanging, _)))) => {
                    lost.push((receiver.terms.id, Termination::UnchangingSelection))
                }
                (None, _) | (_, Some(Err(_))) => {
                    lost.push((receiver.terms.id, Termination::FilterUnavailable))
                }
                (Some(filter), _) if filter == receiver.terms.filter => {}
                (Some(filter), _) => {
                    receiver.terms = Rc::new(Terms { filter, ..Terms::clone(&receiver.terms) });
                    let head = extent_of(&self.streams, receiver.stream).head;
                    receiver.announce_terms(*member, head, session);
                    if let Some(subscription) = self.subscriptions.get_mut(&receiver.terms.id) {
                        subscription.config.terms = receiver.terms.clone();
                    }
                    self.links.mark_changed(link);
                }
            }
        }
        lost.into_iter().for_each(|(id, why)| self.terminate(id, why));
    }

    /// Ends a dynamic subscription, and tells its subscriber why.
    pub(super) fn terminate(&mut self, id: SubscriptionId, why: Termination) {
        for member in
            self.subscriptions.get(&id).map(|found| found.receivers.clone()).unwrap_or_default()
        {
            self.release(member, News::Terminated(why));
        }
        self.forget(id);
    }

    /// Drops a dynamic subscription without a word. Returns the receivers that it had.
    pub(super) fn forget(&mut self, id: SubscriptionId) -> Vec<ReceiverId> {
        let Some(subscription) = self.take_subscription(id) else { return Vec::new() };
        self.dynamic_count -= 1;
        for receiver in
            subscription.receivers.iter().filter_map(|member| self.receivers.remove(member))
        {
            receiver.link.into_iter().for_each(|link| self.links.mark_changed(link));
        }
        subscription.receivers
    }

    fn terms_on(&self, link: LinkId) -> impl Iterator<Item = &Terms> {
        let members = self.links.get(link).into_iter().flat_map(|link| &link.members);
        let receivers = members.filter_map(|member| self.receivers.get(member));
        receivers
            .filter(move |receiver| receiver.link == Some(link))
            .map(|receiver| &*receiver.terms)
    }

    fn check_room(&self, id: LinkId, style: Style) -> Result<(), Refusal> {
        let link = self.links.get(id).filter(|link| matches!(link.phase, Phase::Up(_)));
        // A configured subscription can come to a call-home session at any time.
        let dialled = link
            .and_then(|link| link.destination.as_ref())
            .map(|to| Style::Configured(to.transport));
        let mut styles = dialled.into_iter().chain(self.terms_on(id).map(|terms| terms.style));
        if let Some(other) =
            styles.find(|other| *other == Style::Rfc5277 || style == Style::Rfc5277)
        {
            return Err(Refusal::SessionTaken(other));
        }
        let own = self.terms_on(id).filter(|terms| !terms.is_configured()).count();
        let limits = [
            ("session-subscriptions", self.limits.session_subscriptions, own),
            ("subscriptions", self.limits.subscriptions, self.dynamic_count),
        ];
        match limits.into_iter().find(|(_, most, count)| count >= most) {
            Some((setting, most, _)) => Err(Refusal::Limit(setting, most)),
            None => Ok(()),
        }
    }

    fn free_id(&mut self) -> SubscriptionId {
        loop {
            let id = SubscriptionId(self.next_dynamic);
            self.next_dynamic = self.next_dynamic.checked_add(1).unwrap_or(FIRST_ID);
            if !self.subscriptions.contains_key(&id) {
                return id;
            }
        }
    }
}

/// The module's description of `stop-time`.
fn check_stop_time(terms: &Terms, now: Now) -> Result<(), Refusal> {
    match terms.stop_time {
        Some(stop) if stop <= terms.replay_from.unwrap_or(now.wall) => Err(Refusal::StopTooEarly),
        _ => Ok(()),
    }
}
