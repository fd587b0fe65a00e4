//! The YANG library (RFC 8525), in which RFC 8639 2.9 has a publisher name its features.

use super::module::{Conformance, DATASTORES, LIBRARY, MODULES, Module};
use super::schema::Schema;
use super::tree::{Name, Node};

const SET: &str = "homeward";

impl Schema {
    /// The modules that the library lists.
    pub fn modules(&self) -> impl Iterator<Item = &Module> {
        MODULES.iter().filter(|module| module.conformance != Conformance::Unlisted)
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
                described("module", module)
                    .with_all(module.deviated_by.map(|by| identified("deviation", by)))
                    .with(leaf("conformance-type", conformance))
            }),
        );
        [current, older]
    }

    fn module_set(&self) -> Node {
        let modules = self.modules().map(|module| {
            let list = if module.is_implemented() { "module" } else { "import-only-module" };
            described(list, module)
                .with_all(module.deviated_by.map(|by| leaf("deviation", by.name)))
        });
        Node::new(LIBRARY, "module-set").with(leaf("name", SET)).with_all(modules)
    }
}

fn identified(list: &'static str, module: &Module) -> Node {
    Node::new(LIBRARY, list).with(leaf("name", module.name)).with(leaf("revision", module.revision))
}

fn described(list: &'static str, module: &Module) -> Node {
    identified(list, module)
        .with(leaf("namespace", module.namespace))
        .with_all(module.features.iter().map(|feature| leaf("feature", feature)))
}

fn leaf(local: &'static str, value: &str) -> Node {
    Node::leaf(LIBRARY, local, value)
}
