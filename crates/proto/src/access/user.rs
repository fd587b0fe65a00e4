//! The identity that access rules are applied to.

/// A peer that a transport has authenticated.
#[derive(Clone, Debug)]
pub struct User {
    pub name: String,
    /// The session is a recovery session, to which no rule applies (RFC 8341 2.5). That is so for
    /// root and the agent's own user, on the local socket.
    pub recovery: bool,
}
