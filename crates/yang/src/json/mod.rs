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
pub use types::Shapes;
pub use write::Writer;
