//! The sections of the configuration, one file each.
//!
//! To add one, implement `Section` in a new file here and name it in `SECTIONS`. `headers.rs` is
//! the shortest example with a typed view.

mod access;
mod filters;
pub mod headers;
mod subscriptions;

use super::section::Section;

/// In the order in which they are applied. They are validated in the order of the schema.
pub(super) const SECTIONS: &[&dyn Section] = &[
    &subscriptions::Subscriptions,
    &access::AccessRules,
    // After the access rules, which decide who may go on using a named filter.
    &filters::Filters,
    &headers::Headers,
];
