//! Who a peer is, and what it may do (RFC 8341). No I/O.

mod base_events;
mod paths;
mod policy;
mod rights;
mod rule;
mod user;

#[cfg(test)]
mod tests;

pub use policy::Policy;
pub use rights::Rights;
pub use user::User;
