//! State that a producer supplies: checking it against its module, and editing a tree with it.
//!
//! State may be partial (RFC 8342 5.3), so only names, keys and types are checked. A leaf-list, or
//! a list with no keys, has nothing to tell its entries by, and is always given whole.

use std::rc::Rc;

use super::conform::{ValidationError, invalid, unknown};
use super::resource::Step;
use crate::schema::module::NETCONF;
use crate::text::quoted;
use crate::{Definition, Kind, Name, Node, Schema};

/// About what a node takes in memory, beside its text.
const NODE_BYTES: usize = 192;
const BINDING_BYTES: usize = 64;

/// One producer's state, and an estimate of its size. An edit returns a new value that shares all
/// that it leaves alone, so a refused edit changes nothing.
#[derive(Clone)]
pub struct StateLayer {
    pub root: Node,
    /// About how much memory it takes.
    pub bytes: usize,
}

impl Default for StateLayer {
    fn default() -> Self {
        Self { root: Node::new("", ""), bytes: 0 }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Operation {
    Merge,
    Replace,
    Remove,
}

impl StateLayer {
    /// A copy with `tops` merged in. With `replace`, each of them takes the place of the top-level
    /// node of its name instead.
    pub fn edited(
        &self,
        tops: &[Rc<Node>],
        replace: bool,
        schema: &Schema,
    ) -> Result<Self, ValidationError> {
        tops.iter().try_for_each(|top| check_top(top, schema))?;
        let mut root = self.root.clone();
        let mut editor = Editor { schema, bytes: self.bytes };
        let operation = if replace { Operation::Replace } else { Operation::Merge };
        editor.children(&schema.root, &mut root, tops, operation)?;
        Ok(Self { root, bytes: editor.bytes })
    }

    /// A copy without the node that `steps` lead to, which need not exist. With no steps, the copy
    /// is empty.
    pub fn without(&self, steps: &[Step<'_>]) -> Self {
        fn remove(node: &mut Node, step: &Step<'_>, rest: &[Step<'_>], bytes: &mut usize) {
            node.children.retain_mut(|child| {
                if !step.matches(child) {
                    return true;
                }
                if let Some((next, rest)) = rest.split_first() {
                    remove(Rc::make_mut(child), next, rest, bytes);
                    if !is_empty_structure(step.definition, child) {
                        return true;
                    }
                }
                *bytes -= memory_of(child);
                false
            });
        }
        let Some((first, rest)) = steps.split_first() else { return Self::default() };
        let mut copy = self.clone();
        remove(&mut copy.root, first, rest, &mut copy.bytes);
        copy
    }
}

/// Merges `upper` into `lower`, and `upper` wins. Both are instances of `parent`, in the order that
/// [`Definition::locate`] expects.
pub fn overlay(parent: &Definition, lower: &mut Node, upper: &Node) {
    for run in upper.children.chunk_by(|a, b| a.name == b.name) {
        let Some(definition) = parent.child(&run[0].name) else { continue };
        lower.children.retain(|old| !displaces(parent, definition, old));
        if is_given_whole(definition) {
            let at = place_of_run(parent, lower, &run[0]);
            lower.children.splice(at..at, run.iter().cloned());
            continue;
        }
        for node in run {
            match parent.locate(&lower.children, node) {
                Ok(at) if definition.children.is_empty() => lower.children[at] = node.clone(),
                Ok(at) => overlay(definition, Rc::make_mut(&mut lower.children[at]), node),
                Err(at) => lower.children.insert(at, node.clone()),
            }
        }
    }
}

struct Editor<'a> {
    schema: &'a Schema,
    bytes: usize,
}

impl Editor<'_> {
    fn children(
        &mut self,
        parent: &Definition,
        target: &mut Node,
        given: &[Rc<Node>],
        inherited: Operation,
    ) -> Result<(), ValidationError> {
        let mut named = Vec::<&Definition>::new();
        for node in given.iter().filter(|node| !parent.is_key(&node.name)) {
            let definition = parent.child(&node.name).filter(|found| !found.is_notification());
            let definition = definition.ok_or_else(|| {
                ValidationError::from(unknown(parent, &node.name)).within(&node.name, String::new())
            })?;
            let mut edit = |editor: &mut Self| {
                let operation = operation_of(node)?.unwrap_or(inherited);
                let is_first = !named.iter().any(|earlier| earlier.name == node.name);
                if operation != Operation::Remove && is_first {
                    if let Some(other) = named.iter().find(|other| other.excludes(definition)) {
                        return invalid(format_args!(
                            "it cannot be used together with {}",
                            other.name
                        ));
                    }
                    named.push(definition);
                    editor.remove(target, |old| displaces(parent, definition, old));
                }
                editor.child(parent, definition, target, node, operation)
            };
            edit(self).map_err(|error| error.within_instance(definition, node))?;
        }
        Ok(())
    }

