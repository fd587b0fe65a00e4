//! The YANG library (RFC 8525), in which RFC 8639 2.9 has a publisher name its features.

use super::definition::Schema;
use super::module::{Conformance, DATASTORES, LIBRARY, Module};
use crate::data::tree::{Name, Node};

const SET: &str = "homeward";

impl Schema {
    /// The modules that the library lists.
    pub fn modules(&self) -> impl Iterator<Item = &Module> {
        self.modules.iter().filter(|module| module.conformance != Conformance::Unlisted)
    }

    /// Lists more of the agent's own modules. One that is only imported gives way to a loaded one.
    pub fn add_modules(&mut self, more: &[Module]) {
        for module in more {
            if module.is_implemented() {
                self.modules.retain(|known| known.name != module.name);
            }
            let covers =
                |known: &Module| known.name == module.name && known.revision >= module.revision;
            if !self.modules.iter().any(covers) {
                self.modules.push(module.clone());
            }
        }
    }

    /// Changes whenever the library's contents do.
    pub fn content_id(&self) -> String {
        format!("{:08x}", crc32fast::hash(self.module_set().to_xml().as_bytes()))
    }

    /// `/yang-library`, and the `/modules-state` that RFC 7950 5.6.4 asks of a NETCONF server.
    pub fn library(&self) -> [Node; 2] {
        let datastores = ["running", "candidate", "operational"].map(|name| {
            let name = Node::new(LIBRARY, "name").holding(&Name::new(DATASTORES, name));
            Node::new(LIBRARY, "datastore").with(name).with(leaf("schema", SET))
        });
        let id = self.content_id();
        let current = Node::new(LIBRARY, "yang-library")
            .with(self.module_set())
            .with(
                Node::new(LIBRARY, "schema").with(leaf("name", SET)).with(leaf("module-set", SET)),
            )
            .with_all(datastores)
            .with(leaf("content-id", &id));
        let older = Node::new(LIBRARY, "modules-state").with(leaf("module-set-id", &id)).with_all(
            self.modules().map(|module| {
                let conformance = if module.is_implemented() { "implement" } else { "import" };
                let deviators =
                    self.modules().filter(|other| module.deviations.contains(&other.name));
                described("module", module, true)
                    .with_all(
                        deviators.map(|by| identified("deviation", (by.name, by.revision), true)),
                    )
                    .with(leaf("conformance-type", conformance))
            }),
        );
        [current, older]
    }

    fn module_set(&self) -> Node {
        let modules = self.modules().map(|module| {
            let list = if module.is_implemented() { "module" } else { "import-only-module" };
            described(list, module, !module.is_implemented())
                .with_all(module.deviations.iter().map(|by| leaf("deviation", by)))
        });
        Node::new(LIBRARY, "module-set").with(leaf("name", SET)).with_all(modules)
    }
}

/// An entry with a module's name and revision. Where the revision is a key, the leaf is there even
/// if it is empty.
fn identified(list: &'static str, (name, revision): (&str, &str), is_key: bool) -> Node {
    let revision = (is_key || !revision.is_empty()).then(|| leaf("revision", revision));
    Node::new(LIBRARY, list).with(leaf("name", name)).with_all(revision)
}

fn described(list: &'static str, module: &Module, revision_is_key: bool) -> Node {
    let is_older = list == "module" && revision_is_key;
    identified(list, (module.name, module.revision), revision_is_key)
        .with(leaf("namespace", module.namespace))
        .with_all(module.submodules.iter().map(|part| identified("submodule", *part, is_older)))
        .with_all(module.features.iter().map(|feature| leaf("feature", feature)))
}

fn leaf(local: &'static str, value: &str) -> Node {
    Node::leaf(LIBRARY, local, value)
}
