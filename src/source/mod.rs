//! Events and state coming in: from producers, past the check at the door; and from syslog and netlink.

mod door;
pub(crate) mod interfaces;
mod json;
pub(crate) mod links;
pub(crate) mod management;
pub(crate) mod protocol;
mod recorder;
mod server;
mod state;
pub(crate) mod syslog;

pub(crate) use server::{serve, turn_away};
