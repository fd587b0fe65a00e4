//! The two state machines of RFC 8639 2.5.1.

use std::fmt;

use homeward_yang::text::quoted;
use homeward_yang::time::Timestamp;

use super::devices::OriginError;
use crate::record::Sequence;

/// The `stop-time` that a subscription has reached, and its stream's head at that moment.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Conclusion {
    pub stop_time: Timestamp,
    pub end: Sequence,
}

/// The state of a subscription (RFC 8639 Figure 8).
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum SubscriptionState {
    Valid,
    Invalid(InvalidReason),
    Concluded(Conclusion),
}

/// Why the device cannot support a configured subscription.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum InvalidReason {
    Stream(String),
    Replay(String),
    Filter(String),
    /// The modules or the limits no longer allow its parameters for a datastore.
    Params(String),
    Origin(OriginError),
}

pub(crate) enum SubscriptionEvent {
    /// Created or modified, and evaluated with this result.
    Configured(Result<(), InvalidReason>),
    /// The device has changed, and supports the subscription or does not.
    Reassessed(Result<(), InvalidReason>),
    StopTime(Conclusion),
}

impl SubscriptionState {
    pub fn after(&self, event: SubscriptionEvent) -> Self {
        use SubscriptionEvent::{Configured, Reassessed, StopTime};
        match (self, event) {
            (_, Configured(Ok(()))) | (Self::Valid | Self::Invalid(_), Reassessed(Ok(()))) => {
                Self::Valid
            }
            (_, Configured(Err(cause)))
            | (Self::Valid | Self::Invalid(_), Reassessed(Err(cause))) => Self::Invalid(cause),
            (Self::Valid, StopTime(conclusion)) => Self::Concluded(conclusion),
            (Self::Invalid(_), StopTime(_)) | (Self::Concluded(_), Reassessed(_) | StopTime(_)) => {
                self.clone()
            }
        }
    }

    pub fn conclusion(&self) -> Option<Conclusion> {
        match self {
            Self::Concluded(conclusion) => Some(*conclusion),
            Self::Valid | Self::Invalid(_) => None,
        }
    }

    pub fn name(&self) -> &'static str {
        match self {
            Self::Valid => "valid",
            Self::Invalid(_) => "invalid",
            Self::Concluded(_) => "concluded",
        }
    }
}

impl fmt::Display for InvalidReason {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Stream(name) => write!(
                out,
                "there is no stream {}; /streams lists those in the settings",
                quoted(name)
            ),
            Self::Replay(name) => {
                write!(out, "the stream {} has replay switched off", quoted(name))
            }
            Self::Filter(why) => write!(out, "its filter no longer compiles: {why}"),
            Self::Params(why) => out.write_str(why),
            Self::Origin(error) => error.fmt(out),
        }
    }
}

/// The state of a receiver (RFC 8639 Figure 9). The letters below name its arrows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ReceiverState {
    Connecting,
    Active,
    Suspended,
    Disconnected,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum ReceiverEvent {
    /// (a): `subscription-started` has been passed on.
    Started,
    /// Figure 1: a dynamic subscription has been established or modified.
    Requested,
    /// (b), (c), and whatever else makes a receiver start over.
    Reset,
    /// (b): the session has ended.
    TransportLost,
    /// (d): records or updates cannot be sent as fast as they come.
    Overflow,
    /// (e): the cause of the suspension is over.
    Resumed,
    /// The attempts are used up.
    Timeout,
    /// The subscription has stopped being valid, or the receiver is leaving its session.
    Released,
}

impl ReceiverState {
    pub fn apply(&mut self, event: ReceiverEvent) {
        use ReceiverEvent::{
            Overflow, Released, Requested, Reset, Resumed, Started, Timeout, TransportLost,
        };
        use ReceiverState::{Active, Connecting, Disconnected, Suspended};
        *self = match (*self, event) {
            (_, Reset) | (Active | Suspended, TransportLost) => Connecting,
            (_, Released) | (Connecting, Timeout) => Disconnected,
            (_, Requested) | (Connecting, Started) | (Suspended, Resumed) => Active,
            (Active, Overflow) => Suspended,
            (Connecting, TransportLost | Overflow | Resumed)
            | (Active, Started | Resumed | Timeout)
            | (Suspended, Started | Overflow | Timeout)
            | (Disconnected, Started | TransportLost | Overflow | Resumed | Timeout) => *self,
        };
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Connecting => "connecting",
            Self::Active => "active",
            Self::Suspended => "suspended",
            Self::Disconnected => "disconnected",
        }
    }
}
