//! A state change notification as text.

use homeward_proto::model::Encoding;
use homeward_system::clock;
use homeward_yang::json::Writer;
use homeward_yang::{Node, Schema};

/// Returns the present time and the encoded content: the two parts that a record has too.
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
