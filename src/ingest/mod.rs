//! The sources of events and state: producers, whose input is validated here, syslog, netlink and
//! the agent's own RFC 6470 events.
//!
//! They append to the runtime's streams and edit its operational state. They know nothing of
//! subscriptions or receivers.

mod context;
mod error;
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

pub(crate) use context::Ingest;
pub(crate) use server::{serve, turn_away};
