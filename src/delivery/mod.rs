//! Getting notifications to receivers: the forms of a message, and the transports that are not
//! NETCONF.

#[cfg(feature = "https")]
pub(crate) mod https;
pub(crate) mod messages;
#[cfg(feature = "udp")]
pub(crate) mod udp;
