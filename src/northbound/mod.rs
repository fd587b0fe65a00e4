//! The management protocols. Each turns requests into calls on the runtime, and holds no
//! subscription logic.
//!
//! They may call any part of the runtime, and are handed connections that are already
//! authenticated.

pub(crate) mod netconf;
pub(crate) mod operations;
#[cfg(feature = "restconf")]
pub(crate) mod restconf;
