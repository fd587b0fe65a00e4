//! Subscriptions that a session makes for itself: Figure 1 of RFC 8639, and RFC 5277's.

use std::rc::Rc;

use homeward_yang::filter::Filter;
use homeward_yang::time::{Now, Timestamp};

use super::{Lifecycle, Subscription};
use crate::access::Rights;
use crate::model::push::PushError;
use crate::model::{self, Origin, SubscriptionId, SubscriptionKind, SubscriptionParams};
use crate::publisher::connections::OpenConnection;
use crate::publisher::ids::{ConnectionId, ReceiverId, StreamId};
use crate::publisher::receivers::Receiver;
use crate::publisher::state_change::Termination;
use crate::publisher::states::SubscriptionState;

/// Why a request about a dynamic subscription was refused.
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
    SessionTaken(SubscriptionKind),
}

/// Finds the filter that a subscription names, as a user with these rights sees it. Returns `None`
/// if there is no such filter.
pub type Lookup<'a> = &'a dyn Fn(&SubscriptionParams, &Rights) -> Option<Option<Rc<Filter>>>;

/// A dynamic subscription that has just been established.
pub(crate) struct Established {
    pub id: SubscriptionId,
    /// `replay-start-time-revision`.
    pub revision: Option<Timestamp>,
    /// Its receiver, if that has a generator which needs a first snapshot.
    pub generating: Option<ReceiverId>,
}