    fn child(
        &mut self,
        parent: &Definition,
        definition: &Definition,
        target: &mut Node,
        given: &Node,
        operation: Operation,
    ) -> Result<(), ValidationError> {
        let is_interior = matches!(definition.kind, Kind::Container | Kind::List { .. });
        let blank = match &definition.kind {
            Kind::Leaf(_) if operation == Operation::Remove => Node::named(definition.name.clone()),
            _ => self.blank(definition, given)?,
        };
        if operation == Operation::Remove {
            let step = Step::naming(definition, &blank, self.schema);
            self.remove(target, |old| step.matches(old));
            return Ok(());
        }
        let place = match is_given_whole(definition) {
            true => Err(place_of_run(parent, target, &blank)),
            false => parent.locate(&target.children, &blank),
        };
        let at = match place {
            Ok(at) if is_interior && operation == Operation::Merge => at,
            Ok(at) => {
                self.bytes = self.bytes + memory_of(&blank) - memory_of(&target.children[at]);
                target.children[at] = blank.into();
                at
            }
            Err(at) => {
                self.bytes += memory_of(&blank);
                target.children.insert(at, blank.into());
                at
            }
        };
        if is_interior {
            let node = Rc::make_mut(&mut target.children[at]);
            self.children(definition, node, &given.children, Operation::Merge)?;
            if is_empty_structure(definition, node) {
                self.bytes -= memory_of(&target.children.remove(at));
            }
        }
        Ok(())
    }

    /// A value in its canonical form; or a container or an entry with only its keys.
    fn blank(&self, definition: &Definition, given: &Node) -> Result<Node, ValidationError> {
        let blank = Node::named(definition.name.clone());
        match (definition.value_type(), given.children.first()) {
            (Some(_), Some(inner)) => invalid(format_args!("it holds a value, not {}", inner.name)),
            (Some(of), None) => Ok(of.canonical(&definition.name, given, self.schema)?),
            _ if matches!(definition.kind, Kind::Anydata) => {
                Ok(Node { attributes: Vec::new(), ..given.clone() })
            }
            _ if !given.value().is_empty() => {
                invalid(format_args!("it holds nodes, not the text {}", quoted(given.value())))
            }
            _ => definition.keys().iter().try_fold(blank, |entry, key| {
                let mut values = given.all(&key.name.namespace, &key.name.local);
                match (values.next(), values.next()) {
                    (Some(value), None) => Ok(entry.with(self.blank(key, value)?)),
                    (Some(_), Some(_)) => invalid(format_args!("{} is given twice", key.name)),
                    (None, _) => invalid(format_args!("its key {} is missing", key.name)),
                }
            }),
        }
    }

    fn remove(&mut self, target: &mut Node, is_removed: impl Fn(&Node) -> bool) {
        target
            .children
            .retain(|old| is_removed(old).then(|| self.bytes -= memory_of(old)).is_none());
    }
}

fn check_top(top: &Node, schema: &Schema) -> Result<(), ValidationError> {
    let message = match schema.root.find(&top.name) {
        Some((_, found)) if !found.is_data() => "it is an event, not state".into(),
        Some((rank, _)) if rank < schema.own_tops => "it is the agent's own".into(),
        Some((_, found)) if is_given_whole(found) => {
            "at the top level, no patch could name a change to it".into()
        }
        Some(_) => return Ok(()),
        None => format!("no loaded module has it in {}", quoted(&top.name.namespace)),
    };
    Err(ValidationError::from(message).within(&top.name, String::new()))
}

fn operation_of(node: &Node) -> Result<Option<Operation>, ValidationError> {
    let Some(attribute) =
        node.attributes.iter().max_by_key(|each| !each.name.is(NETCONF, "operation"))
    else {
        return Ok(None);
    };
    match attribute.value.trim() {
        _ if !attribute.name.is(NETCONF, "operation") => {
            invalid(format_args!("it takes no attribute but operation, in {NETCONF}"))
        }
        "merge" => Ok(Some(Operation::Merge)),
        "replace" => Ok(Some(Operation::Replace)),
        "delete" | "remove" => Ok(Some(Operation::Remove)),
        other => invalid(format_args!(
            "operation is merge, replace, delete or remove, not {}",
            quoted(other)
        )),
    }
}

fn is_given_whole(definition: &Definition) -> bool {
    matches!(definition.kind, Kind::LeafList(_) | Kind::List { keys: 0, .. })
}

/// Whether giving instances of `new` does away with `old`, a child of the same `parent`.
fn displaces(parent: &Definition, new: &Definition, old: &Node) -> bool {
    (is_given_whole(new) && old.name == new.name)
        || (!new.cases.is_empty() && parent.child(&old.name).is_some_and(|it| it.excludes(new)))
}

/// The place after the last of `node`'s name.
fn place_of_run(parent: &Definition, target: &Node, node: &Node) -> usize {
    let rank = |node: &Node| parent.find(&node.name).map(|(rank, _)| rank);
    let own = rank(node);
    target.children.partition_point(|sibling| rank(sibling) <= own)
}

/// Whether the node has no children and no meaning without them.
fn is_empty_structure(definition: &Definition, node: &Node) -> bool {
    node.children.is_empty() && !definition.presence
}

/// An estimate of the bytes that a node and its descendants take.
fn memory_of(node: &Node) -> usize {
    // Only within anydata are names the producer's own, and not the schema's.
    let name = |name: &Name| name.namespace.heap_bytes() + name.local.heap_bytes();
    let attributes =
        node.attributes.iter().map(|each| NODE_BYTES + name(&each.name) + each.value.len());
    let bindings = node.scope.bindings().map(|(prefix, namespace)| prefix.len() + namespace.len());
    let below = node.children.iter().map(|child| memory_of(child));
    let parts: usize = attributes.chain(bindings.map(|it| BINDING_BYTES + it)).chain(below).sum();
    NODE_BYTES + name(&node.name) + node.text.len() + parts
}
