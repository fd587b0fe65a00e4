//! YANG data for Homeward: one tree type ([`Node`]), one schema type ([`Schema`]), the XML and JSON
//! codecs, a compiler for modules, and filters.
//!
//! The crate opens no file or socket, reads no clock, and depends on no other part of Homeward.
//!
//! - `xml`: XML text to tokens ([`Scanner`]) and trees ([`parse`]), and back
//! - [`json`]: the same for RFC 7951's JSON
//! - [`schema`]: what data may look like, and the modules that are built in
//! - [`data`]: trees and paths, and checking, editing and comparing trees against a schema
//! - [`compiler`]: adds vendors' modules to a schema
//! - [`filter`]: subtree and XPath filters
//! - [`text`] and [`time`]: text from users, and timestamps
//!
//! The first four modules use each other, but their files form no import cycle. `compiler` and
//! `filter` build on them, and nothing else in the crate uses those two.

#![forbid(unsafe_code)]

pub mod compiler;
pub mod data;
pub mod filter;
pub mod json;
mod parse_error;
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
pub use parse_error::{JsonError, ParseErrorKind, XmlError};
pub use schema::builtin::messages::restconf_wrappers;
pub use schema::definition::{Case, Definition, Kind, Schema};
pub use schema::types::Type;
pub use xml::characters::{is_legal, is_space};
pub use xml::declarations::Declaration;
pub use xml::limits::{MAX_DECLARATIONS, MAX_NESTING, TreeLimits};
pub use xml::parse::{parse, parse_all, parse_root_tag};
pub use xml::scanner::{Scanner, Tag, Token};
pub use xml::write::{escape_text, write_declaration};
