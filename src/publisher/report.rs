//! The state under `/subscriptions` (RFC 8639 2.8), added to the configuration that it belongs to.

use std::rc::Rc;

use super::link::Phase;
use super::receiver::Receiver;
use super::states::{ReceiverState, SubscriptionState};
use super::{Conclusion, Publisher, Subscription};
use crate::base::time::Now;
use crate::datastore::model::SubscriptionId;
use crate::yang::Node;
use crate::yang::module::{HW, SN};

impl Publisher {
    /// The configured `<subscriptions>`, with their state.
    pub fn report(&self, configured: &Node, now: Now) -> Node {
        configured.shallow().with_all(configured.children.iter().map(|entry| {
            match self.subscriptions.get(&SubscriptionId::of(entry)) {
                Some(subscription) => self.report_subscription(entry, subscription, now),
                None => Node::clone(entry),
            }
        }))
    }

    fn report_subscription(&self, entry: &Node, subscription: &Subscription, now: Now) -> Node {
        let mut entry = entry.clone();
        for list in entry.children.iter_mut().filter(|child| child.name.is(SN, "receivers")) {
            // The model's receivers were read from these entries, in this order.
            let pairs = list.children.iter().zip(&subscription.receivers);
            let reported = pairs.map(|(configured, id)| {
                let state = self
                    .receivers
                    .get(id)
                    .map(|each| self.report_receiver(each, subscription, now));
                Node::clone(configured).with_all(state.into_iter().flatten())
            });
            *list = Rc::new(list.shallow().with_all(reported));
        }
        let reason = match &subscription.state {
            SubscriptionState::Invalid(cause) => Some(Node::leaf(HW, "invalid-reason", cause)),
            SubscriptionState::Valid | SubscriptionState::Concluded(_) => None,
        };
        entry
            .with(Node::leaf(SN, "configured-subscription-state", subscription.state.name()))
            .with_all(reason)
    }

    fn report_receiver(
        &self,
        receiver: &Receiver,
        subscription: &Subscription,
        now: Now,
    ) -> Vec<Node> {
        // Figure 9 lies within `valid`, even while a concluded subscription's last records drain.
        let state = match subscription.state {
            SubscriptionState::Valid => receiver.state,
            SubscriptionState::Invalid(_) | SubscriptionState::Concluded(_) => {
                ReceiverState::Disconnected
            }
        };
        let (backlog, untold) = match (receiver.stream, &subscription.state) {
            (None, _) => (0, 0),
            (Some(stream), SubscriptionState::Concluded(Conclusion { end, .. })) => {
                let mut extent = self.streams[stream.0].extent;
                // What came after the end was never owed.
                (extent.head, extent.oldest, extent.boot_start) =
                    (*end, extent.oldest.min(*end), extent.boot_start.min(*end));
                receiver.backlog(&extent)
            }
            (Some(stream), _) => receiver.backlog(&self.streams[stream.0].extent),
        };
        let mut leaves = vec![
            Node::leaf(SN, "sent-event-records", receiver.counters.sent),
            Node::leaf(SN, "excluded-event-records", receiver.counters.excluded),
            Node::leaf(SN, "state", state.name()),
            Node::leaf(HW, "backlog", backlog),
            Node::leaf(HW, "skipped-records", receiver.counters.skipped + untold),
        ];
        if let Some((time, cause)) = &receiver.last_error {
            leaves.extend([
                Node::leaf(HW, "last-error", cause),
                Node::leaf(HW, "last-error-time", time),
            ]);
        }
        let link = receiver.link.and_then(|link| self.links.get(link));
        let next_attempt = link
            .filter(|link| matches!(link.phase, Phase::Waiting))
            .and_then(|link| link.deadline());
        leaves
            .extend(next_attempt.map(|uptime| Node::leaf(HW, "next-attempt", now.wall_at(uptime))));
        leaves
    }
}
