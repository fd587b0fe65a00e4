//! The configuration: edits, validation, and the typed view of it. No I/O.
//!
//! An edit never touches the running tree. [`Datastore`] validates it into a [`Change`], which the
//! caller stores and only then commits and applies. What each top-level container means is the
//! business of one file in [`sections`].

mod change;
mod constraints;
mod datastore;
mod differences;
mod edit;
mod entries;
mod environment;
mod filter_kind;
mod instances;
mod lookup;
mod placement;
mod refusals;
mod section;
pub mod sections;

#[cfg(test)]
mod tests;

pub use change::Change;
pub use datastore::{Datastore, Target};
pub use differences::{Alteration, Difference, Trail, differences};
pub use edit::Operation;
pub use environment::{DeviceCapabilities, NO_UDP_NOTIF};
pub use filter_kind::FilterKind;
pub use refusals::unknown;
pub use section::{Live, Progress};
