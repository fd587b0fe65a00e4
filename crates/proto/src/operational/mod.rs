//! The operational state that is not the agent's own.

pub mod device;
pub mod interfaces;
