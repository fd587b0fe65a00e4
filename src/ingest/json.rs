//! An event that a producer has sent as JSON (RFC 7951), as a tree.

use std::rc::Rc;

use homeward_producer::protocol::Code;
use homeward_yang::json::{Json, declare_unloaded, to_nodes};
use homeward_yang::text::quoted;
use homeward_yang::{Atom, Node, Schema, TreeLimits};

use super::error::IngestError;

/// The name of RFC 8040's envelope, and the names that other specifications have for it.
const ENVELOPES: [&str; 3] = [
    "ietf-restconf:notification",
    "ietf-notification:notification",
    "ietf-https-notif:notification",
];

/// A parsed event, both as JSON and as a tree.
pub(super) struct JsonEvent {
    pub time: Option<String>,
    /// An object whose only member is the event.
    pub json: Json,
    pub tree: Rc<Node>,
}

impl JsonEvent {
    pub fn parse(source: &[u8], max_depth: usize, schema: &Schema) -> Result<Self, IngestError> {
        let malformed = |message: String| IngestError { code: Code::Malformed, message };
        let (time, json) =
            unwrap(Json::parse(source, TreeLimits::of_event(max_depth))?).map_err(malformed)?;
        if !matches!(json.only_member(), Some((_, Json::Object(_)))) {
            return Err(malformed(
                "an event is an object with one member, as in {\"module:name\": {}}".into(),
            ));
        }
        json.check_names().map_err(malformed)?;
        let mut tree = to_nodes(&json, &Atom::Static(""), schema).map_err(malformed)?.pop();
        if let Some(tree) = &mut tree {
            declare_unloaded(tree);
        }
        Ok(Self { time, json, tree: tree.ok_or_else(|| malformed("the event is empty".into()))? })
    }
}

/// Takes the event and its time out of the envelope, if there is one.
fn unwrap(mut json: Json) -> Result<(Option<String>, Json), String> {
    let Json::Object(outer) = &mut json else { return Ok((None, json)) };
    let [(name, Json::Object(inner))] = outer.as_mut_slice() else { return Ok((None, json)) };
    if !ENVELOPES.contains(&name.as_str()) {
        return Ok((None, json));
    }
    match inner.iter().position(|(member, _)| member == "eventTime").map(|at| inner.remove(at).1) {
        Some(Json::String(time)) => Ok((Some(time), Json::Object(std::mem::take(inner)))),
        _ => Err(format!(
            "{} has no eventTime string; add one, or send the event bare",
            quoted(name)
        )),
    }
}
