//! Publishes events and state to the Homeward agent on the same device: see [`Producer`].
//!
//! Calls block the calling thread. The crate needs no async runtime, and depends on nothing but
//! `std`.

#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod producer;
mod socket;

/// The agent shares this module with [`Producer`]. It is not part of the stable interface.
#[doc(hidden)]
pub mod protocol;

pub use producer::{Producer, Refusal};
