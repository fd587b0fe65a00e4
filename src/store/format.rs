//! The version of the store's format, and the refusal of a later one.

use std::path::Path;

/// The version of the configuration's copy and of the database.
pub(super) const FORMAT: u32 = 1;

pub(super) fn newer(path: &Path, version: u32, known: u32) -> String {
    format!(
        "{} has format version {version}, and this release reads version {known}; \
         run a newer release",
        path.display()
    )
}
