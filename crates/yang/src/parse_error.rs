//! The errors of the XML and JSON readers.

use std::fmt;

use crate::text::Position;

/// The two reasons for which a reader refuses a text. A peer is told them with different codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ParseErrorKind {
    /// The text is not well formed.
    Malformed,
    /// The text may be well formed, but it is over a limit.
    TooBig,
}

/// Why a text was refused as XML, and where.
#[derive(Debug, PartialEq)]
pub struct XmlError {
    pub kind: ParseErrorKind,
    pub position: Position,
    pub message: String,
}

impl fmt::Display for XmlError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}: {}", self.position, self.message)
    }
}

impl std::error::Error for XmlError {}

/// Why a text was refused as JSON, and where.
#[derive(Debug, PartialEq)]
pub struct JsonError {
    pub kind: ParseErrorKind,
    pub position: Position,
    pub message: String,
}

impl fmt::Display for JsonError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}: {}", self.position, self.message)
    }
}

impl std::error::Error for JsonError {}
