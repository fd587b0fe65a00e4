//! Homeward publishes a router's events to its operator's collectors, as RFC 8639 has it, and
//! replays what they missed.
//!
//! The agent is the `homeward` binary. This library's interface is for the programs on the device
//! that have events to publish: see [`Producer`].

#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod cli;
mod daemon;
mod delivery;
mod ingest;
mod journal;
mod kernel;
mod northbound;
mod runtime;
mod sockets;
mod store;

/// The entry points for `fuzz/`, which no other build has.
#[cfg(any(test, fuzzing))]
#[allow(clippy::unwrap_used, clippy::expect_used)]
pub mod fuzz;

pub use homeward_producer::{Producer, Refusal};

/// Runs the `homeward` command line. It is public for the binary's sake alone.
#[doc(hidden)]
pub fn main() -> std::process::ExitCode {
    cli::main()
}
