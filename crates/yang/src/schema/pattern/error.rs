//! Why a pattern does not compile.

use std::fmt;

use crate::text::quoted;

/// A pattern that does not compile, and the reason.
#[derive(Debug)]
pub(crate) struct PatternError {
    /// The pattern, quoted for the message.
    pattern: String,
    kind: PatternErrorKind,
}

#[derive(Debug)]
pub(crate) enum PatternErrorKind {
    /// The pattern breaks XML Schema's grammar in the way that the message says.
    Malformed(String),
    /// Groups or class subtractions are nested deeper than the parser recurses.
    TooDeep,
    /// The automaton would have more than `Pattern::MAX_SIZE` states.
    TooLarge,
    /// The pattern names this Unicode block, for which there is no table here.
    UnsupportedBlock(String),
}

impl PatternError {
    pub(super) fn new(pattern: &str, kind: PatternErrorKind) -> Self {
        Self { pattern: quoted(pattern), kind }
    }

    /// Whether the pattern may be valid, but needs more than this implementation offers.
    pub fn is_unsupported(&self) -> bool {
        matches!(self.kind, PatternErrorKind::TooLarge | PatternErrorKind::UnsupportedBlock(_))
    }
}

impl fmt::Display for PatternError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "pattern {}: ", self.pattern)?;
        match &self.kind {
            PatternErrorKind::Malformed(message) => out.write_str(message),
            PatternErrorKind::TooDeep => out.write_str("nested too deeply"),
            PatternErrorKind::TooLarge => {
                out.write_str("too large once its repetitions are written out")
            }
            PatternErrorKind::UnsupportedBlock(name) => {
                write!(out, "the block {} is not supported; write a range", quoted(name))
            }
        }
    }
}
