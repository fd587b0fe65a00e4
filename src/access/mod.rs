//! Who a peer is, and what it may do. No I/O.

mod cert_to_name;

pub(crate) use cert_to_name::{Mapping, username};

/// The one user, besides recovery sessions, that may change anything.
const ADMINISTRATOR: &str = "admin";

#[derive(Clone, Debug)]
pub(crate) struct User {
    pub name: String,
    /// Root or the agent's own user, on the local socket (RFC 8341 2.5).
    pub recovery: bool,
}

impl User {
    pub fn may_write(&self) -> bool {
        self.recovery || self.name == ADMINISTRATOR
    }
}
