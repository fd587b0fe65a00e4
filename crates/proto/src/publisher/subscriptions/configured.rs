//! Configured subscriptions being created, modified, reset and deleted (RFC 8639 2.5).

use std::collections::BTreeMap;
use std::rc::Rc;

use super::{Lifecycle, Subscription};
use crate::model::{self, SubscriptionId, SubscriptionKind};
use crate::publisher::action::Action;
use crate::publisher::ids::ReceiverId;
use crate::publisher::receivers::{Position, Receiver};
use crate::publisher::state_change::{StateChange, Termination};
use crate::publisher::states::{Conclusion, SubscriptionEvent, SubscriptionState};

/// Why the `reset` action was refused.
#[derive(Debug, PartialEq)]
pub enum ResetError {
    NoSubscription,
    NoReceiver,
    /// The subscription's state, in words.
    NotValid(String),
}

/// What configuring a subscription has changed.
pub(crate) struct Configured {
    pub has_new_receivers: bool,
}

/// A subscription's receivers after an edit.
#[derive(Default)]
struct EditedReceivers {
    all: Vec<ReceiverId>,
    /// Those that the edit concerns.
    touched: Vec<ReceiverId>,
    has_new: bool,
}

impl Lifecycle<'_> {
    /// Creates or modifies a subscription. Returns `None` if it is configured like that already.
    pub fn configure(
        &mut self,
        mut config: model::Subscription,
        cursor: &dyn Fn(&str) -> Option<Position>,
        stored: Option<Conclusion>,
    ) -> Option<Configured> {
        let id = config.params.id;
        if config.params.envelope != self.subscriptions.envelope {
            Rc::make_mut(&mut config.params).envelope = self.subscriptions.envelope;
        }
        if self.subscriptions.is_dynamic(id) {
            // A dynamic subscription took the id while this edit was being stored.
            self.terminate(id, Termination::NoSuchSubscription);
        }
        if self.subscriptions.get(id).is_some_and(|old| old.config == config) {
            return None;
        }
        let old = self.subscriptions.take(id);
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

        let EditedReceivers { all: receivers, touched, has_new } =
            self.update_receivers(&config, old_receivers, cursor, modified);
        let mut subscription = Subscription { config, state, device_index, receivers };
        if let Some(conclusion) = conclusion {
            subscription.state = SubscriptionState::Concluded(conclusion);
            self.keep_draining(&subscription);
            self.subscriptions.insert(subscription);
        } else {
            let support = self.support(&subscription.config);
            let state =
                subscription.state.after(SubscriptionEvent::Configured(support.clone().map(drop)));
            let concerns_all = modified || subscription.state != SubscriptionState::Valid;
            self.apply_evaluation(
                subscription,
                state,
                support,
                if concerns_all { None } else { Some(&touched) },
            );
        }
        Some(Configured { has_new_receivers: has_new })
    }

    /// Removes a subscription and terminates its receivers (RFC 8639 Figure 8 (4)).
    pub fn delete(&mut self, id: SubscriptionId) {
        for receiver in self.subscriptions.take(id).into_iter().flat_map(|old| old.receivers) {
            self.remove_receiver(receiver);
        }
    }

    /// The `reset` action (RFC 8639 2.5.5).
    pub fn reset(&mut self, id: SubscriptionId, name: &str) -> Result<(), ResetError> {
        let subscription =
            self.subscriptions.get(id).filter(|_| !self.subscriptions.is_dynamic(id));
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
            self.receivers.attach(receiver, destination, self.connections, self.timers);
            if let Some(connection) = self.receivers.get(receiver).and_then(Receiver::connection) {
                self.actions.push_back(Action::CancelRetryWait(connection));
            }
        }
        Ok(())
    }

    /// Terminates a subscription of RFC 8639 because the envelope has been switched, and tells it
    /// so in the old form. Returns the configuration of a configured one, which is to start again.
    pub fn terminate_for_envelope(&mut self, id: SubscriptionId) -> Option<model::Subscription> {
        let reason = Termination::NoSuchSubscription;
        let subscription = self.subscriptions.get(id)?;
        match subscription.config.params.kind {
            SubscriptionKind::Rfc5277 => None,
            SubscriptionKind::Dynamic => {
                self.terminate(id, reason);
                None
            }
            SubscriptionKind::Configured(_) => {
                for &receiver in &subscription.receivers {
                    self.receivers.release(
                        receiver,
                        StateChange::Terminated(reason),
                        self.connections,
                    );
                }
                Some(subscription.config.clone())
            }
        }
    }

    /// A concluded subscription has been edited. Its last records still go to the receivers whose
    /// session and stream are as they were.
    fn keep_draining(&mut self, subscription: &Subscription) {
        for (&id, settings) in subscription.receivers.iter().zip(&subscription.config.receivers) {
            let draining_on = self.receivers.get_mut(id).and_then(Receiver::draining_on);
            let connection = draining_on.and_then(|connection| self.connections.get(connection));
            if connection.is_none_or(|connection| {
                connection.destination() != subscription.destination(settings).as_ref()
            }) {
                self.receivers.release(
                    id,
                    StateChange::Terminated(Termination::NoSuchSubscription),
                    self.connections,
                );
            }
        }
    }

    /// Gives each receiver its new settings, adds the new ones, and removes those that are gone.
    fn update_receivers(
        &mut self,
        config: &model::Subscription,
        old: Vec<ReceiverId>,
        cursor: &dyn Fn(&str) -> Option<Position>,
        modified: bool,
    ) -> EditedReceivers {
        let named = |id| Some((self.receivers.get(id)?.config().name.clone(), id));
        let mut old: BTreeMap<_, _> = old.into_iter().filter_map(named).collect();
        let mut edited = EditedReceivers::default();
        for settings in &config.receivers {
            let known = old.remove(&settings.name);
            let id = match known {
                Some(id) => id,
                None => self.receivers.add(settings.clone(), config.params.clone()),
            };
            let Some(receiver) = self.receivers.get_mut(id) else { continue };
            let has_changed = receiver.reconfigure(settings, &config.params);
            if known.is_none() || modified || has_changed {
                edited.touched.push(id);
            }
            self.receivers.place_cursor(id, cursor(&settings.name), self.streams, self.actions);
            edited.has_new |= known.is_none();
            edited.all.push(id);
        }
        for removed in old.into_values() {
            self.remove_receiver(removed);
        }
        edited
    }

    fn remove_receiver(&mut self, id: ReceiverId) {
        self.receivers.release(
            id,
            StateChange::Terminated(Termination::NoSuchSubscription),
            self.connections,
        );
        self.receivers.remove(id, self.connections);
    }
}
