//! Filters in the configuration and in requests: inline, or by name from `/filters`.

use std::rc::Rc;

use homeward_yang::filter::Filter;
use homeward_yang::schema::module::{SN, YP};
use homeward_yang::text::quoted;
use homeward_yang::{Error, ErrorTag, Name, Node, Path};

use super::edit::canonical_anydata;
use super::{Change, Datastore, differing, entries_of, key_of};
use crate::model::{Subscription, SubscriptionId, SubscriptionParams};

/// `None` passes every record.
type Found = Option<Rc<Filter>>;

/// Streams and datastores each have filters of their own, under names of their own.
#[derive(Clone, Copy, PartialEq)]
pub enum FilterKind {
    Stream,
    Selection,
}

impl FilterKind {
    const ALL: [Self; 2] = [Self::Stream, Self::Selection];

    pub fn of(params: &SubscriptionParams) -> Self {
        if params.push().is_some() { Self::Selection } else { Self::Stream }
    }

    pub fn namespace(self) -> &'static str {
        [SN, YP][self as usize]
    }

    /// The elements that give one: by its name, as a subtree, and as an XPath.
    pub fn elements(self) -> [&'static str; 3] {
        match self {
            Self::Stream => ["stream-filter-name", "stream-subtree-filter", "stream-xpath-filter"],
            Self::Selection => {
                ["selection-filter-ref", "datastore-subtree-filter", "datastore-xpath-filter"]
            }
        }
    }

    /// The filter that a subscription names.
    pub(super) fn reference_in(entry: &Node) -> Option<(Self, &str)> {
        let name = |kind: Self| Some((kind, entry.value_of(kind.namespace(), kind.elements()[0])?));
        Self::ALL.into_iter().find_map(name)
    }

    fn entry_named<'a>(self, root: &'a Node, name: &str) -> Option<&'a Node> {
        let entries = &root.child(SN, "filters")?.children;
        let wanted = (self == Self::Selection, name);
        let order = |entry: &Rc<Node>| (*entry.name.namespace == *YP, key_of(entry)).cmp(&wanted);
        Some(&entries[entries.binary_search_by(order).ok()?])
    }
}

impl Datastore {
    /// The running configuration's entry for a filter.
    pub fn filter_entry(&self, kind: FilterKind, name: &str) -> Option<&Node> {
        kind.entry_named(&self.running, name)
    }

    /// The filter that running has under `name`, if it has the name.
    pub fn named_filter(&self, kind: FilterKind, name: &str) -> Option<Found> {
        self.configured_filter(self.filter_entry(kind, name)?, &Path::default(), false).ok()
    }

    /// Compiles a filter from a request. `name` is that of the element that it stands for. The
    /// error is a hint.
    pub fn requested_filter(&self, name: &Name, given: &Node) -> Result<Rc<Filter>, String> {
        let limit = self.limits.value_bytes;
        let spec = if !name.local.ends_with("xpath-filter") {
            canonical_anydata(name, given, limit).map_err(|(_, why)| why)?
        } else if given.text.len() > limit {
            return Err(format!("it is longer than {limit} bytes (limits.value-bytes)"));
        } else if !given.children.is_empty() {
            return Err("it holds elements, and an XPath is text".into());
        } else {
            self.schema.with_prefixes(name, given.value(), &given.scope)
        };
        self.filters.compile(&spec)
    }

    /// The filter that a subscription or an entry of `/filters` spells out.
    pub(super) fn configured_filter(
        &self,
        entry: &Node,
        path: &Path,
        is_stored: bool,
    ) -> Result<Found, Error> {
        let spec = FilterKind::ALL.into_iter().find_map(|kind| {
            kind.elements()[1..].iter().find_map(|local| entry.child(kind.namespace(), local))
        });
        let compile = |spec: &Node| {
            if is_stored {
                return Ok(self.filters.restore(spec));
            }
            self.filters.compile(spec).map_err(|hint| {
                let message = format!("the filter is refused: {hint}");
                Error::data(ErrorTag::InvalidValue, &path.child(&spec.name), message)
                    .app_tag("ietf-subscribed-notifications:filter-unsupported")
            })
        };
        spec.map(compile).transpose()
    }

    /// A bad filter is refused when it is set, even where validation comes later.
    pub(super) fn check_new_filters(&self, before: &Node, after: &Node) -> Result<(), Error> {
        for top in self.schema.root.children.iter().filter(|top| top.config) {
            for entry in differing(entries_of(before, top), entries_of(after, top)).1 {
                let Some(list) = top.child(&entry.name) else { continue };
                self.configured_filter(
                    entry,
                    &Path::default().child(&top.name).instance(list, entry),
                    false,
                )?;
            }
        }
        Ok(())
    }

    pub(super) fn read_subscription(
        &self,
        change: &Change,
        entry: &Node,
    ) -> Result<Subscription, Error> {
        let id = SubscriptionId::of(entry);
        let holder = match FilterKind::reference_in(entry) {
            None => entry,
            // RFC 7950 15.5.
            Some((kind, name)) => kind.entry_named(&change.tree, name).ok_or_else(|| {
                let path = id.path().child(&Name::new(kind.namespace(), kind.elements()[0]));
                let name = quoted(name);
                let message =
                    format!("subscription {id} uses the filter {name}, which is not in /filters");
                Error::data(ErrorTag::DataMissing, &path, message).app_tag("instance-required")
            })?,
        };
        let filter = self.configured_filter(holder, &id.path(), change.is_stored)?;
        let subscription = Subscription::read(entry, filter, &change.tree)?;
        if let Some(push) = subscription.params.push().filter(|_| !change.is_stored) {
            let fit = push.check(subscription.params.filter.as_deref(), &self.limits);
            fit.map_err(|(push_error, message)| push_error.error(message).at(&id.path()))?;
        }
        Ok(subscription)
    }
}
