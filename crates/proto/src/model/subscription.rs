//! A subscription and its parameters.

use std::rc::Rc;

use homeward_yang::filter::Filter;
use homeward_yang::schema::module::HAS_PUSH;
use homeward_yang::time::Timestamp;

use super::encoding::Encoding;
use super::id::SubscriptionId;
use super::push::Push;
use super::receiver::Receiver;
use super::transport::{Dscp, Origin, Transport};

/// A subscription as it was configured or established: what to send, from where, and to whom.
#[derive(Clone, Debug, PartialEq)]
pub struct Subscription {
    pub params: Rc<SubscriptionParams>,
    pub origin: Origin,
    pub receivers: Vec<Receiver>,
}

/// The parameters of a subscription, which its receivers are told in `subscription-started` and
/// `subscription-modified` (RFC 8639 2.7.1 and 2.7.2).
///
/// They are read from the configuration or from an RPC, and then shared in an `Rc`. A modification
/// makes a new value. They hold the compiled filter, and no state of delivery.
#[derive(Clone, Debug, PartialEq)]
pub struct SubscriptionParams {
    pub id: SubscriptionId,
    /// The name of the event stream. For a subscription to a datastore it is
    /// [`UPDATES`](super::UPDATES) if the updates are journalled, and otherwise empty.
    pub stream: String,
    /// Set if its target is a datastore.
    pub push: Option<Push>,
    pub kind: SubscriptionKind,
    pub filter_name: Option<String>,
    /// The inline filter, or the one that `filter_name` refers to. `None` passes every record.
    pub filter: Option<Rc<Filter>>,
    /// `configured-replay`.
    pub replay: bool,
    /// A dynamic subscription's `replay-start-time`.
    pub replay_from: Option<Timestamp>,
    pub resume_after_reboot: bool,
    pub stop_time: Option<Timestamp>,
    pub dscp: Dscp,
    pub weighting: Option<u8>,
    pub dependency: Option<SubscriptionId>,
    pub purpose: Option<String>,
    pub encoding: Encoding,
    /// Its messages have the envelope of `ietf-yp-notification`. The publisher sets this.
    pub envelope: bool,
    /// Where a subscriber over RESTCONF fetches it (RFC 8650).
    pub uri: Option<String>,
}

/// How a subscription came to be, which decides what its receiver is told.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SubscriptionKind {
    Configured(Transport),
    /// By `establish-subscription`.
    Dynamic,
    /// By RFC 5277's `create-subscription`.
    Rfc5277,
}

impl SubscriptionParams {
    /// The parameters of a subscription to every record of `stream` from now on.
    pub fn new(id: SubscriptionId, stream: String, kind: SubscriptionKind) -> Self {
        Self {
            id,
            stream,
            push: None,
            kind,
            filter_name: None,
            filter: None,
            replay: false,
            replay_from: None,
            resume_after_reboot: false,
            stop_time: None,
            dscp: Dscp::default(),
            weighting: None,
            dependency: None,
            purpose: None,
            encoding: Encoding::Xml,
            envelope: false,
            uri: None,
        }
    }

    /// `None` unless the subscription is configured.
    pub fn transport(&self) -> Option<Transport> {
        match self.kind {
            SubscriptionKind::Configured(transport) => Some(transport),
            SubscriptionKind::Dynamic | SubscriptionKind::Rfc5277 => None,
        }
    }

    /// The YANG-Push parameters. In a build without YANG-Push this is a constant `None`, so the
    /// code that depends on it is left out.
    #[inline(always)]
    pub fn push(&self) -> Option<&Push> {
        self.push.as_ref().filter(|_| HAS_PUSH)
    }

    /// Whether its updates are made for each receiver as it takes them, and are in no journal.
    #[inline(always)]
    pub fn is_live(&self) -> bool {
        self.push().is_some() && self.stream.is_empty()
    }

    pub fn is_configured(&self) -> bool {
        self.transport().is_some()
    }
}
