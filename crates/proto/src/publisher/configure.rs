//! Subscriptions coming, changing and going: Figure 8, and what it does to the receivers.

use std::collections::BTreeMap;
use std::rc::Rc;

use homeward_yang::schema::module::HAS_PUSH;
use homeward_yang::time::Now;

use super::receiver::{Receiver, ReceiverId};
use super::state_change::{StateChange, StateNotification, Termination};
use super::states::{InvalidReason, ReceiverEvent, SubscriptionEvent, SubscriptionState};
use super::{Action, Conclusion, Devices, Position, Publisher, Subscription, extent_of};
use crate::model::{self, Destination, SubscriptionId};

impl Publisher {
    /// Creates or modifies a subscription. `cursor` gives what the store has for a receiver.
    /// `stored` is the conclusion that it had come to before the agent started.
    pub fn configure(
        &mut self,
        mut config: model::Subscription,
        cursor: &dyn Fn(&str) -> Option<Position>,
        stored: Option<Conclusion>,
        now: Now,
    ) {
        let id = config.params.id;
        if config.params.envelope != self.envelope {
            Rc::make_mut(&mut config.params).envelope = self.envelope;
        }
        if self.is_dynamic(id) {
            // It took the id while this edit was being stored.
            self.terminate(id, Termination::NoSuchSubscription);
        }
        if self.subscriptions.get(&id).is_some_and(|old| old.config == config) {
            return;
        }
        let old = self.take_subscription(id);
        let modified = old.as_ref().is_none_or(|old| {
            old.config.params != config.params || old.config.origin != config.origin
        });
        let conclusion = old.as_ref().map_or(stored, |old| old.state.conclusion());
        // Only a new `stop-time` revives a subscription, so that a clock set back cannot.
        let conclusion =
            conclusion.filter(|reached| Some(reached.stop_time) == config.params.stop_time);

        let (state, device_index, old_receivers) = match old {
            Some(old) => (old.state, old.device_index, old.receivers),
            None => (SubscriptionState::Valid, None, Vec::new()),
        };
        let first_new = self.next_receiver + 1;
        let (receivers, touched) = self.update_receivers(&config, old_receivers, cursor, modified);
        let mut subscription = Subscription { config, state, device_index, receivers };
        if let Some(conclusion) = conclusion {
            subscription.state = SubscriptionState::Concluded(conclusion);
            self.keep_draining(&subscription);
            self.subscriptions.insert(id, subscription);
        } else {
            let support = self.support(&subscription.config);
            let state =
                subscription.state.after(SubscriptionEvent::Configured(support.clone().map(drop)));
            let anew = modified || subscription.state != SubscriptionState::Valid;
            self.enact(subscription, state, support, if anew { None } else { Some(&touched) });
        }
        if HAS_PUSH {
            self.review_journalling(id, self.next_receiver >= first_new);
        }
        self.conclude_due(now);
    }

    /// Figure 8 (4).
    pub fn delete(&mut self, id: SubscriptionId) {
        for receiver in self.take_subscription(id).into_iter().flat_map(|old| old.receivers) {
            self.remove_receiver(receiver);
        }
        if HAS_PUSH {
            self.review_journalling(id, false);
        }
    }

    /// Figure 8 (3), and its way back.
    pub fn devices_changed(&mut self, devices: Devices, now: Now) {
        if devices == self.devices {
            return;
        }
        self.devices = devices;
        for id in self.subscriptions.keys().copied().collect::<Vec<_>>() {
            let Some(old) = self.subscriptions.get(&id) else { continue };
            let support = self.support(&old.config);
            let state = old.state.after(SubscriptionEvent::Reassessed(support.clone().map(drop)));
            let moved = state == SubscriptionState::Valid && support != Ok(old.device_index);
            if (moved || state != old.state)
                && let Some(subscription) = self.take_subscription(id)
            {
                self.enact(subscription, state, support, None);
            }
        }
        self.conclude_due(now);
    }

    /// The `reset` action (RFC 8639 2.5.5).
    pub fn reset(&mut self, id: SubscriptionId, name: &str) -> Result<(), ResetError> {
        let subscription = self.subscriptions.get(&id).filter(|_| !self.is_dynamic(id));
        let subscription = subscription.ok_or(ResetError::NoSubscription)?;
        let index = subscription.config.receivers.iter().position(|each| each.name == name);
        let index = index.ok_or(ResetError::NoReceiver)?;
        match &subscription.state {
            SubscriptionState::Valid => {}
            SubscriptionState::Invalid(cause) => {
                return Err(ResetError::NotValid(format!("invalid: {cause}")));
            }
            SubscriptionState::Concluded(_) => {
                return Err(ResetError::NotValid("concluded".into()));
            }
        }
        if let Some(destination) = subscription.destination(&subscription.config.receivers[index]) {
            let receiver = subscription.receivers[index];
            self.attach(receiver, destination);
            self.actions.extend(
                self.receivers
                    .get(&receiver)
                    .and_then(|each| each.connection)
                    .map(Action::CancelRetryWait),
            );
        }
        Ok(())
    }

