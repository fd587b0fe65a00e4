//! Why a module does not load.

use std::fmt;

/// A mistake in a module, or a part of it that cannot be loaded.
#[derive(Debug)]
pub struct CompileError {
    pub(super) text: String,
    /// The module to leave out. It need not be the one that contains the offending line.
    pub(super) module: Option<String>,
}

impl CompileError {
    pub(super) fn new(origin: &str, line: u32, message: String) -> Self {
        Self { text: format!("{origin}, line {line}: {message}"), module: None }
    }

    /// Names the module to leave out, unless one has been named already.
    pub(super) fn blame(mut self, module: &str) -> Self {
        self.module.get_or_insert_with(|| module.into());
        self
    }
}

impl fmt::Display for CompileError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(name) = &self.module {
            write!(out, "the module {name} is left out: ")?;
        }
        out.write_str(&self.text)
    }
}
