//! Cutting a tree off at a depth, for RESTCONF's `depth` and RFC 8526's `max-depth`.

use std::rc::Rc;

use crate::{Definition, Node};

/// `node` down to `depth` levels, counting itself. A list entry always keeps its keys.
pub fn limit_depth(node: &Rc<Node>, definition: Option<&Definition>, depth: usize) -> Rc<Node> {
    if depth == usize::MAX || node.children.is_empty() {
        return node.clone();
    }
    Rc::new(Node {
        children: limit_children(node, definition, depth.saturating_sub(1)),
        ..node.shallow()
    })
}

pub(super) fn limit_children(
    parent: &Node,
    definition: Option<&Definition>,
    depth: usize,
) -> Vec<Rc<Node>> {
    let is_kept =
        |child: &&Rc<Node>| depth > 0 || definition.is_some_and(|list| list.is_key(&child.name));
    let limited =
        |child: &Rc<Node>| limit_depth(child, definition.and_then(|d| d.child(&child.name)), depth);
    parent.children.iter().filter(is_kept).map(limited).collect()
}
