//! Who a peer is, and what it may do (RFC 8341). No I/O.

mod cert_to_name;
mod policy;
mod rights;

#[cfg(test)]
mod tests;

pub(crate) use cert_to_name::{Mapping, username};
pub(crate) use policy::Policy;
pub(crate) use rights::Rights;

#[derive(Clone, Debug)]
pub(crate) struct User {
    pub name: String,
    /// Root or the agent's own user, on the local socket (RFC 8341 2.5).
    pub recovery: bool,
}
