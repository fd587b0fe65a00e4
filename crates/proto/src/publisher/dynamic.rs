//! Subscriptions that a session makes for itself: Figure 1 of RFC 8639, and RFC 5277's.

use std::rc::Rc;

use homeward_yang::filter::Filter;
use homeward_yang::time::{Now, Timestamp};

use super::connection::{Connection, ConnectionId, OpenConnection, Phase};
use super::flow::Flow;
use super::receiver::{Receiver, ReceiverId};
use super::state_change::{StateChange, Termination};
use super::states::{ReceiverEvent, SubscriptionState};
use super::{Action, Publisher, StreamId, Subscription, extent_of};
use crate::access::{Rights, User};
use crate::model::push::PushError;
use crate::model::{self, Origin, Push, Style, SubscriptionId, SubscriptionParams};
use crate::record::Sequence;

/// RFC 8639 section 6 leaves the lower half of the ids to configuration.
pub(super) const FIRST_ID: u32 = 1 << 31;

#[derive(Debug, PartialEq)]
pub enum SubscribeError {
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
    Push(PushError),
    /// The session has a subscription of this other style (RFC 8640 section 3, RFC 5277 6.5).
    SessionTaken(Style),
}

/// What the name of a subscription's filter stands for, to a user with these rights; `None` if nothing.
pub type Lookup<'a> = &'a dyn Fn(&SubscriptionParams, &Rights) -> Option<Option<Rc<Filter>>>;

impl Publisher {
    /// Makes a connection of a session that the publisher did not dial. It lasts until it is `lost`.
    pub fn adopt(&mut self, user: &User, now: Now) -> ConnectionId {
        self.connections.adopt(OpenConnection::new(
            user.clone(),
            self.policy.rights(user),
            now.uptime,
        ))
    }

    /// Whether any subscription uses the connection.
    pub fn is_used(&self, connection: ConnectionId) -> bool {
        self.params_on(connection).next().is_some()
    }

    pub fn is_dynamic(&self, id: SubscriptionId) -> bool {
        self.subscriptions.get(&id).is_some_and(|found| !found.config.params.is_configured())
    }

    /// Gives `params` an id, and returns that with any `replay-start-time-revision`.
    pub fn establish(
        &mut self,
        connection: ConnectionId,
        mut params: SubscriptionParams,
        receiver_name: String,
        now: Now,
    ) -> Result<(SubscriptionId, Option<Timestamp>), SubscribeError> {
        self.check_room(connection, params.style)?;
        let stream = self.admit(connection, &params)?;
        let extent = *extent_of(&self.streams, stream);
        if params.replay_from.is_some_and(|start| start >= now.wall) {
            return Err(SubscribeError::StartNotPast);
        }
        check_stop_time(&params, now)?;
        let is_pending = self.connections.get(connection).is_some_and(Connection::holds_pending);
        let user = self
            .connections
            .session(connection)
            .map(|session| session.user.name.clone())
            .unwrap_or_default();
        params.dependency = params.dependency.filter(|parent| match is_pending {
            true => self.owned_by(&user).any(|(each, _)| each.id == *parent),
            false => self.params_on(connection).any(|each| each.id == *parent),
        });
        params.id = self.free_id();
        params.envelope = self.envelope && params.style != Style::Rfc5277;
        let earliest = extent.aged_time(now.wall).unwrap_or(extent.created.min(now.wall));
        let params = Rc::new(params);
        let settings = model::Receiver::subscriber(receiver_name);

        let start = if params.replay_from.is_some() { extent.oldest } else { extent.head };
        let mut flow = Flow::new(connection, params.clone(), start);
        (flow.announced, flow.replay_end) = (true, params.replay_from.map(|_| extent.head));
        // Changes count from the reply on, even if the subscription is fetched much later.
        let is_watching = params.push().is_some_and(Push::is_on_change) && flow.tune(false);
        let mut receiver = Receiver::new(settings.clone(), params.clone());
        receiver.place(stream, start, 0);
        receiver.state.apply(if is_pending {
            ReceiverEvent::Reset
        } else {
            ReceiverEvent::Requested
        });
        (receiver.connection, receiver.flow) = (Some(connection), Some(flow.into()));
        self.next_receiver += 1;
        let member = ReceiverId(self.next_receiver);
        self.receivers.insert(member, receiver);
        self.connections.add_member(connection, member);
        if is_watching {
            self.generators.live.insert(member);
            self.actions.push_back(Action::Sample);
        }

        let config = model::Subscription {
            params: params.clone(),
            origin: Origin::default(),
            receivers: vec![settings],
        };
        let subscription = Subscription {
            config,
            state: SubscriptionState::Valid,
            device_index: None,
            receivers: vec![member],
        };
        self.subscriptions.insert(params.id, subscription);
        self.dynamic_count += 1;
        self.stop_times.extend(params.stop_time.map(|time| (time, params.id)));
        self.conclude_due(now);
        Ok((params.id, params.replay_from.filter(|start| *start < earliest).map(|_| earliest)))
    }

