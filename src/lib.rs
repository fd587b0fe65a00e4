//! Homeward publishes a router's events to its operator's collectors, as RFC 8639 has it, and
//! replays what they missed.
//!
//! The agent is the `homeward` binary. This library's interface is for the programs on the device
//! that have events to publish: see [`Producer`].

mod access;
mod base;
mod cli;
mod daemon;
mod datastore;
mod engine;
mod filter;
#[cfg(feature = "https")]
mod https;
mod journal;
mod messages;
mod netconf;
mod operations;
mod producer;
mod publisher;
#[cfg(feature = "restconf")]
mod restconf;
mod source;
mod store;
mod transport;
#[cfg(feature = "udp")]
mod udp;
mod yang;

/// The entry points for `fuzz/`, which no other build has.
#[cfg(any(test, fuzzing))]
#[allow(clippy::unwrap_used, clippy::expect_used)]
pub mod fuzz;

pub use producer::{Producer, Refusal};

/// Runs the `homeward` command line. It is public for the binary's sake alone.
#[doc(hidden)]
pub fn main() -> std::process::ExitCode {
    cli::main()
}
