//! Events coming in: the producer protocol, and the check at the door.

mod door;
pub(crate) mod protocol;
mod server;

pub(crate) use server::{serve, turn_away};
