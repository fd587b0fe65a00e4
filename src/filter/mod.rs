//! Selecting parts of a tree, and testing event records. No I/O.

mod event;
mod model;
mod reach;
mod region;
mod selection;
mod shape;
mod subtree;
pub(crate) mod xpath;

pub(crate) use event::{Compiler, Filter, RecordKey};
pub(crate) use region::Region;
pub(crate) use selection::Selection;
#[cfg(feature = "restconf")]
pub(crate) use selection::limit_depth;
pub(crate) use shape::Index;
pub(crate) use xpath::Exhausted;
