//! Event records: their numbers, their stored form, and what a journal holds of them.

pub mod block;
mod extent;
mod sequence;

pub use block::{Batch, Block, Event, Record};
pub use extent::{Bound, Extent, Times, Uncounted};
pub use sequence::Sequence;
