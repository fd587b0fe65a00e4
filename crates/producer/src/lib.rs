//! Publishes events and state to the Homeward agent on the same device: see [`Producer`].
//!
//! It blocks, needs no runtime, and depends on nothing but `std`.

#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod producer;
mod socket;

/// The agent shares these with [`Producer`]. They are no part of the stable interface.
#[doc(hidden)]
pub mod protocol;

pub use producer::{Producer, Refusal};
