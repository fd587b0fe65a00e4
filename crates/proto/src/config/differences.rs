//! What really differs between two configurations, whatever the edit said (RFC 8341 3.2.5).

use std::rc::Rc;

use homeward_yang::{Definition, Kind, Node, Path};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Alteration {
    Create,
    /// A new value, or a new place in a list that its users order.
    Update,
    Delete,
}

/// The way from the top down to a node.
pub type Trail<'a> = Vec<(&'a Definition, &'a Node)>;

/// The topmost node of a change. Containers are only structure, so it is never one of those.
pub struct Difference<'a> {
    pub alteration: Alteration,
    pub trail: Trail<'a>,
}

impl Difference<'_> {
    pub fn path(&self) -> Path {
        self.trail
            .iter()
            .fold(Path::default(), |path, (definition, node)| path.instance(definition, node))
    }
}

/// Leaves out what went only because another case of its choice came.
pub fn differences<'a>(root: &'a Definition, old: &'a Node, new: &'a Node) -> Vec<Difference<'a>> {
    let mut walk = Walk { trail: Vec::new(), found: Vec::new() };
    walk.children(root, &old.children, &new.children);
    walk.found
}

type Siblings<'a> = &'a [Rc<Node>];

/// Both lists without the entries that they share at either end, so that a small edit of a large
/// configuration is compared in a few steps.
pub(super) fn differing<'a>(old: Siblings<'a>, new: Siblings<'a>) -> (Siblings<'a>, Siblings<'a>) {
    let shared = |(a, b): &(&Rc<Node>, &Rc<Node>)| Rc::ptr_eq(a, b);
    let front = old.iter().zip(new).take_while(shared).count();
    let old = &old[front..];
    let new = &new[front..];
    let back = old.iter().rev().zip(new.iter().rev()).take_while(shared).count();
    (&old[..old.len() - back], &new[..new.len() - back])
}

struct Walk<'a> {
    trail: Trail<'a>,
    found: Vec<Difference<'a>>,
}

impl<'a> Walk<'a> {
    fn children(&mut self, parent: &'a Definition, old: Siblings<'a>, new: Siblings<'a>) {
        let (old, new) = differing(old, new);
        for gone in old.iter().filter(|node| parent.locate(new, node).is_err()) {
            let Some(definition) = parent.child(&gone.name) else { continue };
            let displaces =
                |node: &Rc<Node>| parent.child(&node.name).is_some_and(|d| d.excludes(definition));
            if definition.cases.is_empty() || !new.iter().any(displaces) {
                self.compare(definition, Some(gone), None, false);
            }
        }
        let before: Vec<_> = new.iter().map(|node| parent.locate(old, node).ok()).collect();
        let mut in_order: Vec<_> = before.iter().flatten().collect();
        in_order.sort();
        let mut in_order = in_order.into_iter();
        for (node, before) in new.iter().zip(&before) {
            let moved = before.is_some() && in_order.next() != before.as_ref();
            if let Some(definition) = parent.child(&node.name) {
                self.compare(definition, before.map(|at| &*old[at]), Some(node), moved);
            }
        }
    }

    fn compare(
        &mut self,
        definition: &'a Definition,
        old: Option<&'a Node>,
        new: Option<&'a Node>,
        moved: bool,
    ) {
        let Some(node) = new.or(old) else { return };
        self.trail.push((definition, node));
        let inside = |node: Option<&'a Node>| node.map_or(&[][..], |node| &node.children);
        match (&definition.kind, old, new) {
            (Kind::Container, None, _) if definition.presence => self.note(Alteration::Create),
            (Kind::Container, _, None) if definition.presence => self.note(Alteration::Delete),
            (Kind::Container, ..) | (Kind::List { .. }, Some(_), Some(_)) => {
                if moved {
                    self.note(Alteration::Update);
                }
                self.children(definition, inside(old), inside(new));
            }
            (_, None, _) => self.note(Alteration::Create),
            (_, _, None) => self.note(Alteration::Delete),
            _ if old != new => self.note(Alteration::Update),
            _ => {}
        }
        self.trail.pop();
    }

    fn note(&mut self, alteration: Alteration) {
        self.found.push(Difference { alteration, trail: self.trail.clone() });
    }
}
