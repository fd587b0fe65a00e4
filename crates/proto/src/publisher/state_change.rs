//! The subscription state change notifications (RFC 8639 2.7), and RFC 5277's `replayComplete` and
//! `notificationComplete`.

use std::rc::Rc;

use homeward_yang::schema::module::{HW, NETMOD, RSN, SN, YP};
use homeward_yang::time::Timestamp;
use homeward_yang::{Name, Node};

use crate::config::FilterKind;
use crate::model::{Push, SubscriptionId, SubscriptionKind, SubscriptionParams};
use crate::record::Bound;

#[derive(Clone, Copy, Debug)]
pub(crate) enum StateChange {
    Started { replay: Option<Replay>, skipped: Gap },
    Modified { replay_start: Option<Timestamp> },
    Terminated(Termination),
    Suspended(SuspendReason),
    Resumed { skipped: Gap },
    Completed,
    ReplayCompleted,
}

/// How many records a receiver will not be sent.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Gap {
    pub count: u64,
    /// `None` if the count is exact.
    pub bound: Option<Bound>,
}

impl Gap {
    pub fn exactly(count: u64) -> Self {
        Self { count, bound: None }
    }

    /// The count, in a leaf of this name, and its bound. No leaves if there is no gap.
    fn leaves(self, name: &'static str) -> impl Iterator<Item = Node> {
        let bound = self.bound.map(|bound| match bound {
            Bound::AtMost => Node::leaf(HW, "skipped-bound", "at-most"),
            Bound::AtLeast => Node::leaf(HW, "skipped-bound", "at-least"),
        });
        [Node::leaf(HW, name, self.count)].into_iter().chain(bound).filter(move |_| self.count > 0)
    }
}

/// A state change of the subscription that has these parameters.
pub(crate) struct StateNotification(pub Rc<SubscriptionParams>, pub StateChange);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Replay {
    pub start: Timestamp,
    pub previous_event: Option<Timestamp>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Termination {
    NoSuchSubscription,
    StreamUnavailable,
    FilterUnavailable,
    SuspensionTimeout,
    OriginUnavailable,
    UnchangingSelection,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum SuspendReason {
    Bandwidth,
    Resources,
    /// These are RFC 8641's.
    Period,
    UpdateSize,
    SyncSize,
}

impl SuspendReason {
    /// The fault to report, or `None` for a reason that is over once the receiver has caught up.
    pub fn describe(self) -> Option<&'static str> {
        match self {
            Self::Bandwidth | Self::Period => None,
            Self::Resources => Some("the filter takes too many steps (limits.filter-steps)"),
            Self::UpdateSize | Self::SyncSize => Some("an update is over limits.update-bytes"),
        }
    }
}

/// Whether a subscription exists. A dependency on one that does not is no dependency (RFC 8639
/// 2.3).
pub(crate) type Exists<'a> = &'a dyn Fn(SubscriptionId) -> bool;

impl StateNotification {
    /// `None` if the receiver's protocol has no notification for it.
    pub fn to_node(&self, exists: Exists<'_>) -> Option<Node> {
        let Self(params, state_change) = self;
        if params.kind == SubscriptionKind::Rfc5277 {
            return state_change.to_rfc_5277();
        }
        let about = |name| Node::new(SN, name).with(Node::leaf(SN, "id", params.id));
        let reason =
            |namespace, identity| Node::new(SN, "reason").holding(&Name::new(namespace, identity));
        let gap = |gap: Gap| gap.leaves("skipped-records");
        Some(match *state_change {
            StateChange::Started { replay, skipped } => about("subscription-started")
                .with_all(announced(params, replay, exists))
                .with_all(gap(skipped)),
            StateChange::Modified { replay_start } => {
                let start = replay_start.filter(|_| params.replay).or(params.replay_from);
                let replay = start.map(|start| Replay { start, previous_event: None });
                about("subscription-modified")
                    .with_all(announced(params, replay, exists))
                    .with_all(uri(params))
            }
            StateChange::Terminated(why) => about("subscription-terminated").with(match why {
                Termination::NoSuchSubscription => reason(SN, "no-such-subscription"),
                Termination::StreamUnavailable => reason(SN, "stream-unavailable"),
                Termination::FilterUnavailable => reason(SN, "filter-unavailable"),
                Termination::SuspensionTimeout => reason(SN, "suspension-timeout"),
                Termination::OriginUnavailable => reason(HW, "origin-unavailable"),
                Termination::UnchangingSelection => reason(YP, "unchanging-selection"),
            }),
            StateChange::Suspended(why) => about("subscription-suspended").with(match why {
                SuspendReason::Bandwidth => reason(SN, "unsupportable-volume"),
                SuspendReason::Resources => reason(SN, "insufficient-resources"),
                SuspendReason::Period => reason(YP, "period-unsupported"),
                SuspendReason::UpdateSize => reason(YP, "update-too-big"),
                SuspendReason::SyncSize => reason(YP, "sync-too-big"),
            }),
            StateChange::Resumed { skipped } => {
                about("subscription-resumed").with_all(gap(skipped))
            }
            StateChange::Completed => about("subscription-completed"),
            StateChange::ReplayCompleted => about("replay-completed"),
        })
    }

