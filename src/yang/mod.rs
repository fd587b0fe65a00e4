//! YANG data: one tree type, one schema type, and the XML codec. No I/O.

mod builtin;
mod error;
mod library;
pub(crate) mod module;
mod parse;
mod scanner;
mod schema;
mod tree;
mod value;
mod write;

#[cfg(test)]
mod tests;

pub(crate) use error::{Error, ErrorTag, ErrorType, Path};
pub(crate) use parse::{TreeLimits, parse, parse_all, parse_root_tag};
pub(crate) use scanner::{Scanner, Token, XmlError, is_space};
pub(crate) use schema::{Definition, Kind, Schema};
pub(crate) use tree::{Name, Node};
pub(crate) use value::{Type, canonical_host, is_device_name};
pub(crate) use write::{escape_attribute, escape_text};
