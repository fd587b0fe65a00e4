//! Event records: their numbers, their stored form, and what a journal holds of them.
//!
//! The journal writes and reads these values, and the publisher sends from them. This module knows
//! neither of the two.

pub mod block;
mod extent;
mod sequence;

pub use block::{Batch, Block, Event, Record};
pub use extent::{Bound, Extent, Times, Uncounted};
pub use sequence::Sequence;
