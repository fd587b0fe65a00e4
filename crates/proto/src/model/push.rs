//! The parameters of a subscription to a datastore (RFC 8641 4.2), and the errors that refuse them.

use std::collections::BTreeSet;
use std::time::Duration;

use homeward_yang::data::patch::Change;
use homeward_yang::filter::Filter;
use homeward_yang::schema::module::{DATASTORES, YP};
use homeward_yang::text::quoted;
use homeward_yang::time::Timestamp;
use homeward_yang::{Error, ErrorTag, ErrorType, Name, Node};

use super::leaf::parsed;
use crate::limits::Limits;

/// The journal that is shared by the subscriptions which keep their updates. No stream can have
/// this name.
pub const UPDATES: &str = ".updates";

/// Which datastore a subscription is to, and when it is sent updates.
#[derive(Clone, Debug, PartialEq)]
pub struct Push {
    /// The datastore is `operational`. Otherwise it is `running`.
    pub is_operational: bool,
    pub trigger: Trigger,
}

/// RFC 8641's `update-trigger`. The periods are in centiseconds.
#[derive(Clone, Debug, PartialEq)]
pub enum Trigger {
    Periodic { period: u32, anchor: Option<Timestamp> },
    OnChange { dampening: u32, sync: bool, excluded: BTreeSet<Change> },
}

pub fn centiseconds(count: u32) -> Duration {
    Duration::from_millis(10 * u64::from(count))
}

impl Push {
    /// Reads a `<subscription>` that has passed the schema. `None` if its target is a stream.
    pub fn read(entry: &Node) -> Result<Option<Self>, Error> {
        let trigger = match (entry.child(YP, "periodic"), entry.child(YP, "on-change")) {
            (Some(given), _) => Some(Trigger::Periodic {
                period: parsed(Some(given), YP, "period").unwrap_or_default(),
                anchor: given.value_of(YP, "anchor-time").and_then(Timestamp::parse),
            }),
            (None, Some(given)) => Some(Trigger::OnChange {
                dampening: parsed(Some(given), YP, "dampening-period").unwrap_or_default(),
                sync: parsed(Some(given), YP, "sync-on-start").unwrap_or(true),
                excluded: (given.all(YP, "excluded-change"))
                    .filter_map(|leaf| Change::named(leaf.value()))
                    .collect(),
            }),
            (None, None) => None,
        };
        let is_operational = entry.child(YP, "datastore").map(Self::is_operational).transpose()?;
        Self::of(is_operational, trigger)
    }

    /// Joins a datastore and a trigger, and refuses either without the other.
    pub fn of(
        is_operational: Option<bool>,
        trigger: Option<Trigger>,
    ) -> Result<Option<Self>, Error> {
        let refusal = |tag, element, message| {
            Err(Error::new(ErrorType::Application, tag, message).bad_element(element))
        };
        match (is_operational, trigger) {
            (Some(is_operational), Some(trigger)) => Ok(Some(Self { is_operational, trigger })),
            (None, None) => Ok(None),
            (Some(_), None) => refusal(
                ErrorTag::MissingElement,
                "periodic",
                "a subscription to a datastore needs <periodic> or <on-change>",
            ),
            (None, Some(trigger)) => refusal(
                ErrorTag::UnknownElement,
                trigger.name(),
                "<periodic> and <on-change> go with a <datastore>, not with a stream",
            ),
        }
    }

    /// Reads a `<datastore>`.
    pub fn is_operational(leaf: &Node) -> Result<bool, Error> {
        match leaf.qualified_value() {
            Some((DATASTORES, "operational")) => Ok(true),
            Some((DATASTORES, "running")) => Ok(false),
            _ => Err(PushError::Datastore.error(format!(
                "the datastore is ds:running or ds:operational (xmlns:ds=\"{DATASTORES}\"), not {}",
                quoted(leaf.value())
            ))),
        }
    }

    pub fn is_on_change(&self) -> bool {
        matches!(self.trigger, Trigger::OnChange { .. })
    }

