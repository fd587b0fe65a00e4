//! Data trees, the paths into them, and checking and comparing them against a schema.
//!
//! - `tree` is the tree type, and `error` is the `<rpc-error>` that refuses a request.
//! - `instance` and [`resource`] are the two kinds of path: YANG's and RESTCONF's.
//! - `value` checks one leaf, `conform` an event, and [`supplied`] a producer's state.
//! - `views` prunes or completes a tree, and [`patch`] finds the edits between two.
//!
//! This module reads the schema and never changes it. It uses neither the compiler nor filters.

pub(crate) mod conform;
pub(crate) mod error;
pub(crate) mod instance;
pub mod patch;
pub mod resource;
pub mod supplied;
pub(crate) mod tree;
pub(crate) mod value;
mod views;
