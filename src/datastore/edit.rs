//! The operations of `edit-config` (RFC 6241 7.2, RFC 7950 8.3), on any tree and schema.

use std::collections::BTreeMap;
use std::rc::Rc;

use crate::base::text::quoted;
use crate::yang::module::{self, NETCONF};
use crate::yang::{Definition, Error, ErrorTag, Kind, Node, Path, Type};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Operation {
    Merge,
    Replace,
    Create,
    Delete,
    Remove,
    /// Only as a default: follow the path, and change nothing.
    None,
}

impl Operation {
    fn removes(self) -> bool {
        matches!(self, Self::Delete | Self::Remove)
    }
}

/// Applies the children of `config` to `root`. After an error, `root` is to be thrown away.
pub(super) fn apply(
    definition: &Definition,
    root: &mut Node,
    config: &Node,
    default: Operation,
    max_value: usize,
) -> Result<(), Error> {
    Editor { max_value }.children(definition, root, config, default, &Path::default())
}

struct Editor {
    max_value: usize,
}

/// One element of the edit, looked up in the schema.
struct Step<'a> {
    definition: &'a Definition,
    given: &'a Node,
    operation: Operation,
    /// An empty instance: for a list entry, its canonical keys.
    blank: Node,
    path: Path,
}

impl Editor {
    fn children(
        &self,
        parent: &Definition,
        target: &mut Node,
        edit: &Node,
        inherited: Operation,
        path: &Path,
    ) -> Result<(), Error> {
        if !edit.value().is_empty() {
            let message =
                format!("{} holds elements, not the text {}", edit.name, quoted(edit.value()));
            return Err(
                Error::data(ErrorTag::BadElement, path, message).bad_element(&edit.name.local)
            );
        }
        // What this edit has named here so far, and not removed.
        let mut named = BTreeMap::<_, &Definition>::new();
        for given in &edit.children {
            let step = self.look_up(parent, given, inherited, path)?;
            if !step.operation.removes() {
                let earlier = named.insert(identity(parent, &step.blank), step.definition);
                check_conflicts(&step, earlier.is_some(), named.values().copied())?;
            }
            if parent.keys().iter().any(|key| key.name == given.name) {
                check_key(&step)?;
            } else {
                self.perform(parent, target, step)?;
            }
        }
        if inherited == Operation::Replace {
            target.children.retain(|child| named.contains_key(&identity(parent, child)));
        }
        Ok(())
    }

    fn look_up<'a>(
        &self,
        parent: &'a Definition,
        given: &'a Node,
        inherited: Operation,
        outer: &Path,
    ) -> Result<Step<'a>, Error> {
        let definition = (parent.child(&given.name))
            .filter(|found| found.config && !matches!(found.kind, Kind::Disabled { .. }))
            .ok_or_else(|| unknown(parent, given, outer))?;
        let mut blank = Node::named(definition.name.clone());
        for key in definition.keys() {
            let path = outer.child(&definition.name);
            let Some(value) = given.child(&key.name.namespace, &key.name.local) else {
                let message = format!("{} needs its key {}", given.name, key.name);
                return Err(Error::data(ErrorTag::MissingElement, &path, message)
                    .bad_element(&key.name.local));
            };
            if let Kind::Leaf(of) = &key.kind {
                blank = blank.with(self.leaf(key, of, value, &path.child(&key.name))?);
            }
        }
        let path = outer.instance(definition, &blank);
        let operation = operation_of(given, &path)?.unwrap_or(inherited);
        Ok(Step { definition, given, operation, blank, path })
    }

    fn perform(&self, parent: &Definition, target: &mut Node, step: Step<'_>) -> Result<(), Error> {
        let Step { definition, given, operation, blank, path } = step;
        let place = parent.locate(&target.children, &blank);
        let is_container = matches!(definition.kind, Kind::Container);
        let refusal =
            |tag, what: &str| Err(Error::data(tag, &path, format!("{} {what}", given.name)));
        match (operation, place) {
            (Operation::Create, Ok(_)) => {
                return refusal(
                    ErrorTag::DataExists,
                    "exists already; use merge or replace to change it",
                );
            }
            (Operation::Delete, Err(_)) => {
                return refusal(ErrorTag::DataMissing, "does not exist, so it cannot be deleted");
            }
            // A container without `presence` is only structure, so it is always there to pass through.
            (Operation::None, Err(_)) if !is_container => {
                return refusal(
                    ErrorTag::DataMissing,
                    "does not exist, and default-operation is none",
                );
            }
            (Operation::Delete | Operation::Remove, place) => {
                if let Ok(index) = place {
                    target.children.remove(index);
                }
                return Ok(());
            }
            _ => {}
        }
        let index = place.unwrap_or_else(|index| {
            target.children.insert(index, Rc::new(blank));
            index
        });
        if let Kind::Leaf(of) = &definition.kind {
            let leaf = self.leaf(definition, of, given, &path)?;
            if operation != Operation::None {
                target.children[index] = Rc::new(leaf);
            }
        } else {
            let node = Rc::make_mut(&mut target.children[index]);
            self.children(definition, node, given, operation, &path)?;
            if node.children.is_empty() {
                target.children.remove(index);
            }
        }
        // RFC 7950 7.9: a node in one case deletes those of the other cases.
        if definition.case.is_some() {
            let excluded =
                |child: &Node| parent.child(&child.name).is_some_and(|d| d.excludes(definition));
            target.children.retain(|child| !excluded(child));
        }
        Ok(())
    }

    fn leaf(
        &self,
        definition: &Definition,
        of: &Type,
        given: &Node,
        path: &Path,
    ) -> Result<Node, Error> {
        if let Some(inner) = given.children.first() {
            return Err(unknown(definition, inner, path));
        }
        if given.text.len() > self.max_value {
            let message = format!(
                "{} is longer than {} bytes (limits.value-bytes)",
                given.name, self.max_value
            );
            return Err(Error::data(ErrorTag::TooBig, path, message));
        }
        (of.canonical(&definition.name, given))
            .map_err(|why| Error::data(ErrorTag::InvalidValue, path, why))
    }
}

