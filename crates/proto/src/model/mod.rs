//! A subscription as typed values, which is all that the publisher sees of it.
//!
//! These are plain values with no state of their own. They may use `homeward_yang` and
//! [`crate::limits`], and nothing else in this crate.

mod encoding;
mod id;
pub(crate) mod leaf;
pub mod push;
mod receiver;
mod subscription;
mod transport;

pub use encoding::Encoding;
pub use id::SubscriptionId;
pub use push::{Push, UPDATES};
pub use receiver::{Keepalive, Peer, Receiver, Retry, UdpParams};
pub use subscription::{Subscription, SubscriptionKind, SubscriptionParams};
pub use transport::{Destination, DeviceName, Dscp, Origin, Transport};