    /// A replay that has just been established has nothing to send before `start`.
    pub fn start_at(&mut self, id: SubscriptionId, start: Sequence) {
        for member in self.subscriptions.get(&id).iter().flat_map(|found| &found.receivers) {
            let Some(receiver) = self.receivers.get_mut(member) else { continue };
            receiver.confirmed = receiver.confirmed.max(start);
            if let Some(flow) = receiver.live_flow() {
                flow.next = flow.next.max(start);
            }
        }
    }

    /// Checks a new subscription's target, and returns its stream if it has one.
    fn admit(
        &mut self,
        connection: ConnectionId,
        params: &SubscriptionParams,
    ) -> Result<Option<StreamId>, SubscribeError> {
        if params.is_live() {
            let is_rival = |each: &&Receiver| each.params.is_live() && !each.params.is_configured();
            let most = self.limits.datastore_subscriptions;
            return match self.receivers.values().filter(is_rival).count() < most {
                true => Ok(None),
                false => Err(SubscribeError::Limit("datastore-subscriptions", most)),
            };
        }
        let stream = self.stream_of(params).ok_or(SubscribeError::NoStream)?;
        let rights = self.connections.session(connection).map(|session| &session.rights);
        if !rights.is_some_and(|rights| rights.may_read_stream(&params.stream)) {
            return Err(SubscribeError::StreamDenied);
        }
        if params.replay_from.is_some() && !self.streams[stream.0].replays {
            return Err(SubscribeError::NoReplay);
        }
        Ok(Some(stream))
    }

    /// The terms of a subscription that was established on this connection.
    pub fn established(
        &self,
        connection: ConnectionId,
        id: SubscriptionId,
    ) -> Result<&SubscriptionParams, SubscribeError> {
        let found = self
            .params_on(connection)
            .find(|params| params.id == id && params.style == Style::Dynamic);
        found.ok_or(SubscribeError::NoSubscription)
    }

    /// RFC 8639 2.4.3. `params` are those of `established`, with another filter or `stop-time`.
    pub fn modify(
        &mut self,
        connection: ConnectionId,
        params: SubscriptionParams,
        now: Now,
    ) -> Result<(), SubscribeError> {
        let stop_moved = self.established(connection, params.id)?.stop_time != params.stop_time;
        if stop_moved {
            check_stop_time(&params, now)?;
        }
        let Some(mut subscription) = self.take_subscription(params.id) else { return Ok(()) };
        let id = params.id;
        let params = Rc::new(params);
        if stop_moved {
            subscription.state = SubscriptionState::Valid;
        }
        if subscription.state == SubscriptionState::Valid {
            self.stop_times.extend(params.stop_time.map(|time| (time, id)));
        }
        for member in &subscription.receivers {
            if let (Some(receiver), Some(session)) =
                (self.receivers.get_mut(member), self.connections.session(connection))
            {
                let extent = *extent_of(&self.streams, receiver.stream);
                if let Some(flow) = receiver.live_flow().filter(|_| stop_moved) {
                    flow.finish_at = None;
                }
                if params.uri.is_some() {
                    // The reply goes another way, so a notice marks the place (RFC 8650 3.4).
                    receiver.params = params.clone();
                    receiver.announce_params(*member, extent.head, session);
                } else {
                    // The reply overtakes what is queued, and a suspension told after it would be a lie.
                    session.withdraw(*member);
                    receiver.renegotiate(params.clone(), extent.oldest);
                }
            }
        }
        subscription.config.params = params;
        self.subscriptions.insert(id, subscription);
        self.connections.mark_changed(connection);
        self.conclude_due(now);
        Ok(())
    }

    /// RFC 8639 2.4.4: nothing more is sent.
    pub fn cancel(
        &mut self,
        connection: ConnectionId,
        id: SubscriptionId,
    ) -> Result<(), SubscribeError> {
        self.established(connection, id)?;
        for member in self.forget(id) {
            if let Some(session) = self.connections.session(connection) {
                session.withdraw(member);
            }
        }
        Ok(())
    }

