//! The refusal of an event or of a request about state.

use homeward_producer::protocol::Code;
use homeward_yang::{JsonError, ParseErrorKind, XmlError};

/// What a producer is told: a code for its program, and a message for its log.
#[derive(Debug, PartialEq)]
pub(super) struct IngestError {
    pub code: Code,
    pub message: String,
}

impl From<XmlError> for IngestError {
    fn from(error: XmlError) -> Self {
        Self { code: code_of(error.kind), message: error.to_string() }
    }
}

impl From<JsonError> for IngestError {
    fn from(error: JsonError) -> Self {
        Self { code: code_of(error.kind), message: error.to_string() }
    }
}

fn code_of(kind: ParseErrorKind) -> Code {
    match kind {
        ParseErrorKind::Malformed => Code::Malformed,
        ParseErrorKind::TooBig => Code::TooBig,
    }
}
