//! The two kinds of filter, and the elements that give each of them.

use std::rc::Rc;

use homeward_yang::Node;
use homeward_yang::schema::module::{SN, YP};

use super::lookup::key_of;
use crate::model::SubscriptionParams;

/// Streams and datastores each have filters of their own, under names of their own.
#[derive(Clone, Copy, PartialEq)]
pub enum FilterKind {
    Stream,
    Selection,
}

impl FilterKind {
    pub(super) const ALL: [Self; 2] = [Self::Stream, Self::Selection];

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

    /// The entry of `/filters` with this kind and name, in the configuration `root`.
    pub(super) fn entry_named<'a>(self, root: &'a Node, name: &str) -> Option<&'a Node> {
        let entries = &root.child(SN, "filters")?.children;
        let wanted = (self == Self::Selection, name);
        let order = |entry: &Rc<Node>| (*entry.name.namespace == *YP, key_of(entry)).cmp(&wanted);
        Some(&entries[entries.binary_search_by(order).ok()?])
    }
}
