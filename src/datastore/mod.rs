//! The running configuration: edits, validation, and the typed view of it. No I/O.
//!
//! An edit never touches the running tree. It makes a [`Change`], which the caller stores and
//! only then commits.

mod constraints;
mod edit;
pub(crate) mod model;

#[cfg(test)]
mod tests;

use std::rc::Rc;

use crate::base::limits::Limits;
use crate::base::text::quoted;
use crate::yang::module::{self, NETCONF, SN};
use crate::yang::{self, Definition, Error, ErrorTag, Node, Path, Schema, TreeLimits};
pub(crate) use edit::Operation;
use model::{Subscription, SubscriptionId};

pub(crate) struct Datastore {
    schema: Schema,
    limits: Limits,
    running: Rc<Node>,
}

/// A validated configuration, and how it differs from the running one.
pub(crate) struct Change {
    tree: Rc<Node>,
    /// The top-level list entries that changed, as XML under a key of their own; `None` if gone.
    pub entries: Vec<(String, Option<String>)>,
    pub configured: Vec<Subscription>,
    pub deleted: Vec<SubscriptionId>,
}

impl Datastore {
    pub fn new(limits: Limits) -> Self {
        Self { schema: Schema::builtin(), limits, running: Rc::new(Node::new(NETCONF, "data")) }
    }

    pub fn schema(&self) -> &Schema {
        &self.schema
    }

    pub fn running(&self) -> &Rc<Node> {
        &self.running
    }

    /// Works out what the children of `config` would do to the running configuration.
    pub fn prepare(&self, config: &Node, default: Operation) -> Result<Change, Error> {
        let mut tree = Node::clone(&self.running);
        edit::apply(&self.schema.root, &mut tree, config, default, self.limits.value_bytes)?;
        let change = self.compare(tree)?;
        constraints::check_limits(&self.running, &change, &self.limits)?;
        Ok(change)
    }

    /// Works out the configuration that stored entries make. Limits that have been lowered
    /// since do not apply to them.
    pub fn restore<'a>(&self, entries: impl Iterator<Item = &'a [u8]>) -> anyhow::Result<Change> {
        let mut tree = Node::clone(&self.running);
        let unfit =
            |error| anyhow::anyhow!("the stored configuration does not fit this version: {error}");
        for entry in entries {
            let config = Node::new(NETCONF, "config").with(yang::parse(entry, TreeLimits::WIDEST)?);
            edit::apply(&self.schema.root, &mut tree, &config, Operation::Merge, usize::MAX)
                .map_err(unfit)?;
        }
        self.compare(tree).map_err(unfit)
    }

    pub fn commit(&mut self, change: &Change) {
        self.running = change.tree.clone();
    }

    /// Validates what is new in `tree`, and lists the differences.
    fn compare(&self, tree: Node) -> Result<Change, Error> {
        let tree = Rc::new(tree);
        let mut change = Change {
            tree: tree.clone(),
            entries: Vec::new(),
            configured: Vec::new(),
            deleted: Vec::new(),
        };
        for top in self.schema.root.children.iter().filter(|top| top.config) {
            let (old, new) = differing(entries_of(&self.running, top), entries_of(&tree, top));
            for entry in old.iter().filter(|entry| top.locate(new, entry).is_err()) {
                change.entries.push((entry_key(top, entry), None));
                if entry.name.is(SN, "subscription") {
                    change.deleted.push(SubscriptionId::of(entry));
                }
            }
            for entry in new.iter().filter(|e| !top.locate(old, e).is_ok_and(|at| old[at] == **e)) {
                let Some(list) = top.child(&entry.name) else { continue };
                let path = Path::default().child(&top.name).instance(list, entry);
                constraints::check_mandatory(list, Some(entry), &path)?;
                if entry.name.is(SN, "subscription") {
                    change.configured.push(Subscription::read(entry, &path)?);
                }
                let wrapped =
                    Node { children: vec![entry.clone()], ..Node::named(top.name.clone()) };
                change.entries.push((entry_key(top, entry), Some(wrapped.to_xml())));
            }
        }
        self.check_filter_names(&change)?;
        Ok(change)
    }

    /// RFC 7950 15.5, for `stream-filter-name`.
    fn check_filter_names(&self, change: &Change) -> Result<(), Error> {
        let filters = change.tree.child(SN, "filters");
        let names: std::collections::BTreeSet<_> = (filters.iter())
            .flat_map(|filters| &filters.children)
            .filter_map(|filter| filter.value_of(SN, "name"))
            .collect();
        let dangling = |id: SubscriptionId, name: &str| {
            let path = id.path().child(&yang::Name::new(SN, "stream-filter-name"));
            let message = format!(
                "subscription {id} uses the filter {}, which is not in /filters",
                quoted(name)
            );
            Err(Error::data(ErrorTag::DataMissing, &path, message).app_tag("instance-required"))
        };
        for terms in change.configured.iter().map(|subscription| &subscription.terms) {
            if let Some(name) = terms.filter_name.as_deref().filter(|name| !names.contains(name)) {
                return dangling(terms.id, name);
            }
        }
        if filters == self.running.child(SN, "filters") {
            return Ok(());
        }
        for entry in change.tree.all(SN, "subscriptions").flat_map(|all| &all.children) {
            if let Some(name) =
                entry.value_of(SN, "stream-filter-name").filter(|n| !names.contains(n))
            {
                return dangling(SubscriptionId::of(entry), name);
            }
        }
        Ok(())
    }
}

type Entries<'a> = &'a [Rc<Node>];

fn entries_of<'a>(root: &'a Node, top: &Definition) -> Entries<'a> {
    root.child(&top.name.namespace, &top.name.local).map_or(&[], |container| &container.children)
}

/// Both lists without the entries that they share at either end, so that a small edit of a large
/// configuration is compared in a few steps.
fn differing<'a>(old: Entries<'a>, new: Entries<'a>) -> (Entries<'a>, Entries<'a>) {
    let shared = |(a, b): &(&Rc<Node>, &Rc<Node>)| Rc::ptr_eq(a, b);
    let front = old.iter().zip(new).take_while(shared).count();
    let (old, new) = (&old[front..], &new[front..]);
    let back = old.iter().rev().zip(new.iter().rev()).take_while(shared).count();
    (&old[..old.len() - back], &new[..new.len() - back])
}

/// Part of the stored format: `module:container/key`.
fn entry_key(top: &Definition, entry: &Node) -> String {
    let module = module::by_namespace(&top.name.namespace).map_or("", |module| module.name);
    let key = entry.children.first().map_or("", |key| &key.text);
    format!("{module}:{}/{key}", &*top.name.local)
}
