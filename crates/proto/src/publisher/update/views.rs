//! What each subscription sees of a snapshot. Those with equal filters and users share the work.

use std::collections::BTreeMap;
use std::rc::Rc;

use homeward_yang::data::patch::{self, Edit};
use homeward_yang::filter::{Exhausted, Filter};
use homeward_yang::{Node, Schema};

use super::content::View;
use crate::access::{Rights, User};
use crate::limits::Limits;
use crate::model::{Push, SubscriptionParams};

/// A datastore is many records' worth of nodes, so its filter has this many times their steps.
const STEPS_FACTOR: u32 = 8;

/// The datastores at one moment, each as its top-level nodes.
pub struct Snapshot {
    pub running: Vec<Rc<Node>>,
    /// It may leave out what no filter needs.
    pub operational: Vec<Rc<Node>>,
    /// The ranks of the operational top-level nodes that are known to lack something.
    pub partial: Vec<usize>,
}

/// The user that a view is for. `None` for the journal, whose updates meet the access rules only
/// when they are sent.
pub(crate) type Viewer<'a> = Option<(&'a User, &'a Rights)>;

type Key = (bool, Option<*const Filter>, Option<(String, bool)>);
type Difference = ([Rc<Node>; 2], Rc<[Edit]>);

/// The views of one snapshot, each made once. It lasts for one round, so its subscriptions are all
/// periodic or all on change.
pub(crate) struct Views<'a> {
    pub schema: &'a Schema,
    pub limits: &'a Limits,
    snapshot: &'a Snapshot,
    made: BTreeMap<Key, Result<Rc<View>, Exhausted>>,
    /// Each top-level node without its volatile leaves, which on-change subscriptions ignore.
    steady: BTreeMap<*const Node, Option<Rc<Node>>>,
    /// Each entry holds its two trees, so that no other tree can take their addresses.
    differences: BTreeMap<[*const Node; 2], Difference>,
}

impl<'a> Views<'a> {
    pub fn new(snapshot: &'a Snapshot, schema: &'a Schema, limits: &'a Limits) -> Self {
        Self {
            schema,
            limits,
            snapshot,
            made: BTreeMap::new(),
            steady: BTreeMap::new(),
            differences: BTreeMap::new(),
        }
    }

    /// How many different views have been made.
    pub fn count(&self) -> usize {
        self.made.len()
    }

    /// The top-level nodes that the subscription's view depends on.
    pub fn inputs(&self, params: &SubscriptionParams, push: &Push) -> Vec<Rc<Node>> {
        let all =
            if push.is_operational { &self.snapshot.operational } else { &self.snapshot.running };
        let is_needed = |top: &&Rc<Node>| {
            self.schema.root.find(&top.name).is_some_and(|(rank, _)| needs_top(params, rank))
        };
        all.iter().filter(is_needed).cloned().collect()
    }

    /// Whether the subscription's view may lack something.
    pub fn is_partial(&self, params: &SubscriptionParams, push: &Push) -> bool {
        push.is_operational && self.snapshot.partial.iter().any(|rank| needs_top(params, *rank))
    }

    /// The subscription's view. Access rules come first, so that a filter learns nothing that its
    /// user may not read.
    pub fn of(
        &mut self,
        params: &SubscriptionParams,
        push: &Push,
        viewer: Viewer<'_>,
    ) -> Result<Rc<View>, Exhausted> {
        let user = viewer.map(|(user, _)| (user.name.clone(), user.recovery));
        let key = (push.is_operational, params.filter.as_ref().map(Rc::as_ptr), user);
        if let Some(view) = self.made.get(&key) {
            return view.clone();
        }
        let mut children = self.inputs(params, push);
        if push.is_on_change() {
            children = children.iter().filter_map(|top| self.steady(top)).collect();
        }
        let mut root = Node { children, ..Node::new("", "") };
        if let Some((_, rights)) = viewer {
            root = rights.readable(&root);
        }
        let selected = match &params.filter {
            Some(filter) => filter.select(&root, &mut (STEPS_FACTOR * self.limits.filter_steps)),
            None => Ok(root.children),
        };
        self.made.entry(key).or_insert(selected.map(|tops| View::new(tops).into())).clone()
    }

    pub fn between(&mut self, old: &Rc<Node>, new: &Rc<Node>) -> Rc<[Edit]> {
        let compare = || ([old.clone(), new.clone()], patch::between(old, new, self.schema).into());
        self.differences.entry([old, new].map(Rc::as_ptr)).or_insert_with(compare).1.clone()
    }

    fn steady(&mut self, top: &Rc<Node>) -> Option<Rc<Node>> {
        let prune = || self.schema.root.child(&top.name)?.without_volatile(top);
        self.steady.entry(Rc::as_ptr(top)).or_insert_with(prune).clone()
    }
}

/// Whether the subscription may look at the top-level node of this rank.
pub(crate) fn needs_top(params: &SubscriptionParams, rank: usize) -> bool {
    params.filter.as_ref().is_none_or(|filter| filter.reach().needs(rank))
}
