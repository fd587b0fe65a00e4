//! What the kernel knows of the device's interfaces, addresses and VRFs, over netlink.
//!
//! This module only reads from the kernel, and touches no part of the runtime.

pub(crate) mod devices;
pub(crate) mod dump;
pub(crate) mod interfaces;
pub(crate) mod netlink;
pub(crate) mod vrf;
