//! The network devices and addresses that an origin can name.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use super::states::Unsupportable;
use crate::datastore::model::Origin;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Devices {
    /// The kernel's index for each name.
    pub indices: BTreeMap<String, u32>,
    pub addresses: BTreeSet<IpAddr>,
}

impl Devices {
    /// The index of the origin's device, if it names one; or what is missing.
    pub fn support(&self, origin: &Origin) -> Result<Option<u32>, Unsupportable> {
        let index = origin.device.as_ref().map(|name| {
            let missing =
                if origin.device_is_vrf { Unsupportable::Vrf } else { Unsupportable::Interface };
            self.indices.get(name.as_str()).copied().ok_or_else(|| missing(name.clone()))
        });
        let index = index.transpose()?;
        match origin.address {
            Some(address) if !self.has(address) => Err(Unsupportable::Address(address)),
            _ => Ok(index),
        }
    }

    fn has(&self, address: IpAddr) -> bool {
        // One address in 127.0.0.0/8 makes all of it local.
        let is_ipv4_loopback = |address: &IpAddr| address.is_ipv4() && address.is_loopback();
        self.addresses.contains(&address)
            || (is_ipv4_loopback(&address) && self.addresses.iter().any(is_ipv4_loopback))
    }
}
