//! The state that is not the agent's own: the kernel's interfaces, and over them a layer from each
//! producer. It is held in memory only.

use std::collections::BTreeMap;
use std::rc::Rc;

use homeward_yang::data::supplied::{StateLayer, overlay};
use homeward_yang::schema::module::INTERFACES;
use homeward_yang::{Definition, Node};

use super::interfaces::{Counters, Interfaces};
use crate::limits::Limits;

/// The producer that a layer belongs to.
#[derive(Clone, PartialEq)]
pub enum Owner {
    /// The layer lasts as long as the connection with this number.
    Connection(u64),
    /// The layer is kept under this name, whichever connection supplied it.
    Named(String),
}

/// The device's operational state. To edit a producer's part, take its [`layer`](Self::layer), make
/// an edited copy, and store that with [`set_layer`](Self::set_layer).
/// [`instances`](Self::instances) merges the layers for a reader.
#[derive(Default)]
pub struct DeviceState {
    pub interfaces: Interfaces,
    /// Each interface's counters as last read, by its index.
    pub counters: BTreeMap<u32, Counters>,
    /// Where two layers give the same leaf, the later one wins.
    layers: Vec<(Owner, StateLayer)>,
}

impl DeviceState {
    /// The owner's layer, which is empty if it has supplied nothing.
    pub fn layer(&self, owner: &Owner) -> StateLayer {
        let found = self.layers.iter().find(|(each, _)| each == owner);
        found.map(|(_, layer)| layer.clone()).unwrap_or_default()
    }

    /// Replaces a layer, unless that would exceed a limit. An empty layer is removed.
    pub fn set_layer(
        &mut self,
        owner: &Owner,
        layer: StateLayer,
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
