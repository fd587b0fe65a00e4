//! Checking an event against its module: structure, keys, mandatory nodes and types. `must`,
//! `when` and the targets of references may be about the device's data, and are not checked.

use std::collections::BTreeSet;
use std::fmt;
use std::rc::Rc;

use super::tree::{Name, Node};
use crate::schema::definition::{Case, Definition, Kind, Schema};
use crate::text::quoted;
use crate::xml::flat::{Element, flatten};

/// How an event or a producer's state breaks its module, and where. It starts as a message, and
/// each level of the check adds its step of the path on the way up.
#[derive(Debug)]
pub struct ValidationError {
    /// From the offending node up to the top, each with its keys.
    steps: Vec<(Name, String)>,
    message: String,
}

impl From<String> for ValidationError {
    fn from(message: String) -> Self {
        Self { steps: Vec::new(), message }
    }
}

impl ValidationError {
    pub(crate) fn within(mut self, name: &Name, keys: String) -> Self {
        self.steps.push((name.clone(), keys));
        self
    }

    pub(crate) fn within_instance(self, definition: &Definition, node: &Node) -> Self {
        let key = |key: &Definition| {
            let value = node.value_of(&key.name.namespace, &key.name.local)?;
            Some(format!("[{}={}]", &*key.name.local, quoted(value)))
        };
        self.within(&node.name, definition.keys().iter().filter_map(key).collect())
    }

    /// The path as RFC 7951 writes one, and the message.
    pub fn describe(&self, schema: &Schema) -> String {
        let mut path = String::new();
        let mut outer = "";
        for (Name { namespace, local }, keys) in self.steps.iter().rev() {
            let module = schema.module_name(namespace).filter(|_| **namespace != *outer);
            path.extend(["/", module.unwrap_or(""), module.map_or("", |_| ":"), local, keys]);
            outer = namespace;
        }
        format!("{path}: {}", self.message)
    }
}

pub(crate) fn invalid<T>(message: fmt::Arguments<'_>) -> Result<T, ValidationError> {
    Err(message.to_string().into())
}

impl Schema {
    /// Whether a loaded module describes events whose top element has this name.
    pub fn describes_event(&self, namespace: &str, local: &str) -> bool {
        self.root.children.iter().any(|top| top.name.is(namespace, local))
            || self.module(namespace).is_some_and(|module| module.has_all_events)
    }

    /// Checks an event. Returns it with its values in canonical form, and each list's keys first.
    pub fn conform(&self, event: &Node) -> Result<Node, ValidationError> {
        match self.root.child(&event.name).filter(|top| top.has(Definition::is_notification)) {
            Some(top) => self.instance(top, event, true),
            None => {
                let message = format!(
                    "its module has no notification in {}, or a feature for it is off",
                    event.name
                );
                Err(ValidationError::from(message).within(&event.name, String::new()))
            }
        }
    }

    /// The fast path of [`conform`](Self::conform), which builds no tree. `true` means that the
    /// event is valid and already canonical. `false` decides nothing, and is the answer for any
    /// event with lists or prefixes.
    pub fn is_conformed(&self, event: &[u8]) -> bool {
        let elements = flatten(event).unwrap_or_default();
        let Some((top, inside)) = Element::siblings(&elements).next() else { return false };
        let is_it = |found: &&Definition| found.name.is(&top.namespace, top.local);
        let found = self.root.children.iter().find(is_it);
        found.is_some_and(|found| found.is_notification() && is_canonical(found, top, inside))
    }

    /// Checks one node. `is_outside` is true for the nodes down to and including the notification.
    fn instance(
        &self,
        definition: &Definition,
        node: &Node,
        is_outside: bool,
    ) -> Result<Node, ValidationError> {
        let checked = match (&definition.kind, node.attributes.first()) {
            (_, Some(attribute)) => {
                invalid(format_args!("it takes no attribute {}", quoted(&attribute.name.local)))
            }
            (Kind::Anydata, None) => Ok(node.clone()),
            (Kind::Leaf(of) | Kind::LeafList(of), None) => match node.children.first() {
                Some(inner) => invalid(format_args!("it holds a value, not {}", inner.name)),
                None => of.canonical(&definition.name, node, self).map_err(ValidationError::from),
            },
            _ if !node.value().is_empty() => {
                invalid(format_args!("it holds nodes, not the text {}", quoted(node.value())))
            }
            _ => self.interior(definition, node, is_outside && !definition.is_notification()),
        };
        checked.map_err(|error| error.within_instance(definition, node))
    }

