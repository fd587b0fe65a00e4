//! Updates as the journal holds them: writing one, and reading back what a user may see of it.

use std::rc::Rc;

use homeward_yang::data::patch::{Change, Edit};
use homeward_yang::data::resource::{Resource, Step};
use homeward_yang::filter::Region;
use homeward_yang::schema::module::{HW, YP};
use homeward_yang::time::Timestamp;
use homeward_yang::{Node, Schema};

use super::content::{Content, FULL, Update, View};
use crate::access::Rights;
use crate::model::{Encoding, SubscriptionId, SubscriptionParams};

/// A child of a stored update, if its filter has conditions. It is never sent.
const CONDITIONS: &str = "filter-conditions";
pub(crate) const PARTIAL: &str = "partial";

/// An update on its way to the journal.
pub struct Unwritten {
    pub subscription: SubscriptionId,
    pub time: Timestamp,
    pub xml: String,
}

/// The update as it is stored. It has its filter's conditions, since that filter may have been
/// replaced by the time that it is sent.
pub(crate) fn to_stored(
    update: Update,
    is_partial: bool,
    params: &SubscriptionParams,
    schema: &Schema,
) -> Unwritten {
    let time = update.time;
    let mut xml = update.encode(params.id, &mut 0, Encoding::Xml, schema);
    let conditions = params.filter.iter().flat_map(|filter| &filter.reach().conditions);
    let words = Vec::from_iter(conditions.map(|region| region.to_text(schema)));
    let notes = [
        (!words.is_empty()).then(|| Node::leaf(HW, CONDITIONS, words.join(" "))),
        is_partial.then(|| Node::new(HW, PARTIAL)),
    ];
    let end_tag = xml.rfind("</").unwrap_or(xml.len());
    xml.insert_str(end_tag, &String::from_iter(notes.iter().flatten().map(Node::to_xml)));
    Unwritten { subscription: params.id, time, xml }
}

/// The conditions of the filter that a stored update was made with.
pub(crate) fn stored_conditions(update: &Node, schema: &Schema) -> Vec<Region> {
    let words = update.value_of(HW, CONDITIONS).unwrap_or_default().split_whitespace();
    words.map(|word| Region::parse(word, schema).unwrap_or(Region::EVERYTHING)).collect()
}

/// What the user may read of an update, and whether that is incomplete.
pub(crate) fn readable_content(
    update: &Node,
    rights: &Rights,
    schema: &Schema,
) -> Option<(Content, bool)> {
    let mut is_incomplete = update.child(YP, "incomplete-update").is_some();
    if update.name.is(YP, FULL) {
        let tops = rights.readable(update.child(YP, "datastore-contents")?).children;
        return Some((Content::Full(View::new(tops).into()), is_incomplete));
    }
    let mut edits = Vec::new();
    for edit in update.child(YP, "datastore-changes")?.child(YP, "yang-patch")?.all(YP, "edit") {
        let part = |path| Some(readable_at(&Resource::parse(path, schema).ok()?, None, rights));
        let target =
            edit.value_of(YP, "target").and_then(|path| Resource::parse(path, schema).ok());
        let value = edit.child(YP, "value").and_then(|value| value.children.first());
        let kept = target.as_ref().map(|target| readable_at(target, value, rights));
        let is_replace = edit.value_of(YP, "operation") == Some(Change::Replace.name());
        match (kept, edit.value_of(YP, "point").map(part)) {
            // Nothing that the user may read is left in it, though the user's copy may have some.
            (Some(None), _)
                if is_replace
                    && target.is_some_and(|it| readable_at(&it, None, rights).is_some()) =>
            {
                let target = edit.value_of(YP, "target")?.into();
                let gone = Edit { change: Change::Delete, target, value: None, after: None };
                edits.push(gone.to_node(edits.len() + 1));
            }
            (Some(None), _) => {}
            // Its module has gone, or it is placed after an entry that is hidden.
            (None, _) | (_, Some(None | Some(None))) => is_incomplete = true,
            (Some(Some(kept)), _) => {
                let mut edit = edit.clone();
                edit.children[0] =
                    Node::leaf(YP, "edit-id", format_args!("edit{}", edits.len() + 1)).into();
                if let Some(value) = edit.children.iter_mut().find(|it| it.name.is(YP, "value")) {
                    Rc::make_mut(value).children = vec![kept];
                }
                edits.push(edit);
            }
        }
    }
    (is_incomplete || !edits.is_empty()).then_some((Content::Patch(edits), is_incomplete))
}

/// What the user may read of `value`, or of the bare node, at this place.
fn readable_at(
    place: &Resource<'_>,
    value: Option<&Rc<Node>>,
    rights: &Rights,
) -> Option<Rc<Node>> {
    let blanks: Vec<Rc<Node>> = place.steps.iter().map(|step| Step::blank(step).into()).collect();
    let mut trail = Vec::new();
    for (step, blank) in place.steps.iter().zip(&blanks) {
        if !step.definition.keys().is_empty() {
            rights.readable_part(step.definition, blank, &mut trail)?;
        }
        trail.push((step.definition, &**blank));
    }
    let is_readable = rights.may_read(&trail);
    let (definition, _) = trail.pop().filter(|_| is_readable)?;
    value
        .map_or(blanks.last().cloned(), |value| rights.readable_part(definition, value, &mut trail))
}
