//! The operational state that is not the agent's own: the kernel's interfaces, and what producers
//! supply.
//!
//! The caller reads the kernel and the producers, and passes the results in. This module only holds
//! them and merges them into trees.

pub mod device;
pub mod interfaces;
