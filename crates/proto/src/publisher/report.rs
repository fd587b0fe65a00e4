//! The state under `/subscriptions` (RFC 8639 2.8), added to the configuration that it belongs to.

use std::rc::Rc;

use homeward_yang::Node;
use homeward_yang::schema::module::{HW, SN};
use homeward_yang::time::Now;

use super::connections::Connections;
use super::receivers::{Receiver, Receivers};
use super::state_change::{self, Replay};
use super::states::{Conclusion, ReceiverState, SubscriptionState};
use super::streams::Streams;
use super::subscriptions::{Subscription, Subscriptions};
use super::timers::Timers;
use crate::model::{SubscriptionId, SubscriptionKind};

/// A read-only view of the parts at one moment, from which the state is written.
pub(crate) struct Report<'a> {
    pub subscriptions: &'a Subscriptions,
    pub receivers: &'a Receivers,
    pub connections: &'a Connections,
    pub streams: &'a Streams,
    pub timers: &'a Timers,
    pub now: Now,
}

impl Report<'_> {
    /// The `configured` children of `/subscriptions` with their state, and the dynamic
    /// subscriptions.
    pub fn to_node(&self, configured: &[Rc<Node>]) -> Node {
        let (configured, others) = configured
            .split_at(configured.partition_point(|each| each.name.is(SN, "subscription")));
        let configured = configured.iter().map(|entry| {
            match self.subscriptions.get(SubscriptionId::of(entry)) {
                Some(subscription) => self.report_subscription(entry, subscription),
                None => Node::clone(entry),
            }
        });
        let dynamic =
            self.subscriptions.all().filter(|each| each.params().kind == SubscriptionKind::Dynamic);
        Node::new(SN, "subscriptions")
            .with_all(configured)
            .with_all(dynamic.map(|each| self.report_dynamic(each)))
            .with_all(others.iter().map(|other| Node::clone(other)))
    }

    fn report_dynamic(&self, subscription: &Subscription) -> Node {
        let params = subscription.params();
        let replay = params.replay_from.map(|start| Replay { start, previous_event: None });
        let receivers =
            subscription.receivers().iter().filter_map(|id| self.receivers.get(*id)).map(
                |receiver| {
                    Node::new(SN, "receiver")
                        .with(Node::leaf(SN, "name", &receiver.config().name))
                        .with_all(self.report_receiver(receiver, subscription))
                },
            );
        Node::new(SN, "subscription")
            .with(Node::leaf(SN, "id", params.id))
            .with_all(
                state_change::filter_name(params)
                    .or_else(|| Some(params.filter.as_ref()?.spec.clone())),
            )
            .with_all(state_change::policy(params, replay, &|id| self.subscriptions.contains(id)))
            .with(Node::new(SN, "receivers").with_all(receivers))
            .with_all(state_change::uri(params))
    }

    fn report_subscription(&self, entry: &Node, subscription: &Subscription) -> Node {
        let mut entry = entry.clone();
        if subscription.params().dependency.is_some_and(|id| !self.subscriptions.contains(id)) {
            entry.children.retain(|child| !child.name.is(SN, "dependency"));
        }
        for list in entry.children.iter_mut().filter(|child| child.name.is(SN, "receivers")) {
            // The model's receivers were read from these entries, in this order.
            let pairs = list.children.iter().zip(subscription.receivers());
            let reported = pairs.map(|(configured, id)| {
                let state =
                    self.receivers.get(*id).map(|each| self.report_receiver(each, subscription));
                Node::clone(configured).with_all(state.into_iter().flatten())
            });
            *list = Rc::new(list.shallow().with_all(reported));
        }
        let reason = match subscription.state() {
            SubscriptionState::Invalid(cause) => Some(Node::leaf(HW, "invalid-reason", cause)),
            SubscriptionState::Valid | SubscriptionState::Concluded(_) => None,
        };
        entry
            .with(Node::leaf(SN, "configured-subscription-state", subscription.state().name()))
            .with_all(reason)
    }

    fn report_receiver(&self, receiver: &Receiver, subscription: &Subscription) -> Vec<Node> {
        // Figure 9 lies within `valid`, even while a concluded subscription's last records drain.
        let state = match subscription.state() {
            SubscriptionState::Valid => receiver.state(),
            _ if !receiver.params().is_configured() => receiver.state(),
            SubscriptionState::Invalid(_) | SubscriptionState::Concluded(_) => {
                ReceiverState::Disconnected
            }
        };
        let (backlog, unannounced) = match (receiver.stream(), subscription.state()) {
            (None, _) => (0, 0),
            (Some(stream), SubscriptionState::Concluded(Conclusion { end, .. })) => {
                let mut extent = self.streams.get(stream).extent;
                // What came after the end was never owed.
                extent.head = *end;
                extent.oldest = extent.oldest.min(*end);
                extent.boot_start = extent.boot_start.min(*end);
                receiver.backlog(&extent)
            }
            (Some(stream), _) => receiver.backlog(&self.streams.get(stream).extent),
        };
        let mut leaves = vec![
            Node::leaf(SN, "sent-event-records", receiver.counters().sent),
            Node::leaf(SN, "excluded-event-records", receiver.counters().excluded),
            Node::leaf(SN, "state", state.name()),
            Node::leaf(HW, "backlog", backlog),
            Node::leaf(HW, "skipped-records", receiver.counters().skipped + unannounced),
            Node::leaf(HW, "withheld-records", receiver.counters().withheld),
        ];
        if let Some((time, cause)) = receiver.last_error() {
            leaves.extend([
                Node::leaf(HW, "last-error", cause),
                Node::leaf(HW, "last-error-time", time),
            ]);
        }
        let next_attempt =
            receiver.connection().and_then(|id| self.connections.next_attempt(id, self.timers));
        leaves.extend(
            next_attempt.map(|uptime| Node::leaf(HW, "next-attempt", self.now.wall_at(uptime))),
        );
        leaves
    }
}
