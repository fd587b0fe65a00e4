//! Getting notifications to receivers: the forms of a message, and the HTTPS and UDP-notif
//! transports. NETCONF and RESTCONF are in `northbound`.
//!
//! This module reaches the publisher only through the runtime's `Delivery`.

#[cfg(feature = "https")]
pub(crate) mod https;
pub(crate) mod messages;
#[cfg(feature = "udp")]
pub(crate) mod udp;
