//! What a user may do: the NETCONF Access Control Model (RFC 8341).
//!
//! A [`Policy`] is the rules in the configuration, and [`Rights`] is those rules for one [`User`].
//! Authenticating the user is the transport's job. This module reads the schema and the differences
//! that `config` finds, and changes nothing but its own counters of denials.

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
