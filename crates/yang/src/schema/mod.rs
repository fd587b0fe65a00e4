pub(crate) mod builtin;
pub(crate) mod definition;
pub mod drafts;
mod library;
pub mod module;
pub(crate) mod pattern;
pub(crate) mod restrictions;
pub(crate) mod types;
