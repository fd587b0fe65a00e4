//! The running and candidate datastores, and the steps that take a change through the sections.

use std::any::Any;
use std::rc::Rc;

use homeward_yang::filter::Filter;
use homeward_yang::schema::module::NETCONF;
use homeward_yang::{Error, Name, Node, Schema, TreeLimits};

use super::change::{Change, Views};
use super::constraints;
use super::edit::{Editor, Operation};
use super::environment::{DeviceCapabilities, Environment, OptionalFilter};
use super::section::Live;
use super::sections::SECTIONS;
use crate::access::Rights;
use crate::limits::Limits;
use crate::model::SubscriptionParams;
use crate::publisher::Publisher;

/// The datastores that can be edited.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    Running,
    Candidate,
}

impl Target {
    pub const ALL: [Self; 2] = [Self::Running, Self::Candidate];

    pub fn name(self) -> &'static str {
        match self {
            Self::Running => "running",
            Self::Candidate => "candidate",
        }
    }
}

/// The configuration in memory. It owns the running and candidate trees, and the typed views that
/// the sections have parsed from running.
///
/// To change running, call `edited`, `validate` and `prepare_sections`, store `Change::entries`,
/// and then call `commit` and `apply`. At start-up, call `restore`, `commit` and `apply`.
pub struct Datastore {
    environment: Environment,
    running: Rc<Node>,
    views: Views,
    /// `None` while it has no changes of its own, and so follows running.
    candidate: Option<Rc<Node>>,
}

impl Datastore {
    pub fn new(schema: Rc<Schema>, limits: Limits) -> Self {
        Self {
            environment: Environment::new(schema, limits),
            running: Node::new(NETCONF, "data").into(),
            views: Views::default(),
            candidate: None,
        }
    }

    pub fn with(mut self, device_capabilities: DeviceCapabilities) -> Self {
        self.environment.device_capabilities = device_capabilities;
        self
    }

    /// What a section has parsed from running. `None` if its container has never been configured.
    pub fn view<T: Any>(&self) -> Option<Rc<T>> {
        self.views.get()
    }

    pub fn running(&self) -> &Rc<Node> {
        &self.running
    }

    pub fn tree(&self, target: Target) -> &Rc<Node> {
        self.candidate.as_ref().filter(|_| target == Target::Candidate).unwrap_or(&self.running)
    }

    pub fn has_uncommitted_changes(&self) -> bool {
        self.candidate.is_some()
    }

    /// `None` discards the candidate's changes.
    pub fn set_candidate(&mut self, tree: Option<Rc<Node>>) {
        self.candidate = tree.filter(|tree| *tree != self.running);
    }

    /// The filter that `params` name in running. Returns `None` if there is no such entry, or if
    /// `rights` do not allow reading it.
    pub fn named_filter(
        &self,
        params: &SubscriptionParams,
        rights: &Rights,
    ) -> Option<OptionalFilter> {
        self.environment.named_filter(&self.running, params, rights)
    }

    /// Compiles the filter in a request's element `name`. The error is a hint for the subscriber.
    pub fn requested_filter(&self, name: &Name, given: &Node) -> Result<Rc<Filter>, String> {
        self.environment.requested_filter(name, given)
    }

    /// What the children of `config` would make of `target`. Values, filters and sizes are checked
    /// here, and the constraints between nodes by `validate` (RFC 7950 8.3).
    pub fn edited(
        &self,
        target: Target,
        config: &Node,
        default: Operation,
    ) -> Result<Rc<Node>, Error> {
        self.edited_from(self.tree(target), target, config, default)
    }

    /// Like `edited`, but starts from `before` instead of from what `target` holds.
    pub fn edited_from(
        &self,
        before: &Node,
        target: Target,
        config: &Node,
        default: Operation,
    ) -> Result<Rc<Node>, Error> {
        let Environment { schema, limits, .. } = &self.environment;
        let mut tree = Node::clone(before);
        Editor::new(schema, limits.value_bytes).apply(&mut tree, config, default)?;
        constraints::check_entry_counts(before, &tree, limits)?;
        for section in SECTIONS {
            section.check_size(before, &tree)?;
        }
        constraints::check_receiver_counts(before, &tree, limits)?;
        if target == Target::Candidate {
            self.environment.check_new_filters(before, &tree)?;
        }
        Ok(tree.into())
    }

    /// Works out what the children of `config` would do to the running configuration.
    pub fn plan_edit(&self, config: &Node, default: Operation) -> Result<Change, Error> {
        self.validate(self.edited(Target::Running, config, default)?)
    }

    /// Works out the configuration that stored entries make. Limits that have been lowered
    /// since do not apply to them.
    pub fn restore<'a>(&self, entries: impl Iterator<Item = &'a [u8]>) -> anyhow::Result<Change> {
        let mut tree = Node::clone(&self.running);
        let editor = Editor::new(&self.environment.schema, usize::MAX);
        let misfit =
            |error| anyhow::anyhow!("the stored configuration does not fit this version: {error}");
        for entry in entries {
            let config =
                Node::new(NETCONF, "config").with(homeward_yang::parse(entry, TreeLimits::WIDEST)?);
            editor.apply(&mut tree, &config, Operation::Merge).map_err(misfit)?;
        }
        self.validate_sections(tree.into(), true).map_err(misfit)
    }

    /// Validates what `tree` has that running has not, and lists the differences.
    pub fn validate(&self, tree: Rc<Node>) -> Result<Change, Error> {
        self.validate_sections(tree, false)
    }

    fn validate_sections(&self, tree: Rc<Node>, is_restored: bool) -> Result<Change, Error> {
        let mut change = Change::new(self.running.clone(), tree, self.views.clone(), is_restored);
        // Filters come before subscriptions in the schema, so a bad one is named where it stands.
        for top in self.environment.schema.root.children.iter().filter(|top| top.config) {
            match SECTIONS.iter().find(|section| section.owns(&top.name)) {
                Some(section) => section.validate(top, &mut change, &self.environment)?,
                // A container with no section has no effect, but it must survive a restart.
                None => _ = change.store_whole(top)?,
            }
        }
        for section in SECTIONS {
            section.validate_references(&mut change, &self.environment)?;
        }
        Ok(change)
    }

    /// Gives each section its last chance to refuse a valid change, before it is stored.
    pub fn prepare_sections(&self, change: &Change, publisher: &Publisher) -> Result<(), Error> {
        for section in SECTIONS {
            section.prepare(change, publisher)?;
        }
        Ok(())
    }

    /// Makes the change the running configuration. A candidate that is locked does not follow
    /// (RFC 6241 7.5).
    pub fn commit(&mut self, change: &Change, candidate_is_locked: bool) {
        let before = std::mem::replace(&mut self.running, change.tree.clone());
        self.views = change.views.clone();
        if candidate_is_locked {
            self.candidate.get_or_insert(before);
        }
        self.candidate.take_if(|candidate| *candidate == self.running);
    }

    /// Has each section put a committed change into effect.
    pub fn apply(&self, mut change: Change, live: &mut Live<'_>) {
        for section in SECTIONS {
            section.apply(&mut change, &self.environment, live);
        }
    }
}
