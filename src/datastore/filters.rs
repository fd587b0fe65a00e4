//! Filters in the configuration and in requests: inline, or by name from `/filters`.

use std::rc::Rc;

use super::edit::canonical_anydata;
use super::model::{Subscription, SubscriptionId};
use super::{Change, Datastore, differing, entries_of, key_of};
use crate::base::text::quoted;
use crate::filter::Filter;
use crate::yang::module::SN;
use crate::yang::{Error, ErrorTag, Name, Node, Path};

/// `None` passes every record.
type Found = Option<Rc<Filter>>;

impl Datastore {
    /// The running configuration's entry for a filter.
    pub fn filter_entry(&self, name: &str) -> Option<&Node> {
        entry_named(&self.running, name)
    }

    /// The filter that running has under `name`, if it has the name.
    pub fn named_filter(&self, name: &str) -> Option<Found> {
        self.configured_filter(self.filter_entry(name)?, &Path::default(), false).ok()
    }

    /// Compiles a filter from a request. `name` is that of the element that it stands for. The
    /// error is a hint.
    pub fn requested_filter(&self, name: &Name, given: &Node) -> Result<Rc<Filter>, String> {
        let limit = self.limits.value_bytes;
        let spec = if *name.local != *"stream-xpath-filter" {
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
        let spec =
            entry.child(SN, "stream-subtree-filter").or(entry.child(SN, "stream-xpath-filter"));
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
        let holder = match entry.value_of(SN, "stream-filter-name") {
            None => entry,
            // RFC 7950 15.5.
            Some(name) => entry_named(&change.tree, name).ok_or_else(|| {
                let path = id.path().child(&Name::new(SN, "stream-filter-name"));
                let name = quoted(name);
                let message =
                    format!("subscription {id} uses the filter {name}, which is not in /filters");
                Error::data(ErrorTag::DataMissing, &path, message).app_tag("instance-required")
            })?,
        };
        let filter = self.configured_filter(holder, &id.path(), change.is_stored)?;
        Subscription::read(entry, filter, &change.tree)
    }
}

fn entry_named<'a>(root: &'a Node, name: &str) -> Option<&'a Node> {
    let entries = &root.child(SN, "filters")?.children;
    Some(&entries[entries.binary_search_by(|entry| key_of(entry).cmp(name)).ok()?])
}
