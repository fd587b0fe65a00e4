//! A tree seen through its schema: with its defaults, without its counters, or only its
//! configuration or its state.

use std::rc::Rc;

use super::tree::Node;
use crate::schema::definition::{Definition, Kind, Schema};

impl Definition {
    /// A copy of `node`, an instance of this definition, with the default leaves filled in. Only
    /// modules that are in the schema contribute defaults.
    pub fn with_defaults(&self, node: &Node, schema: &Schema) -> Node {
        let mut children: Vec<_> = (node.children.iter())
            .map(|child| match self.child(&child.name) {
                Some(inner) if inner.config && !inner.children.is_empty() => {
                    inner.with_defaults(child, schema).into()
                }
                _ => child.clone(),
            })
            .collect();
        // An augmenting module's defaults are left out where its mandatory nodes are absent. The
        // receiver of a dynamic subscription, for one, has no address, and so none of the settings
        // that go with one.
        let is_there = |definition: &Definition| {
            node.children.iter().any(|child| child.name == definition.name)
        };
        let lacks_mandatory = |absent: &Definition| {
            self.children.iter().any(|other| {
                other.mandatory && other.name.namespace == absent.name.namespace && !is_there(other)
            }) && absent.name.namespace != self.name.namespace
        };
        for absent in self
            .children
            .iter()
            .filter(|child| child.config && !is_there(child) && !lacks_mandatory(child))
            .filter(|child| !child.presence)
            .filter(|child| schema.module(&child.name.namespace).is_some())
        {
            let blank = Node::named(absent.name.clone());
            let implied = match (&absent.kind, absent.default) {
                (Kind::Container, _) => Some(absent.with_defaults(&blank, schema))
                    .filter(|inner| !inner.children.is_empty()),
                (_, default) => default.map(|value| Node { text: value.into(), ..blank }),
            };
            children.extend(implied.map(Rc::new));
        }
        Node { children, ..node.shallow() }
    }

    /// `node` without the parts that change too often to be sent on change. Untouched subtrees are
    /// shared.
    pub fn without_volatile(&self, node: &Rc<Node>) -> Option<Rc<Node>> {
        if self.volatile {
            return None;
        }
        self.pruned(node, |inner, child| inner.without_volatile(child))
    }

    /// `node` with each child replaced by what `keep` returns for it. The result is the same `Rc`
    /// if that changes nothing, and `None` if that empties the node or takes a key.
    pub fn pruned<'a>(
        &'a self,
        node: &'a Rc<Node>,
        mut keep: impl FnMut(&'a Self, &'a Rc<Node>) -> Option<Rc<Node>>,
    ) -> Option<Rc<Node>> {
        if self.children.is_empty() {
            return Some(node.clone());
        }
        let mut children = Vec::with_capacity(node.children.len());
        for child in &node.children {
            match self.child(&child.name).and_then(|inner| keep(inner, child)) {
                Some(kept) => children.push(kept),
                // An entry cannot be shown without its key.
                None if self.is_key(&child.name) => return None,
                None => {}
            }
        }
        let is_whole = children.len() == node.children.len()
            && children.iter().zip(&node.children).all(|(kept, child)| Rc::ptr_eq(kept, child));
        match children.is_empty() && !self.presence {
            true => None,
            false if is_whole => Some(node.clone()),
            false => Some(Rc::new(Node { children, ..node.shallow() })),
        }
    }

    /// The configuration among `children` if `config` is set, and otherwise the state. Their
    /// ancestors and keys are kept.
    pub fn only(&self, config: bool, children: &[Rc<Node>]) -> Vec<Rc<Node>> {
        let mut kept = Vec::new();
        for child in children {
            let Some(inner) = self.child(&child.name) else { continue };
            if inner.config && !inner.children.is_empty() && !child.children.is_empty() {
                let children = inner.only(config, &child.children);
                if children.len() > if config { 0 } else { inner.keys().len() } {
                    kept.push(Rc::new(Node { children, ..child.shallow() }));
                }
            } else if inner.config == config || self.is_key(&child.name) {
                kept.push(child.clone());
            }
        }
        kept
    }
}
