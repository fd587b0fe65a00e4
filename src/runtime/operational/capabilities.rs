//! `/system-capabilities` (RFC 9196): what can be subscribed to, and what is not sent on change.

use homeward_yang::schema::module::{DATASTORES, NOTC, SYSC};
use homeward_yang::{Definition, Name, Node, Scope};

use super::Operational;

const BOTH: &str = "config-changes state-changes";

impl Operational {
    pub(super) fn report_capabilities(&self) -> Node {
        let group = || Node::new(NOTC, "subscription-capabilities");
        let datastore = |local| {
            let name = Node::new(SYSC, "datastore").holding(&Name::new(DATASTORES, local));
            Node::new(SYSC, "datastore-capabilities").with(name)
        };
        let denying = |path: &str, leaves: &[&'static str]| {
            let selector = Name::new(SYSC, "node-selector");
            Node::new(SYSC, "per-node-capabilities")
                .with(self.schema.with_prefixes(&selector, path, &Scope::default()))
                .with(group().with_all(leaves.iter().map(|leaf| Node::new(NOTC, leaf))))
        };
        let [periodic, on_change] = ["periodic-notifications-supported", "on-change-supported"];
        let mut paths = Vec::new();
        self.list_volatile(&self.schema.root, "", &mut paths);
        Node::new(SYSC, "system-capabilities").with_all([
            datastore("candidate").with(denying("/", &[periodic, on_change])),
            datastore("operational").with_all(paths.iter().map(|path| denying(path, &[on_change]))),
            group().with_all([
                Node::leaf(NOTC, periodic, BOTH),
                Node::leaf(NOTC, "minimum-update-period", self.limits.min_period_centiseconds),
                Node::leaf(NOTC, on_change, BOTH),
                Node::leaf(NOTC, "minimum-dampening-period", 0),
                Node::leaf(NOTC, "supported-excluded-change-type", "all"),
            ]),
        ])
    }

    fn list_volatile(&self, parent: &Definition, outer: &str, paths: &mut Vec<String>) {
        for node in parent.children.iter().filter(|node| node.has(|inner| inner.volatile)) {
            let module = self.schema.module_name(&node.name.namespace).unwrap_or_default();
            let path = format!("{outer}/{module}:{}", &*node.name.local);
            if node.volatile { paths.push(path) } else { self.list_volatile(node, &path, paths) }
        }
    }
}
