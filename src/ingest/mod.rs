//! Events and state coming in: from producers, past the check at the door; and from syslog and netlink.

pub(crate) mod interfaces;
mod json;
pub(crate) mod links;
pub(crate) mod management;
pub(crate) mod protocol;
mod recorder;
mod rewrite;
mod server;
mod state;
pub(crate) mod syslog;
mod validate;

#[cfg(any(test, fuzzing))]
#[allow(clippy::unwrap_used, clippy::expect_used)]
pub(crate) mod fuzz;

pub(crate) use server::{serve, turn_away};
