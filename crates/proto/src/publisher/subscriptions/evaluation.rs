//! Whether the device supports a configured subscription, and what follows for its receivers: the
//! "evaluate" of RFC 8639 Figure 8.

use super::{Lifecycle, Subscription};
use crate::model;
use crate::publisher::action::Action;
use crate::publisher::devices::Devices;
use crate::publisher::ids::ReceiverId;
use crate::publisher::state_change::{StateChange, Termination};
use crate::publisher::states::{InvalidReason, SubscriptionEvent, SubscriptionState};

impl Lifecycle<'_> {
    /// Evaluates every subscription against new devices, which may make it invalid (RFC 8639
    /// Figure 8 (3)) or valid again. Returns whether the devices have changed.
    pub fn devices_changed(&mut self, devices: Devices) -> bool {
        if devices == self.subscriptions.devices {
            return false;
        }
        self.subscriptions.devices = devices;
        for id in self.subscriptions.ids() {
            let Some(old) = self.subscriptions.get(id) else { continue };
            let support = self.support(&old.config);
            let state = old.state.after(SubscriptionEvent::Reassessed(support.clone().map(drop)));
            let moved = state == SubscriptionState::Valid && support != Ok(old.device_index);
            if (moved || state != old.state)
                && let Some(subscription) = self.subscriptions.take(id)
            {
                self.apply_evaluation(subscription, state, support, None);
            }
        }
        true
    }

    /// The index of the origin's device, if it names one; or why the subscription is invalid.
    pub(super) fn support(
        &self,
        config: &model::Subscription,
    ) -> Result<Option<u32>, InvalidReason> {
        let params = &config.params;
        let stream = &config.params.stream;
        if !params.is_live() {
            let found = self
                .streams
                .read_by(params)
                .ok_or_else(|| InvalidReason::Stream(stream.clone()))?;
            if params.replay && !self.streams.get(found).replays {
                return Err(InvalidReason::Replay(stream.clone()));
            }
        }
        if let Some(why) = config.params.filter.as_ref().and_then(|filter| filter.compile_error()) {
            return Err(InvalidReason::Filter(why.into()));
        }
        if let Some(push) = params.push() {
            let checked = push.check(params.filter.as_deref(), self.limits);
            checked.map_err(|(_, why)| InvalidReason::Params(why))?;
        }
        // One receiver that cannot be dialled must not stop the others. Its attempts say why.
        let mut first_error = None;
        for receiver in &config.receivers {
            match self.subscriptions.devices.support(&config.origin, &receiver.peer) {
                Ok(device_index) => return Ok(device_index),
                Err(error) => first_error = first_error.or(Some(error)),
            }
        }
        first_error.map_or(Ok(None), |error| Err(InvalidReason::Origin(error)))
    }

    /// Stores a subscription in its new `state`, and connects or releases its receivers to match:
    /// all of them, or `only` these.
    pub(super) fn apply_evaluation(
        &mut self,
        mut subscription: Subscription,
        state: SubscriptionState,
        support: Result<Option<u32>, InvalidReason>,
        only: Option<&[ReceiverId]>,
    ) {
        let params = subscription.config.params.clone();
        if subscription.state != state {
            subscription.state = state;
            let result = support.as_ref().map(drop).map_err(InvalidReason::to_string);
            self.actions.push_back(Action::Evaluated(params.id, result));
        }
        match support {
            Ok(device_index) => {
                subscription.device_index = device_index;
                for (&id, settings) in
                    subscription.receivers.iter().zip(&subscription.config.receivers)
                {
                    if only.is_none_or(|only| only.contains(&id))
                        && let Some(destination) = subscription.destination(settings)
                    {
                        self.receivers.set_destination(
                            id,
                            destination,
                            only.is_none(),
                            self.streams,
                            self.connections,
                            self.timers,
                        );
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
                    self.receivers.release(id, StateChange::Terminated(reason), self.connections);
                }
            }
        }
        self.subscriptions.insert(subscription);
    }
}
