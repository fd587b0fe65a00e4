//! Selecting parts of a tree, and testing event records. No I/O.

mod event;
mod model;
mod reach;
mod region;
mod selection;
mod shape;
mod subtree;
pub mod xpath;

pub use event::{Compiler, Filter, RecordKey};
pub use region::Region;
pub use selection::Selection;
pub use selection::limit_depth;
pub use shape::Index;
pub use xpath::Exhausted;
