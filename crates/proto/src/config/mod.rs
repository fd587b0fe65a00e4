//! The configuration: edits, validation, and the typed view of it. No I/O.
//!
//! An edit never touches the running tree. It makes a [`Change`], which the caller stores and
//! only then commits.

mod constraints;
mod differences;
mod edit;
mod entries;
mod filters;
mod headers;
mod instances;
mod placement;
mod refusals;

#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::rc::Rc;

use homeward_yang::filter::Compiler;
use homeward_yang::schema::module::{self, ENVELOPE, NACM, NETCONF, NM, SN, SNR, YP};
use homeward_yang::{Definition, Error, ErrorTag, Node, Path, Schema, TreeLimits};

use crate::limits::Limits;
use crate::model::{Subscription, SubscriptionId, Transport};
use differences::differing;
pub use differences::{Alteration, Difference, Trail, differences};
use edit::Editor;
pub use edit::Operation;
pub use filters::FilterKind;
pub use headers::Signing;
pub use refusals::unknown;

pub const NO_UDP_NOTIF: &str =
    "UDP-notif is off on this device; its settings need udp-notif.enabled = true";

pub struct Datastore {
    schema: Rc<Schema>,
    limits: Limits,
    device_capabilities: DeviceCapabilities,
    filters: Compiler,
    running: Rc<Node>,
    signing: Rc<Signing>,
    /// `None` while it has no changes of its own, and so follows running.
    candidate: Option<Rc<Node>>,
}

/// What the device's settings make possible. Configuration that needs more is refused.
#[derive(Clone, Copy, Default)]
pub struct DeviceCapabilities {
    pub udp_notif: bool,
    pub signing_key: bool,
}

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

/// A validated configuration, and how it differs from the running one.
pub struct Change {
    tree: Rc<Node>,
    /// The parts that changed, as XML under a key of their own; `None` if gone.
    pub entries: Vec<(String, Option<String>)>,
    /// The subscriptions that are new or changed, or whose named filter or receiver instance is.
    pub configured: Vec<Subscription>,
    pub deleted: Vec<SubscriptionId>,
    /// The names of the filters that came, changed or went.
    pub filters: BTreeSet<String>,
    pub access_rules_changed: bool,
    signing: Rc<Signing>,
    /// It comes from the store, so a filter that no longer compiles is no reason to refuse it.
    is_stored: bool,
}

impl Datastore {
    pub fn new(schema: Rc<Schema>, limits: Limits) -> Self {
        let filters = Compiler::new(schema.clone());
        let running = Node::new(NETCONF, "data").into();
        let (device_capabilities, signing) = Default::default();
        Self { schema, limits, device_capabilities, filters, running, signing, candidate: None }
    }

    pub fn with(self, device_capabilities: DeviceCapabilities) -> Self {
        Self { device_capabilities, ..self }
    }

    pub fn signing(&self) -> &Rc<Signing> {
        &self.signing
    }

    /// Whether running has `enable-notification-envelope`.
    pub fn has_envelope(&self) -> bool {
        let all = self.running.child(SN, "subscriptions");
        all.and_then(|all| all.value_of(ENVELOPE, "enable-notification-envelope")) == Some("true")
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

    /// What the children of `config` would make of `target`. Values, filters and sizes are checked here,
    /// and the constraints between nodes by `validate` (RFC 7950 8.3).
    pub fn edited(
        &self,
        target: Target,
        config: &Node,
        default: Operation,
    ) -> Result<Rc<Node>, Error> {
        self.applied(self.tree(target), target, config, default)
    }

    /// The same, were `before` what `target` holds.
    pub fn applied(
        &self,
        before: &Node,
        target: Target,
        config: &Node,
        default: Operation,
    ) -> Result<Rc<Node>, Error> {
        let mut tree = Node::clone(before);
        Editor::new(&self.schema, self.limits.value_bytes).apply(&mut tree, config, default)?;
        constraints::check_limits(before, &tree, &self.limits)?;
        if target == Target::Candidate {
            self.check_new_filters(before, &tree)?;
        }
        Ok(tree.into())
    }

    /// Works out what the children of `config` would do to the running configuration.
    pub fn prepare(&self, config: &Node, default: Operation) -> Result<Change, Error> {
        self.validate(self.edited(Target::Running, config, default)?)
    }

    /// Works out the configuration that stored entries make. Limits that have been lowered
    /// since do not apply to them.
    pub fn restore<'a>(&self, entries: impl Iterator<Item = &'a [u8]>) -> anyhow::Result<Change> {
        let mut tree = Node::clone(&self.running);
        let editor = Editor::new(&self.schema, usize::MAX);
        let push_error =
            |error| anyhow::anyhow!("the stored configuration does not fit this version: {error}");
        for entry in entries {
            let config =
                Node::new(NETCONF, "config").with(homeward_yang::parse(entry, TreeLimits::WIDEST)?);
            editor.apply(&mut tree, &config, Operation::Merge).map_err(push_error)?;
        }
        self.compare(tree.into(), true).map_err(push_error)
    }

    /// A candidate that is locked does not follow (RFC 6241 7.5).
    pub fn commit(&mut self, change: &Change, candidate_is_locked: bool) {
        let before = std::mem::replace(&mut self.running, change.tree.clone());
        self.signing = change.signing.clone();
        if candidate_is_locked {
            self.candidate.get_or_insert(before);
        }
        self.candidate.take_if(|candidate| *candidate == self.running);
    }

