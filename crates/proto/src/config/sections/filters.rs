//! `/filters`: the filters that subscriptions refer to by name (RFC 8639 2.2, RFC 8641 3.6).

use homeward_yang::schema::module::{NACM, SN};
use homeward_yang::{Definition, Error, Name};

use crate::config::change::{Change, Entry};
use crate::config::constraints::check_mandatory;
use crate::config::environment::Environment;
use crate::config::lookup::key_of;
use crate::config::section::{Live, Section};

pub(super) struct Filters;

impl Section for Filters {
    fn owns(&self, top: &Name) -> bool {
        top.is(SN, "filters")
    }

    fn validate(
        &self,
        top: &Definition,
        change: &mut Change,
        environment: &Environment,
    ) -> Result<(), Error> {
        change.store_by_entry(top, &|change, entry| {
            let node = match entry {
                Entry::Removed(node) => node,
                Entry::Written { definition, node, path } => {
                    check_mandatory(definition, Some(node), path)?;
                    environment.configured_filter(node, path, change.is_restored)?;
                    node
                }
            };
            change.filters.insert(key_of(node).into());
            Ok(())
        })
    }

    /// Dynamic subscriptions follow the filter that they name, as long as their users may read it.
    fn apply(&self, change: &mut Change, environment: &Environment, live: &mut Live<'_>) {
        if change.replaces(NACM, "nacm") || !change.filters.is_empty() {
            live.publisher.review_named_filters(&|params, rights| {
                environment.named_filter(&change.tree, params, rights)
            });
        }
    }
}
