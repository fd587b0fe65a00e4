//! What the kernel knows of the device's interfaces, addresses and VRFs, over netlink.

pub(crate) mod devices;
pub(crate) mod dump;
pub(crate) mod interfaces;
pub(crate) mod netlink;
pub(crate) mod vrf;
