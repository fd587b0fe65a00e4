//! The sockets that only the agent has: those that it dials, from a configured origin (a network
//! device and a source address), and its local ones.
//!
//! This module asks the kernel and the resolver, and touches no part of the runtime.

pub(crate) mod dial;
pub(crate) mod failover;
pub(crate) mod local;
mod origin;
#[cfg(feature = "udp")]
pub(crate) mod udp;

pub(crate) const NO_SSH: &str = "this homeward was built without SSH (the Cargo feature `ssh`)";

pub(crate) const NO_RESTCONF: &str =
    "this homeward was built without RESTCONF (the Cargo feature `restconf`)";

pub(crate) const NO_UDP: &str =
    "this homeward was built without UDP-notif (the Cargo feature `udp`)";