/// What tells a node from its siblings: its rank in the schema, and its keys.
fn identity(parent: &Definition, node: &Node) -> (usize, Vec<String>) {
    let (rank, keys) =
        parent.find(&node.name).map_or((usize::MAX, 0), |(rank, d)| (rank, d.keys().len()));
    (rank, node.children.iter().take(keys).map(|key| key.text.clone()).collect())
}

fn check_conflicts<'a>(
    step: &Step<'_>,
    repeated: bool,
    mut named: impl Iterator<Item = &'a Definition>,
) -> Result<(), Error> {
    let name = &step.given.name;
    let adds_up = matches!(step.definition.kind, Kind::Container)
        && matches!(step.operation, Operation::Merge | Operation::None);
    let message = if repeated && !adds_up {
        format!("{name} is given twice")
    } else if step.definition.case.is_some()
        && let Some(other) = named.find(|other| other.excludes(step.definition))
    {
        format!("{name} cannot be used together with {}", other.name)
    } else {
        return Ok(());
    };
    Err(Error::data(ErrorTag::BadElement, &step.path, message).bad_element(&name.local))
}

fn check_key(step: &Step<'_>) -> Result<(), Error> {
    if !step.operation.removes() {
        return Ok(());
    }
    let message = "a key cannot be deleted; put the operation on its list entry";
    Err(Error::data(ErrorTag::BadAttribute, &step.path, message)
        .bad_attribute("operation", &step.given.name.local))
}

fn operation_of(given: &Node, path: &Path) -> Result<Option<Operation>, Error> {
    let mut operation = None;
    for attribute in &given.attributes {
        let local = &*attribute.name.local;
        let refusal = |tag, message| {
            Err(Error::data(tag, path, message).bad_attribute(local, &given.name.local))
        };
        if !attribute.name.is(NETCONF, "operation") {
            let message = match local {
                "operation" => format!("write nc:operation, with xmlns:nc=\"{NETCONF}\""),
                _ => format!("{} takes no attribute {}", given.name, quoted(local)),
            };
            return refusal(ErrorTag::UnknownAttribute, message);
        }
        operation = Some(match attribute.value.trim() {
            "merge" => Operation::Merge,
            "replace" => Operation::Replace,
            "create" => Operation::Create,
            "delete" => Operation::Delete,
            "remove" => Operation::Remove,
            other => {
                let message = format!(
                    "operation is merge, replace, create, delete or remove, not {}",
                    quoted(other)
                );
                return refusal(ErrorTag::BadAttribute, message);
            }
        });
    }
    Ok(operation)
}

/// Says why `given` cannot be configured under `parent`.
fn unknown(parent: &Definition, given: &Node, outer: &Path) -> Error {
    let name = &given.name;
    let namesake = parent.children.iter().find(|child| child.name.local == name.local);
    let message = match namesake {
        Some(found) if found.name != *name => format!(
            "{name} belongs in the namespace {}, not in {}",
            &*found.name.namespace,
            quoted(&name.namespace)
        ),
        Some(Definition { kind: Kind::Disabled { feature }, .. }) => {
            format!("{name} needs the YANG feature \"{feature}\", which this agent does not have")
        }
        Some(_) => format!("{name} is state, and cannot be configured"),
        None => {
            let known = parent
                .children
                .iter()
                .filter(|d| d.config && !matches!(d.kind, Kind::Disabled { .. }));
            let known = known.map(|child| &*child.name.local).collect::<Vec<_>>().join(", ");
            let expected = if known.is_empty() { "a value" } else { &known };
            format!("{} is not known here; expected {expected}", quoted(&name.local))
        }
    };
    let path = outer.child(name);
    if name.namespace.is_empty() || module::by_namespace(&name.namespace).is_some() {
        return Error::data(ErrorTag::UnknownElement, &path, message).bad_element(&name.local);
    }
    Error::data(ErrorTag::UnknownNamespace, &path, message)
        .bad_element(&name.local)
        .info(Node::leaf(NETCONF, "bad-namespace", &*name.namespace))
}