    fn interior(
        &self,
        definition: &Definition,
        node: &Node,
        is_outside: bool,
    ) -> Result<Node, ValidationError> {
        let mut counts = vec![0; definition.children.len()];
        let mut children = Vec::with_capacity(node.children.len());
        for child in &node.children {
            let may_be_here = |(_, inner): &(usize, &Definition)| {
                !is_outside
                    || definition.is_key(&inner.name)
                    || inner.has(Definition::is_notification)
            };
            let Some((rank, inner)) = definition.find(&child.name).filter(may_be_here) else {
                return Err(ValidationError::from(unknown(definition, &child.name))
                    .within(&child.name, String::new()));
            };
            counts[rank] += 1;
            let child = self.instance(inner, child, is_outside)?;
            let is_empty_structure = inner.is_structure() && child.children.is_empty();
            children.extend((!is_empty_structure).then_some((rank, child)));
        }
        check_counts(definition, &counts)?;
        let keys = definition.keys().len();
        if is_outside && children.len() != keys + 1 {
            return invalid(format_args!(
                "it must hold its keys, if it has any, and one notification"
            ));
        }
        let mut seen = BTreeSet::new();
        for (rank, entry) in &children {
            let values = entry.children.iter().take(definition.children[*rank].keys().len());
            // Two modules may have the same prefix.
            let names: Vec<_> = values
                .clone()
                .map(|key| key.text.contains(':').then(|| key.qualified_value()))
                .collect();
            let values: Vec<_> = values.map(|key| key.text.as_str()).collect();
            if !values.is_empty() && !seen.insert((rank, values.clone(), names)) {
                return invalid(format_args!(
                    "two entries of {} have the key {}",
                    entry.name,
                    quoted(&values.join(" "))
                ));
            }
        }
        // RFC 7950 7.8.5.
        if keys > 0 {
            children.sort_by_key(|(rank, _)| keys.min(*rank));
        }
        let children = children.into_iter().map(|(_, child)| Rc::new(child)).collect();
        Ok(Node { children, ..Node::named(definition.name.clone()) })
    }
}

fn is_canonical(definition: &Definition, element: &Element<'_>, inside: &[Element<'_>]) -> bool {
    let mut counts = [0; 64];
    match &definition.kind {
        _ if element.has_attributes => false,
        Kind::Leaf(of) | Kind::LeafList(of) => inside.is_empty() && of.is_canonical(&element.text),
        Kind::List { .. } | Kind::Anydata => false,
        _ if !element.text.is_empty() || (definition.is_structure() && inside.is_empty()) => false,
        Kind::Container | Kind::Notification => {
            let Some(counts) = counts.get_mut(..definition.children.len()) else { return false };
            Element::siblings(inside).all(|(child, inside)| {
                let mut pairs = definition.children.iter().zip(counts.iter_mut());
                let found = pairs.find(|(inner, _)| inner.name.is(&child.namespace, child.local));
                found.is_some_and(|(inner, count)| {
                    *count += 1;
                    is_canonical(inner, child, inside)
                })
            }) && check_counts(definition, counts).is_ok()
        }
    }
}

pub(crate) fn unknown(parent: &Definition, name: &Name) -> String {
    match parent.children.iter().find(|child| child.name.local == name.local) {
        Some(found) if found.name == *name => "events and state do not mix".into(),
        Some(found) => format!("it belongs in the namespace {}", &*found.name.namespace),
        None => {
            let known: Vec<_> = parent.children.iter().map(|child| &*child.name.local).collect();
            format!(
                "it is not known here; expected {}",
                if known.is_empty() { "nothing".into() } else { known.join(", ") }
            )
        }
    }
}

/// Checks mandatory nodes, numbers of entries and choices. `counts` has how often each child of
/// `parent` occurs.
fn check_counts(parent: &Definition, counts: &[u32]) -> Result<(), ValidationError> {
    let present = || {
        parent.children.iter().zip(counts).filter(|(_, count)| **count > 0).map(|(child, _)| child)
    };
    let is_chosen =
        |cases: &[Case]| cases.is_empty() || present().any(|each| each.cases.starts_with(cases));
    for (child, &count) in parent.children.iter().zip(counts) {
        let name = &child.name;
        let is_list = matches!(child.kind, Kind::List { .. } | Kind::LeafList(_));
        match count {
            0 if child.mandatory && is_chosen(&child.cases) => {
                return invalid(format_args!("{name} is missing"));
            }
            2.. if !is_list => return invalid(format_args!("{name} is given twice")),
            1.. if !child.entries.contains(&count) => {
                let (word, bound) = if count < *child.entries.start() {
                    ("least", child.entries.start())
                } else {
                    ("most", child.entries.end())
                };
                return invalid(format_args!("{name} has at {word} {bound} entries, not {count}"));
            }
            _ => {}
        }
        for (depth, case) in child.cases.iter().enumerate() {
            let is_in_choice = |each: &&Definition| {
                each.cases.get(depth).is_some_and(|its| its.choice == case.choice)
            };
            match present().find(is_in_choice) {
                None if case.required && is_chosen(&child.cases[..depth]) => {
                    return invalid(format_args!(
                        "the choice {} needs a case, such as {name}",
                        quoted(&case.choice)
                    ));
                }
                Some(other) if count > 0 && other.excludes(child) => {
                    return invalid(format_args!(
                        "{name} cannot be used together with {}",
                        other.name
                    ));
                }
                _ => {}
            }
        }
    }
    Ok(())
}
