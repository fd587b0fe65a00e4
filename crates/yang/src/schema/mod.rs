//! What data may look like: definitions, types, and the modules that are built in.

pub mod builtin;
pub mod definition;
pub mod drafts;
pub mod library;
pub mod module;
pub mod pattern;
pub mod restrictions;
pub mod value;
