//! YANG data: one tree type, one schema type, and the XML codec. No I/O.

mod builtin;
pub(crate) mod drafts;
mod error;
mod instance;
mod library;
pub(crate) mod module;
mod parse;
pub(crate) mod pattern;
mod scanner;
mod schema;
mod tree;
mod value;
mod views;
mod write;

#[cfg(test)]
mod tests;

pub(crate) use error::{Error, ErrorTag, ErrorType, Path};
pub(crate) use instance::{InstancePath, PathStep, Predicate};
pub(crate) use parse::{TreeLimits, parse, parse_all, parse_root_tag};
pub(crate) use scanner::{Scanner, Token, XmlError, is_space};
pub(crate) use schema::{Definition, Kind, Schema};
pub(crate) use tree::{Atom, Name, Node, Scope};
pub(crate) use value::{Type, canonical_host, is_device_name};
pub(crate) use write::{escape_attribute, escape_text};
