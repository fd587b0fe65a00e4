//! The publisher in virtual time, between journals and peers that exist only in memory.

mod delivery;
mod lifecycle;
mod rig;
mod simulation;
