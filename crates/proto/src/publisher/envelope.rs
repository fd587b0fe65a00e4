//! Switching the envelope on or off (draft-ietf-netconf-notif-envelope-04 section 4).

use homeward_yang::time::Now;

use super::Publisher;
use super::state_change::{StateChange, Termination};
use crate::model::Style;

impl Publisher {
    /// A change terminates every subscription of RFC 8639, which is told so in the old form. The
    /// configured ones start again where they were.
    pub fn use_envelope(&mut self, envelope: bool, now: Now) {
        if std::mem::replace(&mut self.envelope, envelope) == envelope {
            return;
        }
        let reason = Termination::NoSuchSubscription;
        for id in self.subscriptions.keys().copied().collect::<Vec<_>>() {
            let Some(subscription) = self.subscriptions.get(&id) else { continue };
            let config = subscription.config.clone();
            let receivers = subscription.receivers.clone();
            match config.params.style {
                Style::Rfc5277 => {}
                Style::Dynamic => self.terminate(id, reason),
                Style::Configured(_) => {
                    for each in receivers {
                        self.release(each, StateChange::Terminated(reason));
                    }
                    self.configure(config, &|_| None, None, now);
                }
            }
        }
    }
}
