//! Parts of the schema on which a filter's result depends. Access control checks whether its rules
//! could hide anything in them.

use std::collections::BTreeSet;

use crate::{Name, Schema};

/// A filter with more regions than this is taken to depend on the whole of their top-level nodes.
const MAX_REGIONS: usize = 32;

/// The nodes on a path through the schema, and perhaps all that lies below its end.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Region {
    /// From the top level down. That of the root is empty.
    pub path: Vec<Name>,
    /// How many nodes at the start of the path are not part of the region.
    pub outside: usize,
    /// The descendants of the path's last node are part of it.
    pub has_descendants: bool,
}

impl Region {
    pub const EVERYTHING: Self = Self { path: Vec::new(), outside: 0, has_descendants: true };

    /// A short list that covers all of `regions`.
    pub(super) fn covering(regions: impl Iterator<Item = Self>) -> Vec<Self> {
        // One at a time, since there may be very many and few that differ.
        let mut distinct = BTreeSet::new();
        distinct.extend(regions);
        if distinct.len() > MAX_REGIONS {
            let whole_top = |region: Self| Self {
                path: region.path.into_iter().take(1).collect(),
                ..Self::EVERYTHING
            };
            distinct = distinct.into_iter().map(whole_top).collect();
        }
        distinct.into_iter().collect()
    }

    /// One word that needs no escaping in XML, such as `2/example:fans/fan/speed/*`.
    pub fn to_text(&self, schema: &Schema) -> String {
        let mut text = self.outside.to_string();
        let mut outer = None;
        for name in &self.path {
            text.push('/');
            if outer.replace(&name.namespace) != Some(&name.namespace) {
                text.extend([schema.module_name(&name.namespace).unwrap_or_default(), ":"]);
            }
            text.push_str(&name.local);
        }
        if self.has_descendants {
            text.push_str("/*");
        }
        text
    }

    /// Reads what `to_text` has written. `None` if one of its modules is no longer loaded.
    pub fn parse(text: &str, schema: &Schema) -> Option<Self> {
        let mut words = text.strip_suffix("/*").unwrap_or(text).split('/');
        let outside = words.next()?.parse().ok()?;
        let mut path = Vec::<Name>::new();
        for word in words {
            path.push(match word.split_once(':') {
                Some((module, local)) => Name::copied(&schema.namespace_of(module)?, local),
                None => Name::copied(&path.last()?.namespace, word),
            });
        }
        Some(Self { path, outside, has_descendants: text.ends_with("/*") })
    }
}
