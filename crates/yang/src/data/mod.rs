pub(crate) mod conform;
pub(crate) mod error;
pub(crate) mod instance;
pub mod patch;
pub mod resource;
pub mod supplied;
pub(crate) mod tree;
pub(crate) mod value;
mod views;
