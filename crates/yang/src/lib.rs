//! YANG data: one tree type, one schema type, the XML and JSON codecs, and a compiler. No I/O.

#![forbid(unsafe_code)]

pub mod compiler;
pub mod data;
pub mod filter;
pub mod json;
pub mod schema;
pub mod text;
pub mod time;
pub mod xml;

#[cfg(test)]
mod tests;

pub use data::error::{Error, ErrorTag, ErrorType, Path};
pub use data::instance::{InstancePath, PathStep, Predicate, is_identifier};
pub use data::tree::Attribute;
pub use data::tree::{Atom, Name, Node, Scope};
pub use schema::builtin::messages::restconf_wrappers;
pub use schema::definition::{Definition, Kind, Schema};
pub use schema::value::{Type, canonical_host, is_device_name};
pub use xml::characters::{is_legal, is_space};
pub use xml::flat::{Element, flatten};
pub use xml::parse::{MAX_NESTING, TreeLimits, parse, parse_all, parse_root_tag};
pub use xml::scanner::MAX_DECLARATIONS;
pub use xml::scanner::{Scanner, Token, XmlError};
pub use xml::write::{escape_text, write_declaration};
