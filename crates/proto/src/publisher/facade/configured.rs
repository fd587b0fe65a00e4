//! The calls about configured subscriptions: edits, and what the store keeps of them.

use homeward_yang::time::Now;

use super::Publisher;
use crate::model::{self, SubscriptionId};
use crate::publisher::devices::Devices;
use crate::publisher::receivers::{Cursor, Losses, Position};
use crate::publisher::states::Conclusion;
use crate::publisher::subscriptions::ResetError;

impl Publisher {
    /// Creates or modifies a subscription. `cursor` gives what the store has for a receiver.
    /// `stored` is the conclusion that it had come to before the agent started.
    pub fn configure(
        &mut self,
        config: model::Subscription,
        cursor: &dyn Fn(&str) -> Option<Position>,
        stored: Option<Conclusion>,
        now: Now,
    ) {
        let id = config.params.id;
        if let Some(configured) = self.lifecycle().configure(config, cursor, stored) {
            self.review_journalling(id, configured.has_new_receivers);
            self.conclude_due(now);
        }
    }

    /// Deletes a configured subscription, and tells its receivers so.
    pub fn delete(&mut self, id: SubscriptionId) {
        self.lifecycle().delete(id);
        self.review_journalling(id, false);
    }

    /// Evaluates every subscription again, against the network devices as they now are.
    pub fn devices_changed(&mut self, devices: Devices, now: Now) {
        if self.lifecycle().devices_changed(devices) {
            self.conclude_due(now);
        }
    }

    /// The `reset` action (RFC 8639 2.5.5).
    pub fn reset(&mut self, id: SubscriptionId, name: &str) -> Result<(), ResetError> {
        self.lifecycle().reset(id, name)
    }

    /// Switches the envelope on or off (draft-ietf-netconf-notif-envelope-04 section 4). A change
    /// terminates every subscription of RFC 8639. The configured ones start again where they were.
    pub fn use_envelope(&mut self, envelope: bool, now: Now) {
        if !self.subscriptions.set_envelope(envelope) {
            return;
        }
        for id in self.subscriptions.ids() {
            if let Some(config) = self.lifecycle().terminate_for_envelope(id) {
                self.configure(config, &|_| None, None, now);
            }
        }
    }

    /// How the subscription concluded, if it has.
    pub fn conclusion(&self, id: SubscriptionId) -> Option<Conclusion> {
        self.subscriptions.get(id)?.state().conclusion()
    }

    /// Whether every receiver has confirmed all that it was sent.
    pub fn is_settled(&self) -> bool {
        self.receivers.are_settled()
    }

    /// The cursors that configuring this subscription will start or end. They are stored with
    /// the edit, so that a crash just after it loses no event.
    pub fn plan_cursors(
        &self,
        id: SubscriptionId,
        new: Option<&model::Subscription>,
    ) -> Vec<Cursor> {
        self.receivers.plan_cursors(id, self.subscriptions.receivers_of(id), new, &self.streams)
    }

    /// The cursors that have moved since the last call; with `all`, every cursor.
    pub fn take_cursors(&mut self, all: bool) -> Vec<Cursor> {
        self.receivers.take_cursors(all, &self.streams)
    }

    /// Each receiver whose losses have changed since the last call; with `all`, each that has any.
    pub fn take_losses(&mut self, all: bool) -> Vec<(SubscriptionId, String, Losses)> {
        self.receivers.take_losses(all, &self.streams)
    }

    /// Gives the receivers of a subscription that has just been restored what `stored` has for
    /// them.
    pub fn restore_losses(&mut self, id: SubscriptionId, stored: &dyn Fn(&str) -> Option<Losses>) {
        for &member in self.subscriptions.receivers_of(id) {
            if let Some(receiver) = self.receivers.get_mut(member)
                && let Some(losses) = stored(&receiver.config().name)
            {
                receiver.restore_losses(&losses, &self.streams);
            }
        }
    }

    /// The names of the subscription's receivers that configuring it as `new` will remove.
    pub fn receivers_removed_by<'a>(
        &'a self,
        id: SubscriptionId,
        new: Option<&'a model::Subscription>,
    ) -> impl Iterator<Item = &'a str> {
        self.subscriptions.receivers_removed_by(id, new)
    }
}
