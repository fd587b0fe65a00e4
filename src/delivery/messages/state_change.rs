//! A state change notification as text.

use homeward_proto::model::Encoding;
use homeward_system::clock;
use homeward_yang::json::Writer;
use homeward_yang::{Node, Schema};

/// A state change's time and content, as a record's would be.
pub(crate) fn encode_state_change(
    schema: &Schema,
    encoding: Encoding,
    content: &Node,
) -> [String; 2] {
    let content = match encoding {
        Encoding::Xml => content.to_xml(),
        Encoding::Json => Writer::notification(schema, content, None),
    };
    [clock::wall().to_string(), content]
}
