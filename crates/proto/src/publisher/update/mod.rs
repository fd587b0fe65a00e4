//! The updates of a datastore (RFC 8641), apart from who is sent them: when one is due, what is in
//! it, how it is stored, and what a user may see of it.
//!
//! Nothing here knows receivers or connections. `push` shows the generators their snapshots, and
//! `receivers` sends what they make.

pub(super) mod content;
pub(super) mod generator;
pub(super) mod live;
pub(super) mod replica;
pub(super) mod stored;
mod tracker;
pub(super) mod views;
