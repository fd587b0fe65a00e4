//! Selecting parts of a tree. No I/O.

pub(crate) mod subtree;