    /// Refuses what could never be delivered as asked.
    pub fn check(
        &self,
        filter: Option<&Filter>,
        limits: &Limits,
    ) -> Result<(), (PushError, String)> {
        let least = limits.min_period_centiseconds;
        match (&self.trigger, filter.map(Filter::reach)) {
            (Trigger::Periodic { period, .. }, _) if *period < least => Err((
                PushError::Period(least),
                format!(
                    "the shortest period is {least} centiseconds (limits.min-period-centiseconds)"
                ),
            )),
            (Trigger::OnChange { .. }, Some(reach)) => match &reach.volatile {
                Some(path) => Err((
                    PushError::OnChange,
                    format!(
                        "{path} changes too often to be sent on change; subscribe to it periodically"
                    ),
                )),
                None if !reach.selects_anything => Err((
                    PushError::Unchanging,
                    "the filter selects no node that any of the device's modules has".into(),
                )),
                None if !self.is_operational && !reach.selects_configuration => Err((
                    PushError::Unchanging,
                    "the filter selects only state, which is in ds:operational".into(),
                )),
                None => Ok(()),
            },
            _ => Ok(()),
        }
    }

    /// The `<datastore>` and the trigger, as a notification or the state shows them.
    pub fn to_nodes(&self) -> [Node; 2] {
        let name =
            Name::new(DATASTORES, if self.is_operational { "operational" } else { "running" });
        let trigger = Node::new(YP, self.trigger.name());
        let trigger = match &self.trigger {
            Trigger::Periodic { period, anchor } => trigger
                .with(Node::leaf(YP, "period", period))
                .with_all(anchor.map(|time| Node::leaf(YP, "anchor-time", time))),
            Trigger::OnChange { dampening, sync, excluded } => trigger
                .with(Node::leaf(YP, "dampening-period", dampening))
                .with(Node::leaf(YP, "sync-on-start", sync))
                .with_all(excluded.iter().map(|it| Node::leaf(YP, "excluded-change", it.name()))),
        };
        [Node::new(YP, "datastore").holding(&name), trigger]
    }
}

impl Trigger {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Periodic { .. } => "periodic",
            Self::OnChange { .. } => "on-change",
        }
    }
}

/// RFC 8641 A.1's identities, but for `cant-exclude`: any change can be excluded.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum PushError {
    Datastore,
    NoSuchSubscription,
    OnChange,
    NoSync,
    /// The period is too short. It holds the shortest that is allowed.
    Period(u32),
    /// An update is too large. It holds the update's size and the limit, in bytes.
    UpdateSize(usize, usize),
    /// The same, for the full update that synchronises a receiver.
    SyncSize(usize, usize),
    Unchanging,
}

impl PushError {
    /// The `<rpc-error>`, with the tag that RFC 8640 section 7 gives this identity.
    pub fn error(self, message: impl Into<String>) -> Error {
        macro_rules! identity {
            ($tag:ident, $name:literal) => {
                (ErrorTag::$tag, concat!("ietf-yang-push:", $name))
            };
        }
        let (tag, identity) = match self {
            Self::Datastore => identity!(InvalidValue, "datastore-not-subscribable"),
            Self::NoSuchSubscription => identity!(InvalidValue, "no-such-subscription-resync"),
            Self::OnChange => identity!(OperationNotSupported, "on-change-unsupported"),
            Self::NoSync => identity!(OperationNotSupported, "on-change-sync-unsupported"),
            Self::Period(_) => identity!(InvalidValue, "period-unsupported"),
            Self::UpdateSize(..) => identity!(TooBig, "update-too-big"),
            Self::SyncSize(..) => identity!(TooBig, "sync-too-big"),
            Self::Unchanging => identity!(OperationFailed, "unchanging-selection"),
        };
        Error::new(ErrorType::Application, tag, message).app_tag(identity)
    }

    /// Like [`error`](Self::error), with RFC 8641's hints in the container that `error_info` names.
    pub fn with_hints(self, message: String, error_info: &'static str) -> Error {
        let hints = match self {
            Self::Period(least) => vec![Node::leaf(YP, "period-hint", least)],
            Self::UpdateSize(bytes, most) | Self::SyncSize(bytes, most) => vec![
                Node::leaf(YP, "kilobytes-estimate", bytes.div_ceil(1024)),
                Node::leaf(YP, "kilobytes-limit", most / 1024),
            ],
            Self::OnChange | Self::Unchanging => {
                vec![Node::leaf(YP, "filter-failure-hint", &message)]
            }
            Self::Datastore | Self::NoSuchSubscription | Self::NoSync => {
                return self.error(message);
            }
        };
        // RFC 8641 makes `reason` mandatory in this container only.
        let reason = (error_info == "resync-subscription-error")
            .then(|| Node::new(YP, "reason").holding(&Name::new(YP, "sync-too-big")));
        self.error(message).info(Node::new(YP, error_info).with_all(reason).with_all(hints))
    }
}
