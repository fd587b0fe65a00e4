//! Why a text is refused as XML.

use std::fmt;

use crate::text::Position;

#[derive(Debug, PartialEq)]
pub struct XmlError {
    pub position: Position,
    pub message: String,
    /// The text may be well formed, but it is over a limit.
    pub too_big: bool,
}

impl fmt::Display for XmlError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}: {}", self.position, self.message)
    }
}

impl std::error::Error for XmlError {}
