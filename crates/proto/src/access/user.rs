//! The identity that access rules are applied to.

#[derive(Clone, Debug)]
pub struct User {
    pub name: String,
    /// Root or the agent's own user, on the local socket (RFC 8341 2.5).
    pub recovery: bool,
}