    /// Figure 8 (5), for each subscription whose `stop-time` has come. A receiver with a session
    /// is still sent what was accepted until now.
    pub(super) fn conclude_due(&mut self, now: Now) {
        while let Some(&(stop_time, id)) =
            self.stop_times.first().filter(|(time, _)| *time <= now.wall)
        {
            self.stop_times.remove(&(stop_time, id));
            let Some(subscription) = self.subscriptions.get_mut(&id) else { continue };
            let stream =
                self.streams.iter().find(|stream| stream.name == subscription.config.params.stream);
            let end = stream.map(|stream| stream.extent.head).unwrap_or_default();
            subscription.state = subscription
                .state
                .after(SubscriptionEvent::StopTime(Conclusion { stop_time, end }));
            self.actions.extend(
                subscription.config.params.is_configured().then_some(Action::Concluded(id)),
            );
            for receiver_id in subscription.receivers.clone() {
                let Some(receiver) = self.receivers.get_mut(&receiver_id) else { continue };
                match receiver.live_flow() {
                    Some(flow) => {
                        flow.finish_at = Some(end);
                        // A filter that is stuck must not keep the subscription from ending.
                        if flow.suspension.resume_after.is_none() {
                            flow.suspension.limit = now.uptime;
                            self.next_suspension_limit = Some(now.uptime);
                        }
                        self.actions.push_back(Action::Wake(flow.connection));
                    }
                    None => {
                        if let count @ 1.. = end.since(receiver.confirmed) {
                            self.actions.push_back(Action::UndeliveredAtStopTime(
                                id,
                                receiver.config.name.clone(),
                                count,
                            ));
                        }
                        self.release(receiver_id, StateChange::Completed);
                    }
                }
            }
            if HAS_PUSH {
                self.review_journalling(id, false);
            }
        }
    }

    /// A concluded subscription has been edited. Its last records still go to the receivers whose
    /// session and stream are as they were.
    fn keep_draining(&mut self, subscription: &Subscription) {
        for (&id, settings) in subscription.receivers.iter().zip(&subscription.config.receivers) {
            let flow = self.receivers.get_mut(&id).and_then(Receiver::live_flow);
            let connection = flow
                .filter(|flow| flow.finish_at.is_some())
                .and_then(|flow| self.connections.get(flow.connection));
            if connection.is_none_or(|connection| {
                connection.destination != subscription.destination(settings)
            }) {
                self.release(id, StateChange::Terminated(Termination::NoSuchSubscription));
            }
        }
    }

    pub(super) fn take_subscription(&mut self, id: SubscriptionId) -> Option<Subscription> {
        let subscription = self.subscriptions.remove(&id)?;
        if let Some(stop_time) = subscription.config.params.stop_time {
            self.stop_times.remove(&(stop_time, id));
        }
        Some(subscription)
    }

    fn support(&self, config: &model::Subscription) -> Result<Option<u32>, InvalidReason> {
        let params = &config.params;
        let stream = &config.params.stream;
        if !params.is_live() {
            let found =
                self.stream_of(params).ok_or_else(|| InvalidReason::Stream(stream.clone()))?;
            if params.replay && !self.streams[found.0].replays {
                return Err(InvalidReason::Replay(stream.clone()));
            }
        }
        if let Some(why) = config.params.filter.as_ref().and_then(|filter| filter.fault()) {
            return Err(InvalidReason::Filter(why.into()));
        }
        if let Some(push) = params.push() {
            let fit = push.check(params.filter.as_deref(), &self.limits);
            fit.map_err(|(_, why)| InvalidReason::Params(why))?;
        }
        // One receiver that cannot be dialled must not stop the others. Its attempts say why.
        let mut first_error = None;
        for receiver in &config.receivers {
            match self.devices.support(&config.origin, &receiver.peer) {
                Ok(device_index) => return Ok(device_index),
                Err(error) => first_error = first_error.or(Some(error)),
            }
        }
        first_error.map_or(Ok(None), |error| Err(InvalidReason::Origin(error)))
    }

    /// Gives each receiver its new settings. Returns them all, and those that the edit concerns.
    fn update_receivers(
        &mut self,
        config: &model::Subscription,
        old: Vec<ReceiverId>,
        cursor: &dyn Fn(&str) -> Option<Position>,
        modified: bool,
    ) -> (Vec<ReceiverId>, Vec<ReceiverId>) {
        let named = |id| Some((self.receivers.get(&id)?.config.name.clone(), id));
        let mut old: BTreeMap<_, _> = old.into_iter().filter_map(named).collect();

        let mut all = Vec::new();
        let mut touched = Vec::new();
        for settings in &config.receivers {
            let known = old.remove(&settings.name);
            let id = known.unwrap_or_else(|| {
                self.next_receiver += 1;
                ReceiverId(self.next_receiver)
            });
            let new = || Receiver::new(settings.clone(), config.params.clone());
            let receiver = self.receivers.entry(id).or_insert_with(new);

            if known.is_none() || modified || receiver.config != *settings {
                touched.push(id);
            }
            (receiver.config, receiver.params) = (settings.clone(), config.params.clone());
            self.place_cursor(id, cursor(&settings.name));
            all.push(id);
        }
        for removed in old.into_values() {
            self.remove_receiver(removed);
        }
        (all, touched)
    }

