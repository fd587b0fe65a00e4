//! YANG data: one tree type, one schema type, the XML and JSON codecs, and a compiler. No I/O.

mod builtin;
mod characters;
pub(crate) mod compiler;
mod conform;
mod declarations;
pub(crate) mod drafts;
mod error;
mod flat;
mod instance;
pub(crate) mod json;
mod library;
pub(crate) mod module;
mod parse;
pub(crate) mod patch;
pub(crate) mod pattern;
pub(crate) mod resource;
mod restrictions;
mod scanner;
mod schema;
pub(crate) mod supplied;
mod tree;
mod value;
mod views;
mod write;

#[cfg(test)]
mod tests;

#[cfg(feature = "restconf")]
pub(crate) use builtin::messages::restconf_wrappers;
pub(crate) use characters::{is_legal, is_space};
pub(crate) use error::{Error, ErrorTag, ErrorType, Path};
pub(crate) use flat::{Element, flatten};
pub(crate) use instance::{InstancePath, PathStep, Predicate, is_identifier};
pub(crate) use parse::{TreeLimits, parse, parse_all, parse_root_tag};
#[cfg(feature = "tools")]
pub(crate) use scanner::MAX_DECLARATIONS;
pub(crate) use scanner::{Scanner, Token, XmlError};
pub(crate) use schema::{Definition, Kind, Schema};
#[cfg(feature = "restconf")]
pub(crate) use tree::Attribute;
pub(crate) use tree::{Atom, Name, Node, Scope};
pub(crate) use value::{Type, canonical_host, is_device_name};
pub(crate) use write::{escape_text, write_declaration};
