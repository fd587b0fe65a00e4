//! What a tree may hold: the definitions of data nodes.

use super::tree::{Name, Node};
use super::value::Type;

#[derive(Debug)]
pub(crate) struct Schema {
    /// A container without a name, whose children are the top-level nodes.
    pub root: Definition,
}

#[derive(Debug)]
pub(crate) struct Definition {
    pub name: Name,
    pub kind: Kind,
    pub config: bool,
    /// For a list: `min-elements 1`.
    pub mandatory: bool,
    pub case: Option<Case>,
    /// A list's keys come first.
    pub children: Vec<Definition>,
}

#[derive(Debug)]
pub(crate) enum Kind {
    /// A container without `presence`.
    Container,
    List {
        keys: usize,
    },
    Leaf(Type),
    /// A node of the module that needs a feature which the agent lacks.
    Disabled {
        feature: &'static str,
    },
}

/// The branch of a choice that a node is in.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Case {
    pub choice: &'static str,
    pub name: &'static str,
}

impl Definition {
    /// A child's definition, and its rank among its siblings.
    pub fn find(&self, name: &Name) -> Option<(usize, &Self)> {
        self.children.iter().enumerate().find(|(_, child)| child.name == *name)
    }

    pub fn child(&self, name: &Name) -> Option<&Self> {
        self.find(name).map(|(_, child)| child)
    }

    pub fn keys(&self) -> &[Self] {
        match self.kind {
            Kind::List { keys } => &self.children[..keys],
            _ => &[],
        }
    }

    /// Whether the two nodes are in different branches of one choice.
    pub fn excludes(&self, other: &Self) -> bool {
        matches!((self.case, other.case), (Some(a), Some(b)) if a.choice == b.choice && a != b)
    }

    /// Orders the entries of this list, whose keys are canonical and come first.
    pub fn order(&self, a: &Node, b: &Node) -> std::cmp::Ordering {
        let pairs = self.keys().iter().zip(a.children.iter().zip(&b.children));
        let mut orders = pairs.map(|(key, (a, b))| match key.kind {
            Kind::Leaf(Type::Unsigned { .. }) => {
                (a.text.len(), &a.text).cmp(&(b.text.len(), &b.text))
            }
            _ => a.text.cmp(&b.text),
        });
        orders.find(|order| order.is_ne()).unwrap_or(std::cmp::Ordering::Equal)
    }

    /// Where `node`, an instance of one of our children, is or belongs among `siblings`. Stored
    /// siblings are in the schema's order, and list entries in the order of their keys.
    pub fn locate(&self, siblings: &[std::rc::Rc<Node>], node: &Node) -> Result<usize, usize> {
        let Some((rank, definition)) = self.find(&node.name) else { return Err(siblings.len()) };
        siblings.binary_search_by(|sibling| {
            let sibling_rank = self.find(&sibling.name).map_or(usize::MAX, |(rank, _)| rank);
            sibling_rank.cmp(&rank).then_with(|| definition.order(sibling, node))
        })
    }
}