    /// Carries out an evaluation: for the whole subscription, or `only` for some receivers.
    fn enact(
        &mut self,
        mut subscription: Subscription,
        state: SubscriptionState,
        support: Result<Option<u32>, InvalidReason>,
        only: Option<&[ReceiverId]>,
    ) {
        let params = subscription.config.params.clone();
        if std::mem::replace(&mut subscription.state, state) != subscription.state {
            let result = support.as_ref().map(drop).map_err(InvalidReason::to_string);
            self.actions.push_back(Action::Evaluated(params.id, result));
        }
        match support {
            Ok(device_index) => {
                subscription.device_index = device_index;
                self.stop_times.extend(params.stop_time.map(|time| (time, params.id)));
                for (&id, settings) in
                    subscription.receivers.iter().zip(&subscription.config.receivers)
                {
                    if only.is_none_or(|only| only.contains(&id))
                        && let Some(destination) = subscription.destination(settings)
                    {
                        self.direct(id, destination, only.is_none());
                    }
                }
            }
            Err(cause) => {
                let reason = match cause {
                    InvalidReason::Stream(_) | InvalidReason::Replay(_) => {
                        Termination::StreamUnavailable
                    }
                    InvalidReason::Filter(_) | InvalidReason::Params(_) => {
                        Termination::FilterUnavailable
                    }
                    InvalidReason::Origin(_) => Termination::OriginUnavailable,
                };
                for &id in &subscription.receivers {
                    self.release(id, StateChange::Terminated(reason));
                }
            }
        }
        self.subscriptions.insert(params.id, subscription);
    }

    /// Has a receiver of a valid subscription use `destination`, telling the peer what changed.
    /// `anew` is arrow (1) of Figure 8.
    fn direct(&mut self, id: ReceiverId, destination: Destination, anew: bool) {
        let Some(receiver) = self.receivers.get_mut(&id) else { return };
        if anew {
            // RFC 8639 2.8.
            (receiver.counters.sent, receiver.counters.excluded) = (0, 0);
        }
        let current = receiver.connection.and_then(|connection| {
            Some((connection, self.connections.get(connection)?.destination.as_ref()?))
        });
        let farewell = match current {
            Some((connection, old)) if *old == destination => {
                if let Some(flow) = receiver.live_flow() {
                    flow.finish_at = None;
                }
                if let (true, Some(session)) = (anew, self.connections.session(connection)) {
                    let head = extent_of(&self.streams, receiver.stream).head;
                    receiver.announce_params(id, head, session);
                }
                return self.connections.hurry(connection);
            }
            // The same peer goes on being served, over a connection with other parameters.
            Some((_, old)) if old.peer.is_same(&destination.peer) => {
                StateChange::Modified { replay_start: None }
            }
            _ => StateChange::Terminated(Termination::NoSuchSubscription),
        };
        self.release(id, farewell);
        self.attach(id, destination);
    }

    /// Puts a receiver in `connecting`, on the connection to `destination`.
    fn attach(&mut self, id: ReceiverId, destination: Destination) {
        let Some(receiver) = self.receivers.get_mut(&id) else { return };
        let connection = self.connections.join(destination, id);
        (receiver.connection, receiver.failed_attempts) = (Some(connection), 0);
        receiver.state.apply(ReceiverEvent::Reset);
        if self.connections.session(connection).is_some() {
            receiver.enter_session(connection);
        }
        self.connections.hurry(connection);
    }

    /// Takes a receiver off its connection. The peer gets `farewell` if it thinks the subscription live.
    pub(super) fn release(&mut self, id: ReceiverId, farewell: StateChange) {
        let Some(receiver) = self.receivers.get_mut(&id) else { return };
        let farewell = StateNotification(receiver.params.clone(), farewell);
        if let Some(flow) = receiver.live_flow() {
            flow.finish_at = None;
            if let (true, Some(session)) =
                (std::mem::take(&mut flow.announced), self.connections.session(flow.connection))
            {
                session.queue(id, farewell);
            }
        }
        receiver.state.apply(ReceiverEvent::Released);
        for connection in receiver
            .connection
            .take()
            .into_iter()
            .chain(receiver.flow.as_ref().map(|flow| flow.connection))
        {
            self.connections.mark_changed(connection);
        }
    }

    fn remove_receiver(&mut self, id: ReceiverId) {
        self.release(id, StateChange::Terminated(Termination::NoSuchSubscription));
        self.receivers.remove(&id);
    }
}

#[derive(Debug, PartialEq)]
pub enum ResetError {
    NoSubscription,
    NoReceiver,
    /// The subscription's state, in words.
    NotValid(String),
}

impl Subscription {
    /// `None` for a dynamic subscription.
    fn destination(&self, receiver: &model::Receiver) -> Option<Destination> {
        Some(Destination {
            transport: self.config.params.transport()?,
            peer: receiver.peer.clone(),
            dscp: self.config.params.dscp,
            origin: self.config.origin.clone(),
            device_index: self.device_index,
        })
    }
}
