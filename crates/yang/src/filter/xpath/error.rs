//! Why an expression does not compile.

use std::fmt;

use crate::text::quoted;

/// Why an expression was refused.
#[derive(Clone, Debug, PartialEq)]
pub struct XPathError {
    /// In characters from the start of the expression, counted from 1.
    pub column: usize,
    pub message: String,
    near: String,
}

impl XPathError {
    pub(super) fn new(text: &str, offset: usize, message: impl Into<String>) -> Self {
        let (before, after) = text.split_at_checked(offset).unwrap_or((text, ""));
        let near = after.trim_end().chars().take(24).collect();
        Self { column: before.chars().count() + 1, message: message.into(), near }
    }
}

impl fmt::Display for XPathError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { column, message, near } = self;
        match near.as_str() {
            "" => write!(out, "column {column}, at the end: {message}"),
            near => write!(out, "column {column}, at {}: {message}", quoted(near)),
        }
    }
}

impl std::error::Error for XPathError {}
