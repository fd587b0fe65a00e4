//! As much of RFC 8343's `/interfaces` as the kernel has values for.

use super::builder::{In, UINT32, UINT64, enumeration, unsigned};
use crate::schema::module::{self, INTERFACE_MODULES};
use crate::{Name, Schema, Type};

const IF: In = In(module::INTERFACES);

impl Schema {
    /// Adds `/interfaces` and its modules, but for what the device has loaded a fuller form of.
    pub fn add_interfaces(&mut self) {
        let is_missing = |wanted: &&module::Module| {
            !self.modules.iter().any(|known| known.name == wanted.name && known.is_implemented())
        };
        let missing: Vec<_> = INTERFACE_MODULES.iter().filter(is_missing).cloned().collect();
        self.add_modules(&missing);
        let base = Name::new(module::INTERFACES, "interface-type");
        for local in TYPES.split_whitespace() {
            let name = Name::new(module::IF_TYPES, local);
            self.identities.entry(name).or_insert_with(|| vec![base.clone()]);
        }
        if self.root.child(&Name::new(module::INTERFACES, "interfaces")).is_some() {
            return;
        }
        let mut statistics = vec![IF.leaf("discontinuity-time", Type::DateAndTime)];
        statistics.extend(WIDE.split_whitespace().map(|local| IF.leaf(local, UINT64)));
        statistics.extend(NARROW.split_whitespace().map(|local| IF.leaf(local, UINT32)));
        let status = "up down testing unknown dormant not-present lower-layer-down";
        let children = vec![
            IF.text("name"),
            IF.text("description"),
            IF.leaf("type", Type::Derived([base].into())),
            IF.leaf("enabled", Type::Boolean),
            IF.leaf("admin-status", enumeration(1, "up down testing")),
            IF.leaf("oper-status", enumeration(1, status)),
            IF.leaf("last-change", Type::DateAndTime),
            IF.leaf("if-index", unsigned(1, i32::MAX.cast_unsigned().into())),
            IF.text("phys-address"),
            IF.leaf("speed", UINT64),
            IF.container("statistics", statistics).volatile(),
        ];
        let top = IF.container("interfaces", vec![IF.list("interface", 1, children)]);
        self.root.children.push(top.state());
    }
}

/// Those that the kernel's interfaces are given.
const TYPES: &str = "other ethernetCsmacd softwareLoopback ppp tunnel l2vlan bridge ieee8023adLag \
    infiniband propVirtual";
const WIDE: &str = "in-octets in-unicast-pkts in-broadcast-pkts in-multicast-pkts out-octets \
    out-unicast-pkts out-broadcast-pkts out-multicast-pkts";
const NARROW: &str = "in-discards in-errors in-unknown-protos out-discards out-errors";
