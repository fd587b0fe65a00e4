//! One stream's records, in append-only segment files. This module touches only the journal's
//! files, through a `Disk`. Its I/O blocks the calling thread.
//!
//! The [`Writer`] appends a batch with one sync, and keeps the files under their cap. Any number of
//! [`SegmentReader`]s turn a sequence number into a [`Block`] of checked records. Sequence numbers
//! are dense, so a hole in a block is the records that damage has cost. Only where the journal's
//! end was lost along with the count of it is the hole's size a [`Bound`].

mod files;
mod mark;
mod reader;
mod recovery;
mod segment;
mod writer;

#[cfg(any(test, fuzzing))]
#[allow(clippy::unwrap_used, clippy::expect_used)]
pub(crate) mod fuzz;
#[cfg(test)]
mod tests;

pub(crate) use files::Files;
pub(crate) use reader::{Bookmark, SegmentReader};
pub(crate) use recovery::Saved;
pub(crate) use segment::BootId;
pub(crate) use writer::{SizeLimits, Writer};
