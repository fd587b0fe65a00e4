//! Subtree and XPath filters: testing event records, and selecting parts of a tree.
//!
//! A subscription's [`Filter`] comes from a [`FilterCompiler`] and is used many times. A [`Selection`] is
//! the filter of one retrieval. Both are evaluated by `subtree` or [`xpath`], within a budget of
//! steps. `tree_pattern` and `index` spare most records a full evaluation. `reach` and `region`
//! tell from the schema alone what a filter can touch.
//!
//! Filters read trees and the schema, and change neither. They know nothing of subscriptions or
//! access rules.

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
pub use event::{Filter, FilterCompiler, RecordKey};
pub use index::Index;
pub use reach::Reach;
pub use region::Region;
pub use selection::Selection;
