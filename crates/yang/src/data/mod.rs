//! Data trees, the paths into them, and checking and comparing them against a schema.

pub mod conform;
pub mod error;
pub mod instance;
pub mod patch;
pub mod resource;
pub mod supplied;
pub mod tree;
pub mod views;
