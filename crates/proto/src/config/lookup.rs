//! Finding the entries of top-level containers in a configuration tree.

use std::rc::Rc;

use homeward_yang::schema::module::SN;
use homeward_yang::{Definition, Node};

pub(super) fn entries_of<'a>(root: &'a Node, top: &Definition) -> &'a [Rc<Node>] {
    root.child(&top.name.namespace, &top.name.local).map_or(&[], |container| &container.children)
}

pub(super) fn subscriptions_of(root: &Node) -> impl Iterator<Item = &Node> {
    root.all(SN, "subscriptions").flat_map(|all| all.all(SN, "subscription"))
}

/// A list entry's key; or the name of a node that stands beside the entries.
pub(super) fn key_of(entry: &Node) -> &str {
    match entry.children.first() {
        Some(key) if key.children.is_empty() => &key.text,
        _ => &entry.name.local,
    }
}
