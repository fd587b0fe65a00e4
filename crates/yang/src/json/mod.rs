//! The JSON encoding (RFC 7951), to and from the one tree type.

mod read;
mod text;
mod write;

#[cfg(test)]
mod tests;

use crate::Type;
pub use read::{Shapes, declare_unloaded, leaf_of, to_nodes};
pub use text::{Json, comment_length, indented, string_length, write_string};
pub use write::Writer;

/// The JSON type of a value (RFC 7951 section 6).
#[derive(Clone, Copy, Debug, PartialEq)]
enum Shape {
    Number,
    Boolean,
    Empty,
    String,
}

impl Shape {
    /// `of` is no union.
    fn of(of: &Type) -> Self {
        match of.referred() {
            Type::Unsigned { max, .. } if *max <= u32::MAX.into() => Self::Number,
            Type::Number(numbers) if !numbers.is_wide => Self::Number,
            Type::Boolean => Self::Boolean,
            Type::Empty => Self::Empty,
            _ => Self::String,
        }
    }
}
