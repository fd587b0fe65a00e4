//! The operations of `edit-config` (RFC 6241 7.2, RFC 7950 8.3), on any tree and schema.

use std::collections::BTreeMap;
use std::rc::Rc;

use homeward_yang::schema::module::{NETCONF, YANG};
use homeward_yang::text::quoted;
use homeward_yang::{
    Definition, Error, ErrorTag, Kind, Name, Node, Path, Schema, TreeLimits, Type,
};

use super::placement::{self, MAX_ENTRIES};
use super::refusals::unknown;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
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

pub(super) struct Editor<'s> {
    schema: &'s Schema,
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

impl<'s> Editor<'s> {
    pub fn new(schema: &'s Schema, max_value: usize) -> Self {
        Self { schema, max_value }
    }

    /// Applies the children of `config` to `root`. After an error, `root` is to be thrown away.
    pub fn apply(&self, root: &mut Node, config: &Node, default: Operation) -> Result<(), Error> {
        self.children(&self.schema.root, root, config, default, &Path::default())
    }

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
            if parent.is_key(&given.name) {
                check_key(&step)?;
            } else {
                self.perform(parent, target, step, inherited == Operation::Replace)?;
            }
        }
        if inherited == Operation::Replace {
            target.children.retain(|child| named.contains_key(&identity(parent, child)));
            for list in parent.children.iter().filter(|child| child.is_user_ordered()) {
                check_length(target, &list.name, MAX_ENTRIES, &path.child(&list.name))?;
            }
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
            .filter(|found| found.config)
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
        if let Kind::LeafList(of) = &definition.kind {
            blank = self.leaf(definition, of, given, &path)?;
        }
        let operation = operation_of(definition, given, &path)?.unwrap_or(inherited);
        Ok(Step { definition, given, operation, blank, path })
    }

    /// `in_order` is set where the edit gives all of `target`, and so the order of its entries.
    fn perform(
        &self,
        parent: &Definition,
        target: &mut Node,
        step: Step<'_>,
        in_order: bool,
    ) -> Result<(), Error> {
        let Step { definition, given, operation, blank, path } = step;
        let place = parent.locate(&target.children, &blank);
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
            // A container without `presence` is only structure, so it is always there to pass
            // through.
            (Operation::None, Err(_)) if !definition.is_structure() => {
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
        if matches!(definition.kind, Kind::Container | Kind::List { .. }) {
            let node = Rc::make_mut(&mut target.children[index]);
            self.children(definition, node, given, operation, &path)?;
            if node.children.is_empty() && !definition.presence {
                target.children.remove(index);
            }
        } else {
            let value = match definition.value_type() {
                Some(of) => self.leaf(definition, of, given, &path)?,
                None => canonical_anydata(&definition.name, given, self.max_value)
                    .map_err(|(tag, why)| Error::data(tag, &path, why))?,
            };
            if operation != Operation::None {
                target.children[index] = Rc::new(value);
            }
        }
        if definition.is_user_ordered() && operation != Operation::None {
            // While a list is being replaced, its old entries are still there.
            let most = if in_order { 2 * MAX_ENTRIES } else { MAX_ENTRIES };
            check_length(target, &given.name, most, &path)?;
            placement::place(&mut target.children, index, given, in_order, &path)?;
        }
        // RFC 7950 7.9: a node in one case deletes those of the other cases.
        if !definition.cases.is_empty() {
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
        (of.canonical(&definition.name, given, self.schema))
            .map_err(|why| Error::data(ErrorTag::InvalidValue, path, why))
    }
}

/// An `anydata` node as it is stored: complete in itself, and at most four values long.
pub(super) fn canonical_anydata(
    name: &Name,
    given: &Node,
    max_value: usize,
) -> Result<Node, (ErrorTag, String)> {
    if !given.value().is_empty() {
        let message = format!("{name} holds elements, not the text {}", quoted(given.value()));
        return Err((ErrorTag::InvalidValue, message));
    }
    let xml = Node { children: given.children.clone(), ..Node::named(name.clone()) }.to_xml();
    let most = max_value.saturating_mul(4);
    if xml.len() > most {
        let message = format!("{name} is longer than {most} bytes (four times limits.value-bytes)");
        return Err((ErrorTag::TooBig, message));
    }
    homeward_yang::parse(xml.as_bytes(), TreeLimits::WIDEST)
        .map_err(|error| (ErrorTag::TooBig, error.message))
}

fn check_length(parent: &Node, list: &Name, most: usize, path: &Path) -> Result<(), Error> {
    if parent.children.iter().filter(|child| child.name == *list).count() <= most {
        return Ok(());
    }
    Err(Error::data(
        ErrorTag::ResourceDenied,
        path,
        format!("{list} has at most {MAX_ENTRIES} entries"),
    ))
}

/// What tells a node from its siblings: its rank in the schema, and its keys or its value.
fn identity(parent: &Definition, node: &Node) -> (usize, Vec<String>) {
    match parent.find(&node.name) {
        Some((rank, Definition { kind: Kind::LeafList(_), .. })) => (rank, vec![node.text.clone()]),
        Some((rank, definition)) => {
            let keys = node.children.iter().take(definition.keys().len());
            (rank, keys.map(|key| key.text.clone()).collect())
        }
        None => (usize::MAX, Vec::new()),
    }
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
    } else if !step.definition.cases.is_empty()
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

fn operation_of(
    definition: &Definition,
    given: &Node,
    path: &Path,
) -> Result<Option<Operation>, Error> {
    let mut operation = None;
    for attribute in &given.attributes {
        let local = &*attribute.name.local;
        let refusal = |tag, message| {
            Err(Error::data(tag, path, message).bad_attribute(local, &given.name.local))
        };
        let places = *attribute.name.namespace == *YANG && matches!(local, "insert" | "key");
        if places && definition.is_user_ordered() {
            continue;
        }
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