    /// Whether there is a message for it.
    pub fn has_message(&self) -> bool {
        self.0.kind != SubscriptionKind::Rfc5277 || self.1.to_rfc_5277().is_some()
    }
}

impl StateChange {
    fn to_rfc_5277(self) -> Option<Node> {
        match self {
            Self::ReplayCompleted => Some(Node::new(NETMOD, "replayComplete")),
            Self::Completed | Self::Terminated(_) => {
                Some(Node::new(NETMOD, "notificationComplete"))
            }
            // RFC 5277 has no notification for a gap, and loss must never be silent.
            Self::Resumed { skipped } if skipped.count > 0 => {
                Some(Node::new(HW, "records-skipped").with_all(skipped.leaves("count")))
            }
            Self::Started { .. }
            | Self::Modified { .. }
            | Self::Suspended(_)
            | Self::Resumed { .. } => None,
        }
    }
}

/// RFC 8639 2.7.1: a named filter is announced by its contents.
fn announced(
    params: &SubscriptionParams,
    replay: Option<Replay>,
    exists: Exists<'_>,
) -> impl Iterator<Item = Node> {
    let contents = params.filter.as_ref().map(|filter| filter.spec.clone());
    contents.or_else(|| filter_name(params)).into_iter().chain(policy(params, replay, exists))
}

pub(crate) fn uri(params: &SubscriptionParams) -> Option<Node> {
    params.uri.as_ref().map(|uri| Node::leaf(RSN, "uri", uri))
}

pub(crate) fn filter_name(params: &SubscriptionParams) -> Option<Node> {
    let kind = FilterKind::of(params);
    params.filter_name.as_ref().map(|name| Node::leaf(kind.namespace(), kind.elements()[0], name))
}

/// Every parameter but the filter, the receivers and the origin.
pub(crate) fn policy(
    params: &SubscriptionParams,
    replay: Option<Replay>,
    exists: Exists<'_>,
) -> impl Iterator<Item = Node> + use<> {
    let time = |name, time: Option<Timestamp>| time.map(|time| Node::leaf(SN, name, time));
    let leaves = [
        params.push().is_none().then(|| Node::leaf(SN, "stream", &params.stream)),
        time("replay-start-time", replay.map(|replay| replay.start)),
        time("replay-previous-event-time", replay.and_then(|replay| replay.previous_event)),
        time("stop-time", params.stop_time),
        Some(Node::leaf(SN, "dscp", params.dscp.value())),
        params.weighting.map(|weight| Node::leaf(SN, "weighting", weight)),
        params
            .dependency
            .filter(|parent| exists(*parent))
            .map(|parent| Node::leaf(SN, "dependency", parent)),
        params
            .transport()
            .map(|transport| Node::new(SN, "transport").holding(&transport.identity())),
        Some(Node::new(SN, "encoding").holding(&params.encoding.identity())),
        params.purpose.as_ref().map(|purpose| Node::leaf(SN, "purpose", purpose)),
        params.resume_after_reboot.then(|| Node::new(HW, "resume-after-reboot")),
        params.push().filter(|_| !params.is_live()).map(|_| Node::new(HW, "journal-updates")),
    ];
    leaves.into_iter().flatten().chain(params.push().map(Push::to_nodes).into_iter().flatten())
}
