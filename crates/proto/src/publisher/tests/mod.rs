//! The publisher in virtual time, between journals and peers that exist only in memory.

mod capture;
mod delivery;
mod dynamic;
mod lifecycle;
#[cfg(feature = "yang-push")]
mod push;
mod qos;
mod rig;
mod simulation;