    /// Validates what `tree` has that running has not, and lists the differences.
    pub fn validate(&self, tree: Rc<Node>) -> Result<Change, Error> {
        self.compare(tree, false)
    }

    fn compare(&self, tree: Rc<Node>, is_stored: bool) -> Result<Change, Error> {
        let (entries, configured, deleted, filters) = Default::default();
        let mut change = Change {
            tree: tree.clone(),
            entries,
            configured,
            deleted,
            filters,
            access_rules_changed: false,
            signing: self.signing.clone(),
            is_stored,
        };
        // Filters come before subscriptions in the schema, so a bad one is named where it stands.
        for top in self.schema.root.children.iter().filter(|top| top.config) {
            if *top.name.namespace != *SN {
                self.compare_whole(top, &mut change)?;
                continue;
            }
            let (old, new) = differing(entries_of(&self.running, top), entries_of(&tree, top));
            for entry in old.iter().filter(|entry| top.locate(new, entry).is_err()) {
                change.entries.push((entry_key(top, Some(entry)), None));
                match &*entry.name.local {
                    "subscription" => change.deleted.push(SubscriptionId::of(entry)),
                    "stream-filter" | "selection-filter" => {
                        _ = change.filters.insert(key_of(entry).into())
                    }
                    _ => {}
                }
            }
            for entry in new.iter().filter(|e| !top.locate(old, e).is_ok_and(|at| old[at] == **e)) {
                self.admit(top, entry, &mut change)?;
            }
        }
        self.follow_references(&mut change)?;
        if change.configured.iter().any(|each| each.params.transport() == Some(Transport::UdpNotif))
        {
            instances::check_encodings(&tree)?;
        }
        Ok(change)
    }

    /// Adds the subscriptions that have not changed themselves, but refer to something that has.
    fn follow_references(&self, change: &mut Change) -> Result<(), Error> {
        let tree = change.tree.clone();
        let instances_changed = instances::container(&self.running) != instances::container(&tree);
        if change.filters.is_empty() && !instances_changed {
            return Ok(());
        }
        let done: BTreeSet<_> = change.configured.iter().map(|each| each.params.id).collect();
        for entry in subscriptions_of(&tree) {
            let filter = FilterKind::reference_in(entry);
            let refers = filter.is_some_and(|(_, name)| change.filters.contains(name))
                || (instances_changed && Transport::of(entry) == Transport::UdpNotif);
            if refers && !done.contains(&SubscriptionId::of(entry)) {
                change.configured.push(self.read_subscription(change, entry)?);
            }
        }
        Ok(())
    }

    /// Validates a new or changed entry of a top-level list.
    fn admit(&self, top: &Definition, entry: &Rc<Node>, change: &mut Change) -> Result<(), Error> {
        let Some(list) = top.child(&entry.name) else { return Ok(()) };
        let path = Path::default().child(&top.name).instance(list, entry);
        let is_for_udp = !matches!(&*entry.name.namespace, SN | YP)
            || Transport::of(entry) == Transport::UdpNotif;
        if is_for_udp && !self.device_capabilities.udp_notif && !change.is_stored {
            return Err(Error::data(ErrorTag::OperationNotSupported, &path, NO_UDP_NOTIF));
        }
        constraints::check_mandatory(list, Some(entry), &path)?;
        if entry.name.is(SN, "subscription") {
            change.configured.push(self.read_subscription(change, entry)?);
        } else if entry.name.is(SNR, "receiver-instances") {
            entry.children.iter().try_for_each(|instance| instances::check(instance, &path))?;
        } else if top.name.is(SN, "filters") {
            self.configured_filter(entry, &path, change.is_stored)?;
            change.filters.insert(key_of(entry).into());
        }
        let wrapped = Node { children: vec![entry.clone()], ..Node::named(top.name.clone()) };
        change.entries.push((entry_key(top, Some(entry)), Some(wrapped.to_xml())));
        Ok(())
    }

    /// The access rules have an order, so they are stored in one piece, as are the headers.
    fn compare_whole(&self, top: &Definition, change: &mut Change) -> Result<(), Error> {
        let new = change.tree.child(&top.name.namespace, &top.name.local);
        if entries_of(&self.running, top) != entries_of(&change.tree, top) {
            constraints::check_mandatory(top, new, &Path::default().child(&top.name))?;
            change.entries.push((entry_key(top, None), new.map(Node::to_xml)));
            change.access_rules_changed |= top.name.is(NACM, "nacm");
            if *top.name.namespace == *NM {
                let has_key = self.device_capabilities.signing_key || change.is_stored;
                let signing =
                    new.map(|headers| Signing::read(top, headers, has_key)).transpose()?;
                change.signing = signing.unwrap_or_default().into();
            }
        }
        Ok(())
    }
}

fn entries_of<'a>(root: &'a Node, top: &Definition) -> &'a [Rc<Node>] {
    root.child(&top.name.namespace, &top.name.local).map_or(&[], |container| &container.children)
}

fn subscriptions_of(root: &Node) -> impl Iterator<Item = &Node> {
    root.all(SN, "subscriptions").flat_map(|all| all.all(SN, "subscription"))
}

/// A list entry's key; or the name of a node that stands beside the entries.
fn key_of(entry: &Node) -> &str {
    match entry.children.first() {
        Some(key) if key.children.is_empty() => &key.text,
        _ => &entry.name.local,
    }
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
