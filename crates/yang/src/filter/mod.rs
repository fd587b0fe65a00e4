mod budget;
mod depth;
mod event;
mod index;
mod reach;
mod region;
mod selection;
mod subtree;
mod tree_pattern;
pub mod xpath;

pub use budget::Exhausted;
pub use depth::limit_depth;
pub use event::{Compiler, Filter, RecordKey};
pub use index::Index;
pub use reach::Reach;
pub use region::Region;
pub use selection::Selection;
