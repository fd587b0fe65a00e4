//! Compiles vendors' YANG modules into the schema. It keeps what events and state need, and checks
//! no more of a module than that takes.
//!
//! The caller reads the files, parses each with [`File::parse`], and passes them all to
//! [`Schema::load`](crate::Schema::load). That runs these passes, from `load`:
//!
//! - `units` joins each module with its submodules, and resolves prefixes and features.
//! - `expand` builds the whole schema tree, with groupings, augments and deviations applied.
//! - `lower` and `types` turn the nodes that the agent needs into definitions.
//!
//! The compiler changes only the schema that it is given, and never sees instance data.

mod error;
mod expand;
mod load;
mod lower;
mod statement;
mod types;
mod units;

#[cfg(test)]
pub(crate) mod tests;

pub use error::CompileError;
pub use statement::File;
pub use units::Features;
