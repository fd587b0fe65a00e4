//! The state under `/subscriptions` (RFC 8639 2.8), added to the configuration that it belongs to.

use std::rc::Rc;

use homeward_yang::Node;
use homeward_yang::schema::module::{HW, SN};
use homeward_yang::time::Now;

use super::connection::Phase;
use super::receiver::Receiver;
use super::state_change::{self, Replay};
use super::states::{ReceiverState, SubscriptionState};
use super::{Conclusion, Publisher, Subscription};
use crate::model::{Style, SubscriptionId};

impl Publisher {
    /// The `configured` children of `/subscriptions` with their state, and the dynamic subscriptions.
    pub fn report(&self, configured: &[Rc<Node>], now: Now) -> Node {
        let (configured, others) = configured
            .split_at(configured.partition_point(|each| each.name.is(SN, "subscription")));
        let configured = configured.iter().map(|entry| {
            match self.subscriptions.get(&SubscriptionId::of(entry)) {
                Some(subscription) => self.report_subscription(entry, subscription, now),
                None => Node::clone(entry),
            }
        });
        let dynamic =
            self.subscriptions.values().filter(|each| each.config.params.style == Style::Dynamic);
        Node::new(SN, "subscriptions")
            .with_all(configured)
            .with_all(dynamic.map(|each| self.report_dynamic(each, now)))
            .with_all(others.iter().map(|other| Node::clone(other)))
    }

    fn report_dynamic(&self, subscription: &Subscription, now: Now) -> Node {
        let params = &subscription.config.params;
        let replay = params.replay_from.map(|start| Replay { start, previous_event: None });
        let receivers =
            subscription.receivers.iter().filter_map(|id| self.receivers.get(id)).map(|receiver| {
                Node::new(SN, "receiver")
                    .with(Node::leaf(SN, "name", &receiver.config.name))
                    .with_all(self.report_receiver(receiver, subscription, now))
            });
        Node::new(SN, "subscription")
            .with(Node::leaf(SN, "id", params.id))
            .with_all(
                state_change::filter_name(params)
                    .or_else(|| Some(params.filter.as_ref()?.spec.clone())),
            )
            .with_all(state_change::policy(params, replay, &|id| {
                self.subscriptions.contains_key(&id)
            }))
            .with(Node::new(SN, "receivers").with_all(receivers))
            .with_all(state_change::uri(params))
    }

    fn report_subscription(&self, entry: &Node, subscription: &Subscription, now: Now) -> Node {
        let mut entry = entry.clone();
        if subscription
            .config
            .params
            .dependency
            .is_some_and(|id| !self.subscriptions.contains_key(&id))
        {
            entry.children.retain(|child| !child.name.is(SN, "dependency"));
        }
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
            _ if !receiver.params.is_configured() => receiver.state,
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
            Node::leaf(HW, "withheld-records", receiver.counters.withheld),
        ];
        if let Some((time, cause)) = &receiver.last_error {
            leaves.extend([
                Node::leaf(HW, "last-error", cause),
                Node::leaf(HW, "last-error-time", time),
            ]);
        }
        let connection =
            receiver.connection.and_then(|connection| self.connections.get(connection));
        let next_attempt = connection
            .filter(|connection| matches!(connection.phase, Phase::Waiting))
            .and_then(|connection| connection.deadline());
        leaves
            .extend(next_attempt.map(|uptime| Node::leaf(HW, "next-attempt", now.wall_at(uptime))));
        leaves
    }
}
