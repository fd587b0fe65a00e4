//! The refusal of an event or of a request about state.

use homeward_producer::protocol::Code;
use homeward_yang::XmlError;

/// What a producer is told: a code for its program, and a message for its log.
#[derive(Debug, PartialEq)]
pub(super) struct IngestError {
    pub code: Code,
    pub message: String,
}

impl From<XmlError> for IngestError {
    fn from(error: XmlError) -> Self {
        Self {
            code: if error.too_big { Code::TooBig } else { Code::Malformed },
            message: error.to_string(),
        }
    }
}