impl Lifecycle<'_> {
    /// Checks and creates a subscription, with one receiver on `connection` (RFC 8639 2.4.2).
    pub fn establish(
        &mut self,
        connection: ConnectionId,
        mut params: SubscriptionParams,
        receiver_name: String,
        now: Now,
    ) -> Result<Established, SubscribeError> {
        self.check_room(connection, params.kind)?;
        let stream = self.admit(connection, &params)?;
        let extent = self.streams.extent(stream);
        if params.replay_from.is_some_and(|start| start >= now.wall) {
            return Err(SubscribeError::StartNotPast);
        }
        check_stop_time(&params, now)?;
        params.dependency =
            params.dependency.filter(|parent| self.may_depend_on(*parent, connection));
        let id = self.subscriptions.free_id();
        params.id = id;
        params.envelope = self.subscriptions.envelope && params.kind != SubscriptionKind::Rfc5277;
        let earliest = extent.aged_time(now.wall).unwrap_or(extent.created.min(now.wall));
        let revision = params.replay_from.filter(|start| *start < earliest).map(|_| earliest);

        let params = Rc::new(params);
        let settings = model::Receiver::subscriber(receiver_name);
        let member = self.receivers.add(settings.clone(), params.clone());
        let is_pending = self.connections.is_pending(connection, self.timers);
        let mut generating = None;
        if let Some(receiver) = self.receivers.get_mut(member) {
            let has_generator = receiver.establish(connection, stream, extent, is_pending);
            generating = has_generator.then_some(member);
        }
        self.connections.add_member(connection, member);
        self.subscriptions.insert(Subscription {
            config: model::Subscription {
                params,
                origin: Origin::default(),
                receivers: vec![settings],
            },
            state: SubscriptionState::Valid,
            device_index: None,
            receivers: vec![member],
        });
        Ok(Established { id, revision, generating })
    }

    /// RFC 8639 2.4.3. Only with `stop_moved` does a subscription that has concluded go on.
    pub fn modify(
        &mut self,
        connection: ConnectionId,
        params: SubscriptionParams,
        stop_moved: bool,
        now: Now,
    ) -> Result<(), SubscribeError> {
        if stop_moved {
            check_stop_time(&params, now)?;
        }
        let Some(mut subscription) = self.subscriptions.take(params.id) else { return Ok(()) };
        let params = Rc::new(params);
        if stop_moved {
            subscription.state = SubscriptionState::Valid;
        }
        for &member in &subscription.receivers {
            let Some(receiver) = self.receivers.get_mut(member) else { continue };
            let Some(open) = self.connections.open_mut(connection) else { continue };
            let extent = self.streams.extent(receiver.stream());
            if stop_moved {
                receiver.cancel_finish();
            }
            if params.uri.is_some() {
                // The reply goes another way, so `subscription-modified` marks the place (RFC 8650
                // 3.4).
                receiver.modify(member, params.clone(), extent.head, open);
            } else {
                // The reply overtakes what is queued, and a suspension sent after it would be
                // untrue.
                open.withdraw(member);
                receiver.renegotiate(params.clone(), extent.oldest);
            }
        }
        subscription.config.params = params;
        self.subscriptions.insert(subscription);
        self.connections.mark_changed(connection);
        Ok(())
    }

    /// RFC 8639 2.4.4: nothing more is sent, not even what is queued.
    pub fn cancel(&mut self, connection: ConnectionId, id: SubscriptionId) {
        for member in self.subscriptions.forget(id, self.receivers, self.connections) {
            if let Some(open) = self.connections.open_mut(connection) {
                open.withdraw(member);
            }
        }
    }

    /// Terminates a dynamic subscription, whichever session it is on (RFC 8639 2.4.5).
    pub fn kill(&mut self, id: SubscriptionId) -> Result<(), SubscribeError> {
        let found = self
            .subscriptions
            .get(id)
            .filter(|found| found.config.params.kind == SubscriptionKind::Dynamic);
        found.ok_or(SubscribeError::NoSubscription)?;
        self.terminate(id, Termination::NoSuchSubscription);
        Ok(())
    }

    /// RFC 8640 section 5: the connection's session is ending.
    pub fn cancel_all(&mut self, connection: ConnectionId) {
        let own = self.params_on(connection).filter(|params| !params.is_configured());
        for id in own.map(|params| params.id).collect::<Vec<_>>() {
            self.subscriptions.forget(id, self.receivers, self.connections);
        }
    }

    /// Gives each subscription that names a filter what that name now stands for, or terminates it
    /// (RFC 8639 2.7.2 and 2.7.3).
    pub fn review_named_filters(&mut self, lookup: Lookup<'_>) {
        let mut lost = Vec::new();
        for (member, receiver) in
            self.receivers.iter_mut().filter(|(_, each)| !each.params().is_configured())
        {
            if receiver.params().filter_name.is_none() {
                continue;
            }
            let Some(connection) = receiver.connection() else { continue };
            let Some(open) = self.connections.open_mut(connection) else { continue };
            let found = lookup(receiver.params(), open.rights());
            let checked = receiver.params().push().zip(found.as_ref());
            let checked = checked.map(|(push, filter)| push.check(filter.as_deref(), self.limits));
            match (found, checked) {
                (_, Some(Err((PushError::Unchanging, _)))) => {
                    lost.push((receiver.params().id, Termination::UnchangingSelection))
                }
                (None, _) | (_, Some(Err(_))) => {
                    lost.push((receiver.params().id, Termination::FilterUnavailable))
                }
                (Some(filter), _) if filter == receiver.params().filter => {}
                (Some(filter), _) => {
                    let params = Rc::new(SubscriptionParams {
                        filter,
                        ..SubscriptionParams::clone(receiver.params())
                    });
                    let head = self.streams.extent(receiver.stream()).head;
                    receiver.modify(member, params, head, open);
                    if let Some(subscription) =
                        self.subscriptions.by_id.get_mut(&receiver.params().id)
                    {
                        subscription.config.params = receiver.params().clone();
                    }
                    self.connections.mark_changed(connection);
                }
            }
        }
        for (id, why) in lost {
            self.terminate(id, why);
        }
    }

    /// Checks a new subscription's target, and returns its stream if it has one.
    fn admit(
        &self,
        connection: ConnectionId,
        params: &SubscriptionParams,
    ) -> Result<Option<StreamId>, SubscribeError> {
        if params.is_live() {
            let is_counted =
                |each: &&Receiver| each.params().is_live() && !each.params().is_configured();
            let most = self.limits.datastore_subscriptions;
            return match self.receivers.all().filter(is_counted).count() < most {
                true => Ok(None),
                false => Err(SubscribeError::Limit("datastore-subscriptions", most)),
            };
        }
        let stream = self.streams.read_by(params).ok_or(SubscribeError::NoStream)?;
        let rights = self.connections.open(connection).map(OpenConnection::rights);
        if !rights.is_some_and(|rights| rights.may_read_stream(&params.stream)) {
            return Err(SubscribeError::StreamDenied);
        }
        if params.replay_from.is_some() && !self.streams.get(stream).replays {
            return Err(SubscribeError::NoReplay);
        }
        Ok(Some(stream))
    }

    /// A parent must be on the same session or, for a pending subscription, belong to the same
    /// user.
    fn may_depend_on(&self, parent: SubscriptionId, connection: ConnectionId) -> bool {
        if !self.connections.is_pending(connection, self.timers) {
            return self.params_on(connection).any(|each| each.id == parent);
        }
        let user = self.connections.open(connection).map_or("", |open| &open.user().name);
        self.receivers.owned_by(user, self.connections).any(|(each, _)| each.id == parent)
    }

    fn params_on(&self, connection: ConnectionId) -> impl Iterator<Item = &SubscriptionParams> {
        self.receivers.using(connection, self.connections).map(|receiver| &**receiver.params())
    }

    /// Checks that the connection can take a subscription of this style, and that no limit is
    /// reached.
    fn check_room(&self, id: ConnectionId, kind: SubscriptionKind) -> Result<(), SubscribeError> {
        let connection = self.connections.get(id).filter(|connection| connection.open().is_some());
        // A configured subscription can come to a call-home session at any time.
        let dialled = connection
            .and_then(|connection| connection.destination())
            .map(|to| SubscriptionKind::Configured(to.transport));
        let mut styles = dialled.into_iter().chain(self.params_on(id).map(|params| params.kind));
        if let Some(other) = styles
            .find(|other| *other == SubscriptionKind::Rfc5277 || kind == SubscriptionKind::Rfc5277)
        {
            return Err(SubscribeError::SessionTaken(other));
        }
        let own = self.params_on(id).filter(|params| !params.is_configured()).count();
        let limits = [
            ("session-subscriptions", self.limits.session_subscriptions, own),
            ("subscriptions", self.limits.subscriptions, self.subscriptions.dynamic_count),
        ];
        match limits.into_iter().find(|(_, most, count)| count >= most) {
            Some((setting, most, _)) => Err(SubscribeError::Limit(setting, most)),
            None => Ok(()),
        }
    }
}

/// A `stop-time` must be after the replay's start or, with no replay, in the future (RFC 8639
/// section 4).
fn check_stop_time(params: &SubscriptionParams, now: Now) -> Result<(), SubscribeError> {
    match params.stop_time {
        Some(stop) if stop <= params.replay_from.unwrap_or(now.wall) => {
            Err(SubscribeError::StopTooEarly)
        }
        _ => Ok(()),
    }
}