    /// RFC 8639 2.4.5.
    pub fn kill(&mut self, id: SubscriptionId) -> Result<(), SubscribeError> {
        let found =
            self.subscriptions.get(&id).filter(|found| found.config.params.style == Style::Dynamic);
        found.ok_or(SubscribeError::NoSubscription)?;
        self.terminate(id, Termination::NoSuchSubscription);
        Ok(())
    }

    /// RFC 8640 section 5: the connection's session is ending.
    pub fn cancel_all(&mut self, connection: ConnectionId) {
        let own = self.params_on(connection).filter(|params| !params.is_configured());
        for id in own.map(|params| params.id).collect::<Vec<_>>() {
            self.forget(id);
        }
    }

    /// Filters or access rules have been edited (RFC 8639 2.7.2 and 2.7.3).
    pub fn review_named_filters(&mut self, lookup: Lookup<'_>) {
        let mut lost = Vec::new();
        for (member, receiver) in
            self.receivers.iter_mut().filter(|(_, each)| !each.params.is_configured())
        {
            let (Some(_), Some(connection)) = (&receiver.params.filter_name, receiver.connection)
            else {
                continue;
            };
            let Some(session) = self.connections.session(connection) else { continue };
            let found = lookup(&receiver.params, &session.rights);
            let fit = receiver.params.push().zip(found.as_ref());
            let fit = fit.map(|(push, filter)| push.check(filter.as_deref(), &self.limits));
            match (found, fit) {
                (_, Some(Err((PushError::Unchanging, _)))) => {
                    lost.push((receiver.params.id, Termination::UnchangingSelection))
                }
                (None, _) | (_, Some(Err(_))) => {
                    lost.push((receiver.params.id, Termination::FilterUnavailable))
                }
                (Some(filter), _) if filter == receiver.params.filter => {}
                (Some(filter), _) => {
                    receiver.params = Rc::new(SubscriptionParams {
                        filter,
                        ..SubscriptionParams::clone(&receiver.params)
                    });
                    let head = extent_of(&self.streams, receiver.stream).head;
                    receiver.announce_params(*member, head, session);
                    if let Some(subscription) = self.subscriptions.get_mut(&receiver.params.id) {
                        subscription.config.params = receiver.params.clone();
                    }
                    self.connections.mark_changed(connection);
                }
            }
        }
        for (id, why) in lost {
            self.terminate(id, why);
        }
    }

    /// Ends a dynamic subscription, and tells its subscriber why.
    pub(super) fn terminate(&mut self, id: SubscriptionId, why: Termination) {
        for member in
            self.subscriptions.get(&id).map(|found| found.receivers.clone()).unwrap_or_default()
        {
            self.release(member, StateChange::Terminated(why));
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
            if let Some(connection) = receiver.connection {
                self.connections.mark_changed(connection);
            }
        }
        subscription.receivers
    }

    fn params_on(&self, connection: ConnectionId) -> impl Iterator<Item = &SubscriptionParams> {
        let members =
            self.connections.get(connection).into_iter().flat_map(|connection| &connection.members);
        let receivers = members.filter_map(|member| self.receivers.get(member));
        receivers
            .filter(move |receiver| receiver.connection == Some(connection))
            .map(|receiver| &*receiver.params)
    }

    fn check_room(&self, id: ConnectionId, style: Style) -> Result<(), SubscribeError> {
        let connection =
            self.connections.get(id).filter(|connection| matches!(connection.phase, Phase::Up(_)));
        // A configured subscription can come to a call-home session at any time.
        let dialled = connection
            .and_then(|connection| connection.destination.as_ref())
            .map(|to| Style::Configured(to.transport));
        let mut styles = dialled.into_iter().chain(self.params_on(id).map(|params| params.style));
        if let Some(other) =
            styles.find(|other| *other == Style::Rfc5277 || style == Style::Rfc5277)
        {
            return Err(SubscribeError::SessionTaken(other));
        }
        let own = self.params_on(id).filter(|params| !params.is_configured()).count();
        let limits = [
            ("session-subscriptions", self.limits.session_subscriptions, own),
            ("subscriptions", self.limits.subscriptions, self.dynamic_count),
        ];
        match limits.into_iter().find(|(_, most, count)| count >= most) {
            Some((setting, most, _)) => Err(SubscribeError::Limit(setting, most)),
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
fn check_stop_time(params: &SubscriptionParams, now: Now) -> Result<(), SubscribeError> {
    match params.stop_time {
        Some(stop) if stop <= params.replay_from.unwrap_or(now.wall) => {
            Err(SubscribeError::StopTooEarly)
        }
        _ => Ok(()),
    }
}
