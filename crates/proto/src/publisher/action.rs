//! What the publisher asks its caller to do.

use std::collections::VecDeque;

use super::ids::ConnectionId;
use crate::model::{Destination, Keepalive, SubscriptionId};

/// The actions that the caller has yet to poll, oldest first.
pub(crate) type Actions = VecDeque<Action>;

/// Work for the caller, who does the I/O that the publisher cannot.
#[derive(Debug, PartialEq)]
pub enum Action {
    /// Call home, then report `connected`, and in any case `lost`.
    Dial(ConnectionId, Destination, Keepalive),
    /// The connection's session may have something to transmit.
    Wake(ConnectionId),
    /// Change the keepalives of the connection's session.
    SetKeepalive(ConnectionId, Keepalive),
    /// An operator has reset a receiver, so its session is not to wait any longer.
    CancelRetryWait(ConnectionId),
    /// End the connection's session or attempt. The publisher has forgotten the connection.
    Close(ConnectionId),
    /// Store the subscription's [`super::Conclusion`].
    Concluded(SubscriptionId),
    /// Ask for [`super::Publisher::next_rounds`] again.
    Sample,
    /// There is something for [`super::Publisher::take_unwritten`].
    Journal,
    /// For the log: the subscription has become invalid for this reason, or valid again.
    Evaluated(SubscriptionId, Result<(), String>),
    /// For the log: this receiver will never be sent this many records.
    Skipped(SubscriptionId, String, u64),
    /// For the log: this receiver was away at the `stop-time`, with this many records unsent.
    UndeliveredAtStopTime(SubscriptionId, String, u64),
    /// For the log: the subscription's filter has used up its budget on a record.
    Exhausted(SubscriptionId),
    /// For the log: the subscription has begun to journal empty updates, for this cause.
    UpdateFailed(SubscriptionId, &'static str),
}
