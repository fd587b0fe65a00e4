//! Where an entry goes in a list that its users order (RFC 7950 7.8.6).

use std::rc::Rc;

use homeward_yang::schema::module::YANG;
use homeward_yang::text::quoted;
use homeward_yang::{Error, ErrorTag, Node, Path, PathStep};

/// Entries are found by a scan, so this bounds the work of an edit.
pub(super) const MAX_ENTRIES: usize = 1024;

/// Moves `siblings[index]` as the `insert` attribute of `given` says; with none, to the end if
/// `in_order`.
pub(super) fn place(
    siblings: &mut Vec<Rc<Node>>,
    index: usize,
    given: &Node,
    in_order: bool,
    path: &Path,
) -> Result<(), Error> {
    let refusal = |tag, attribute, message: String| {
        Error::data(tag, path, message).bad_attribute(attribute, &given.name.local)
    };
    let Some(insert) =
        given.attribute(YANG, "insert").map(str::trim).or(in_order.then_some("last"))
    else {
        return Ok(());
    };
    let is_entry = |node: &Rc<Node>| node.name == given.name;
    let before = match insert {
        "first" => siblings.iter().position(is_entry).unwrap_or(index),
        "last" => siblings.iter().rposition(is_entry).unwrap_or(index) + 1,
        "before" | "after" => {
            let key = given.attribute(YANG, "key").ok_or_else(|| {
                refusal(
                    ErrorTag::MissingAttribute,
                    "key",
                    format!("insert=\"{insert}\" needs a key"),
                )
            })?;
            let step = PathStep::from_key(&given.name, key, &|prefix| {
                given.scope.resolve(prefix).map(Into::into)
            })
            .map_err(|why| refusal(ErrorTag::BadAttribute, "key", why))?;
            let found =
                siblings.iter().position(|node| step.matches(node, "")).ok_or_else(|| {
                    // RFC 7950 15.7.
                    refusal(
                        ErrorTag::BadAttribute,
                        "key",
                        format!("there is no entry {}", quoted(key)),
                    )
                    .app_tag("missing-instance")
                })?;
            found + usize::from(insert == "after")
        }
        other => {
            let message = format!("insert is first, last, before or after, not {}", quoted(other));
            return Err(refusal(ErrorTag::BadAttribute, "insert", message));
        }
    };
    let entry = siblings.remove(index);
    siblings.insert(before - usize::from(before > index), entry);
    Ok(())
}
