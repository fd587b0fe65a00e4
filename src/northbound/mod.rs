//! The management protocols. Each turns requests into calls on the runtime, and holds no
//! subscription logic.

pub(crate) mod netconf;
pub(crate) mod operations;
#[cfg(feature = "restconf")]
pub(crate) mod restconf;
