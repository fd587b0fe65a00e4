//! Who a peer is, and what it may do (RFC 8341). No I/O.

mod base_events;
mod cert_to_name;
mod paths;
mod policy;
mod rights;
pub(crate) mod signature;

#[cfg(test)]
mod tests;

#[cfg(feature = "tools")]
pub(crate) use cert_to_name::own_name;
pub(crate) use cert_to_name::{Mapping, username};
pub(crate) use policy::Policy;
pub(crate) use rights::Rights;

#[derive(Clone, Debug)]
pub(crate) struct User {
    pub name: String,
    /// Root or the agent's own user, on the local socket (RFC 8341 2.5).
    pub recovery: bool,
}
