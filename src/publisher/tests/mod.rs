//! The publisher in virtual time, between journals and peers that exist only in memory.

mod capture;
mod delivery;
mod dynamic;
mod lifecycle;
mod qos;
mod rig;
mod simulation;
