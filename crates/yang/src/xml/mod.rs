//! XML 1.0 with namespaces: from text to tokens and trees, and back.
//!
//! All reading goes through `scanner`. On top of it, `parse` builds a tree and `flat` builds a
//! cheaper list of elements. This module uses the tree type and `text`, and never consults a
//! schema.

pub(crate) mod characters;
pub(crate) mod declarations;
pub(crate) mod flat;
pub(crate) mod limits;
pub(crate) mod parse;
pub(crate) mod scanner;
pub(crate) mod write;
