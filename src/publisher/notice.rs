//! The subscription state change notifications (RFC 8639 2.7).

use std::rc::Rc;

use crate::base::time::Timestamp;
use crate::datastore::model::{SubscriptionId, Terms};
use crate::yang::module::{HW, SN};
use crate::yang::{Name, Node};

#[derive(Clone, Debug)]
pub(super) enum Notice {
    Started { terms: Rc<Terms>, replay: Option<Replay>, skipped: u64 },
    Modified { terms: Rc<Terms>, replay_start: Option<Timestamp> },
    Terminated(SubscriptionId, Termination),
    Suspended(SubscriptionId),
    Resumed(SubscriptionId),
    Completed(SubscriptionId),
    ReplayCompleted(SubscriptionId),
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Replay {
    pub start: Timestamp,
    pub previous_event: Option<Timestamp>,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Termination {
    NoSuchSubscription,
    StreamUnavailable,
    OriginUnavailable,
}

impl Notice {
    pub fn to_node(&self) -> Node {
        let about = |name, id: SubscriptionId| Node::new(SN, name).with(Node::leaf(SN, "id", id));
        let reason = |identity: Name| Node::new(SN, "reason").holding(&identity);
        match self {
            Self::Started { terms, replay, skipped } => about("subscription-started", terms.id)
                .with_all(policy(terms, *replay))
                .with_all((*skipped > 0).then(|| Node::leaf(HW, "skipped-records", skipped))),
            Self::Modified { terms, replay_start } => {
                let start = replay_start.filter(|_| terms.replay);
                let replay = start.map(|start| Replay { start, previous_event: None });
                about("subscription-modified", terms.id).with_all(policy(terms, replay))
            }
            Self::Terminated(id, why) => {
                about("subscription-terminated", *id).with(reason(match why {
                    Termination::NoSuchSubscription => Name::new(SN, "no-such-subscription"),
                    Termination::StreamUnavailable => Name::new(SN, "stream-unavailable"),
                    Termination::OriginUnavailable => Name::new(HW, "origin-unavailable"),
                }))
            }
            Self::Suspended(id) => about("subscription-suspended", *id)
                .with(reason(Name::new(SN, "unsupportable-volume"))),
            Self::Resumed(id) => about("subscription-resumed", *id),
            Self::Completed(id) => about("subscription-completed", *id),
            Self::ReplayCompleted(id) => about("replay-completed", *id),
        }
    }
}

/// Every parameter but the receivers and the origin (RFC 8639 2.7.1).
fn policy(terms: &Terms, replay: Option<Replay>) -> impl Iterator<Item = Node> {
    let time = |name, time: Option<Timestamp>| time.map(|time| Node::leaf(SN, name, time));
    let leaves = [
        terms.filter_name.as_ref().map(|name| Node::leaf(SN, "stream-filter-name", name)),
        Some(Node::leaf(SN, "stream", &terms.stream)),
        time("replay-start-time", replay.map(|replay| replay.start)),
        time("replay-previous-event-time", replay.and_then(|replay| replay.previous_event)),
        time("stop-time", terms.stop_time),
        Some(Node::leaf(SN, "dscp", terms.dscp.value())),
        Some(Node::new(SN, "transport").holding(&terms.transport.identity())),
        Some(Node::new(SN, "encoding").holding(&Name::new(SN, "encode-xml"))),
        terms.purpose.as_ref().map(|purpose| Node::leaf(SN, "purpose", purpose)),
        terms.resume_after_reboot.then(|| Node::new(HW, "resume-after-reboot")),
    ];
    leaves.into_iter().flatten()
}
