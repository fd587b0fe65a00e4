//! Who a peer is, and what it may do (RFC 8341). No I/O.

mod base_events;
mod paths;
mod policy;
mod rights;

#[cfg(test)]
mod tests;

pub use policy::Policy;
pub use rights::Rights;

#[derive(Clone, Debug)]
pub struct User {
    pub name: String,
    /// Root or the agent's own user, on the local socket (RFC 8341 2.5).
    pub recovery: bool,
}
