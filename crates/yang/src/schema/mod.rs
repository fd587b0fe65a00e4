//! What data may look like: definitions, types, and the modules that are built in.
//!
//! `builtin` has the nodes that the agent implements, and [`module`] has their modules and
//! namespaces. Checking data against a schema belongs in [`crate::data`], and reading YANG text in
//! [`crate::compiler`]. From outside, this module uses only the tree type, and XML's character
//! classes and limits.

pub(crate) mod builtin;
pub(crate) mod definition;
pub mod drafts;
mod library;
pub mod module;
pub(crate) mod pattern;
pub(crate) mod restrictions;
pub(crate) mod types;
