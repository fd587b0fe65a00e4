//! The JSON encoding (RFC 7951), to and from the same tree type that XML uses.
//!
//! Reading takes two steps: [`Json::parse`] reads the text, and [`to_nodes`] makes trees of it.
//! [`Writer`] goes from trees straight to text. Unlike XML, JSON needs the schema, for the names of
//! modules and the types of values. This module only reads the schema.

mod prefixes;
mod read;
mod text;
mod types;
mod write;

#[cfg(test)]
mod tests;

pub(crate) use prefixes::plain_value;
pub use read::{declare_unloaded, leaf_of, to_nodes};
pub use text::{Json, comment_length, indented, string_length, write_string};
pub use types::TypeCheck;
pub use write::Writer;
