//! The listeners, one for each transport.
//!
//! Each has a `start` that `Collector::listen` calls. It authenticates devices, takes their
//! messages off the wire, and acknowledges those that the `Pipeline` has stored.

pub(crate) mod call_home;
pub(crate) mod handshake;
#[cfg(feature = "https")]
pub(crate) mod https;
mod socket;
#[cfg(feature = "udp")]
pub(crate) mod udp;
