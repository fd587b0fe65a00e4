//! A producer's `STATE` requests, which edit its layer of the operational datastore.

use std::rc::Rc;

use homeward_producer::protocol::{Code, StateOperation, is_stream_name};
use homeward_proto::operational::device::Owner;
use homeward_yang::data::resource::{BadPath, Resource};
use homeward_yang::json::{Json, to_nodes};
use homeward_yang::text::quoted;
use homeward_yang::{Atom, Node, Schema, TreeLimits};

use super::error::IngestError;
use crate::runtime::Operational;

/// One connection's access to the device's state.
///
/// Dropping it takes away the state that was not given to an owner to keep.
pub(super) struct Supplier<'a> {
    operational: &'a Operational,
    connection: Owner,
    /// The owner whose layer the requests edit.
    owner: Owner,
}

impl<'a> Supplier<'a> {
    pub fn new(operational: &'a Operational) -> Self {
        let connection = operational.new_owner();
        Self { operational, owner: connection.clone(), connection }
    }

    /// Carries out one request, whole or not at all.
    pub fn perform(
        &mut self,
        operation: StateOperation,
        content: &[u8],
    ) -> Result<(), IngestError> {
        let schema = self.operational.schema();
        let layer = self.operational.device_state().layer(&self.owner);
        let text = || String::from_utf8_lossy(content.trim_ascii());
        let (edited, tops) = match operation {
            StateOperation::Keep if is_stream_name(&text()) => {
                self.owner = Owner::Named(text().into());
                return Ok(());
            }
            StateOperation::Keep => {
                let message = format!(
                    "an owner's name is up to 64 letters, digits, \"-\", \"_\" and \".\", not {}",
                    quoted(&text())
                );
                return Err(IngestError { code: Code::Malformed, message });
            }
            StateOperation::Delete => {
                let steps = resource(&text(), schema)?.steps;
                let top = steps.first().map(|step| vec![step.definition.name.clone()]);
                (layer.without(&steps), top)
            }
            StateOperation::Merge | StateOperation::Replace => {
                let tops = parse_tops(content, self.operational.limits().nesting, schema)?;
                let edited = layer.edited(&tops, operation == StateOperation::Replace, schema);
                let edited = edited.map_err(|misfit| IngestError {
                    code: Code::Invalid,
                    message: misfit.describe(schema),
                })?;
                (edited, Some(tops.iter().map(|top| top.name.clone()).collect()))
            }
        };
        let supplied = self.operational.supply_state(&self.owner, edited, tops.as_deref());
        supplied.map_err(|message| IngestError { code: Code::TooBig, message })
    }
}

impl Drop for Supplier<'_> {
    fn drop(&mut self) {
        self.operational.withdraw_state(&self.connection);
    }
}

pub(super) fn resource<'a>(path: &str, schema: &'a Schema) -> Result<Resource<'a>, IngestError> {
    let refusal = |code, message| Err(IngestError { code, message });
    if !path.starts_with('/') {
        return refusal(
            Code::Malformed,
            format!("a path starts with \"/\", unlike {}", quoted(path)),
        );
    }
    match Resource::parse(path, schema) {
        Ok(found) if found.parent().definition().is_key(&found.definition().name) => {
            refusal(Code::Invalid, "a key cannot be deleted; name its list entry".into())
        }
        Ok(found) => Ok(found),
        Err(BadPath::Unknown(message)) => refusal(Code::Invalid, message),
        Err(BadPath::Malformed(message)) => refusal(Code::Malformed, message),
    }
}

/// Parses top-level nodes in XML or JSON, bare or in the `data` that a `get` returns them in.
pub(super) fn parse_tops(
    content: &[u8],
    depth: usize,
    schema: &Schema,
) -> Result<Vec<Rc<Node>>, IngestError> {
    let limits = TreeLimits::of_event(depth);
    let tops = match Json::starts(content) {
        true => {
            let json = Json::parse(content, limits)?;
            (json.refuse_null().and_then(|()| to_nodes(&json, &Atom::Static(""), schema)))
                .map_err(|message| IngestError { code: Code::Malformed, message })?
        }
        false => homeward_yang::parse_all(content, limits)?.into_iter().map(Into::into).collect(),
    };
    Ok(match tops.as_slice() {
        [only] if *only.name.local == *"data" && schema.root.child(&only.name).is_none() => {
            only.children.clone()
        }
        _ => tops,
    })
}
