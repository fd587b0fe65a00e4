//! The state that is not the agent's own: the kernel's interfaces, and over them a layer from each
//! producer. It is held in memory only.

use std::collections::BTreeMap;
use std::rc::Rc;

use homeward_yang::data::supplied::{Supplied, overlay};
use homeward_yang::schema::module::INTERFACES;
use homeward_yang::{Definition, Node};

use super::interfaces::{Counters, Interfaces};
use crate::limits::Limits;

/// Whose a layer is.
#[derive(Clone, PartialEq)]
pub enum Owner {
    /// It goes with the connection that has this number.
    Connection(u64),
    Named(String),
}

#[derive(Default)]
pub struct DeviceState {
    pub interfaces: Interfaces,
    /// By the interfaces' indices, as last read.
    pub counters: BTreeMap<u32, Counters>,
    /// Where two give a leaf, the later one counts.
    layers: Vec<(Owner, Supplied)>,
}

impl DeviceState {
    pub fn layer(&self, owner: &Owner) -> Supplied {
        let found = self.layers.iter().find(|(each, _)| each == owner);
        found.map(|(_, layer)| layer.clone()).unwrap_or_default()
    }

    /// Replaces a layer, unless that would be growth past a limit.
    pub fn set_layer(
        &mut self,
        owner: &Owner,
        layer: Supplied,
        limits: &Limits,
    ) -> Result<(), String> {
        let others = self.layers.iter().filter(|(each, _)| each != owner);
        let bytes = layer.bytes + others.clone().map(|(_, other)| other.bytes).sum::<usize>();
        let named = others.filter(|(each, _)| matches!(each, Owner::Named(_))).count();
        match self.layers.iter().position(|(each, _)| each == owner) {
            place if layer.root.children.is_empty() => _ = place.map(|at| self.layers.remove(at)),
            _ if bytes > limits.state_bytes => {
                let most = limits.state_bytes;
                return Err(format!(
                    "all producers' state would take {bytes} bytes, and the limit is {most} (limits.state-bytes)"
                ));
            }
            Some(at) => self.layers[at].1 = layer,
            None if named >= limits.producers && matches!(owner, Owner::Named(_)) => {
                return Err(format!("{named} owners have state kept already (limits.producers)"));
            }
            None => self.layers.push((owner.clone(), layer)),
        }
        Ok(())
    }

    /// The instances of a top-level node of `root`. Those from one source alone are shared.
    pub fn instances(
        &self,
        root: &Definition,
        top: &Definition,
        with_counters: bool,
    ) -> Vec<Rc<Node>> {
        let counters = with_counters.then_some(&self.counters);
        let is_kernels = top.name.is(INTERFACES, "interfaces");
        let mut merged = Node::new("", "");
        merged
            .children
            .extend(is_kernels.then(|| self.interfaces.to_node(top, counters)).flatten());
        for (_, layer) in &self.layers {
            let own = layer.root.children.iter().filter(|node| node.name == top.name);
            overlay(
                root,
                &mut merged,
                &Node { children: own.cloned().collect(), ..Node::new("", "") },
            );
        }
        merged.children
    }
}
