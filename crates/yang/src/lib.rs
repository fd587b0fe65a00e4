#![forbid(unsafe_code)]

pub mod compiler;
pub mod data;
pub mod filter;
pub mod json;
pub mod schema;
pub mod text;
pub mod time;
mod xml;

#[cfg(test)]
mod tests;

pub use data::conform::ValidationError;
pub use data::error::{Error, ErrorTag, ErrorType, Path};
pub use data::instance::{InstancePath, PathStep, Predicate, is_identifier};
pub use data::tree::{Atom, Attribute, Name, Node, Scope};
pub use data::value::{canonical_host, is_device_name};
pub use schema::builtin::messages::restconf_wrappers;
pub use schema::definition::{Case, Definition, Kind, Schema};
pub use schema::types::Type;
pub use xml::characters::{is_legal, is_space};
pub use xml::declarations::Declaration;
pub use xml::error::XmlError;
pub use xml::limits::{MAX_DECLARATIONS, MAX_NESTING, TreeLimits};
pub use xml::parse::{parse, parse_all, parse_root_tag};
pub use xml::scanner::{Scanner, Tag, Token};
pub use xml::write::{escape_text, write_declaration};
