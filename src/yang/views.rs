//! A tree seen through its schema: with its defaults, or only its configuration or its state.

use std::rc::Rc;

use super::schema::{Definition, Kind, Schema};
use super::tree::Node;

impl Definition {
    /// `node`, an instance of this, with the leaves that it leaves to their defaults, of the
    /// modules that the library has.
    pub fn with_defaults(&self, node: &Node, schema: &Schema) -> Node {
        let mut children: Vec<_> = (node.children.iter())
            .map(|child| match self.child(&child.name) {
                Some(inner) if inner.config && !inner.children.is_empty() => {
                    inner.with_defaults(child, schema).into()
                }
                _ => child.clone(),
            })
            .collect();
        // The subscriber of a dynamic subscription has no address, and none of what goes with one.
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

    /// Those of `children` that are configuration, or that are state; with the way to them.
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
