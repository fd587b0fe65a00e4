//! A validated configuration, and the keys and bytes under which its parts are stored.

use std::any::Any;
use std::collections::BTreeSet;
use std::rc::Rc;

use homeward_yang::schema::module::{self, YP};
use homeward_yang::{Definition, Error, Name, Node, Path};

use super::constraints::check_mandatory;
use super::differences::differing;
use super::lookup::{entries_of, key_of};
use crate::model::{Subscription, SubscriptionId};

/// The values that sections have parsed from a configuration, at most one of each type.
#[derive(Clone, Default)]
pub(super) struct Views(Vec<Rc<dyn Any>>);

impl Views {
    pub fn get<T: Any>(&self) -> Option<Rc<T>> {
        self.0.iter().find_map(|view| view.clone().downcast().ok())
    }

    pub fn set<T: Any>(&mut self, view: T) {
        self.0.retain(|other| !(**other).is::<T>());
        self.0.push(Rc::new(view));
    }
}

/// A validated configuration, and how it differs from the running one.
///
/// The sections fill it in as they validate. It has no effect until it is committed and applied,
/// so dropping it aborts the edit.
pub struct Change {
    /// The running configuration that it was validated against.
    pub(super) before: Rc<Node>,
    pub(super) tree: Rc<Node>,
    /// It comes from the store, so settings or limits that have changed since are no reason to
    /// refuse it.
    pub(super) is_restored: bool,
    /// The parts that changed, as XML under a key of their own; `None` if gone.
    pub entries: Vec<(String, Option<String>)>,
    /// The subscriptions that are new or changed, or whose named filter or receiver instance is.
    pub configured: Vec<Subscription>,
    pub deleted: Vec<SubscriptionId>,
    /// The names of the filters that were added, changed or removed.
    pub(super) filters: BTreeSet<String>,
    /// These become the datastore's views when the change is committed.
    pub(super) views: Views,
    /// The containers that `store_whole` has found changed.
    replaced: Vec<Name>,
}

impl Change {
    pub(super) fn new(before: Rc<Node>, tree: Rc<Node>, views: Views, is_restored: bool) -> Self {
        Self {
            before,
            tree,
            is_restored,
            entries: Vec::new(),
            configured: Vec::new(),
            deleted: Vec::new(),
            filters: BTreeSet::new(),
            views,
            replaced: Vec::new(),
        }
    }

    /// If the container `top` has changed, checks its mandatory nodes and stores it in one piece.
    /// Returns whether it has changed.
    pub(super) fn store_whole(&mut self, top: &Definition) -> Result<bool, Error> {
        if entries_of(&self.before, top) == entries_of(&self.tree, top) {
            return Ok(false);
        }
        let container = self.tree.child(&top.name.namespace, &top.name.local);
        check_mandatory(top, container, &Path::default().child(&top.name))?;
        self.entries.push((entry_key(top, None), container.map(Node::to_xml)));
        self.replaced.push(top.name.clone());
        Ok(true)
    }

    /// Whether a container that is stored in one piece has changed.
    pub(super) fn replaces(&self, namespace: &str, local: &str) -> bool {
        self.replaced.iter().any(|name| name.is(namespace, local))
    }

    /// Stores each child of the container `top` under a key of its own, so that a small edit of a
    /// long list is a small write. `validate` sees each one that has changed, the removed ones
    /// first.
    pub(super) fn store_by_entry(
        &mut self,
        top: &Definition,
        validate: &dyn Fn(&mut Self, Entry<'_>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let before = self.before.clone();
        let tree = self.tree.clone();
        let (old, new) = differing(entries_of(&before, top), entries_of(&tree, top));
        for node in old.iter().filter(|node| top.locate(new, node).is_err()) {
            validate(self, Entry::Removed(node))?;
            self.entries.push((entry_key(top, Some(node)), None));
        }
        for node in
            new.iter().filter(|node| !top.locate(old, node).is_ok_and(|at| old[at] == **node))
        {
            let Some(definition) = top.child(&node.name) else { continue };
            let path = &Path::default().child(&top.name).instance(definition, node);
            validate(self, Entry::Written { definition, node, path })?;
            let wrapped = Node { children: vec![node.clone()], ..Node::named(top.name.clone()) };
            self.entries.push((entry_key(top, Some(node)), Some(wrapped.to_xml())));
        }
        Ok(())
    }
}

/// A child of a top-level container that an edit has touched.
pub(super) enum Entry<'a> {
    Removed(&'a Node),
    /// It is new or changed.
    Written {
        definition: &'a Definition,
        node: &'a Node,
        path: &'a Path,
    },
}

/// Part of the stored format: `module:container/key`. A selection filter may have a stream
/// filter's name, so it goes under its own module's.
fn entry_key(top: &Definition, entry: Option<&Rc<Node>>) -> String {
    let is_selection = entry.is_some_and(|entry| *entry.name.namespace == *YP);
    let module = module::by_namespace(if is_selection { YP } else { &top.name.namespace });
    let module = module.map_or("", |it| it.name);
    let key = entry.map_or("", |entry| key_of(entry));
    format!("{module}:{}/{key}", &*top.name.local)
}
