//! The kernel's interfaces as RFC 8343's `/interfaces`.

use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use homeward_yang::schema::module::{IF_TYPES, INTERFACES};
use homeward_yang::time::Timestamp;
use homeward_yang::{Definition, Name, Node};

/// The leaves of [`Counters`], each with whether it has 64 bits.
const COUNTERS: [(&str, bool); 9] = [
    ("in-octets", true),
    ("in-unicast-pkts", true),
    ("in-multicast-pkts", true),
    ("in-discards", false),
    ("in-errors", false),
    ("out-octets", true),
    ("out-unicast-pkts", true),
    ("out-discards", false),
    ("out-errors", false),
];

/// One interface's statistics, in the order of `COUNTERS`.
pub type Counters = [u64; COUNTERS.len()];

/// One interface, as the kernel reports it.
#[derive(Clone, Debug, PartialEq)]
pub struct Interface {
    pub index: u32,
    pub name: String,
    /// An identity of `iana-if-type`.
    pub kind: &'static str,
    pub is_enabled: bool,
    pub oper_status: &'static str,
    pub address: Vec<u8>,
}

struct Entry {
    interface: Interface,
    /// The `discontinuity-time`: when the interface was first seen.
    since: Timestamp,
    last_change: Option<Timestamp>,
    /// The cached list entry, without its statistics.
    node: OnceCell<Rc<Node>>,
}

/// The kernel's interfaces, by index. Report each change with [`set`](Self::set) or
/// [`remove`](Self::remove), and a whole list with [`set_all`](Self::set_all). The trees that
/// [`to_node`](Self::to_node) builds are cached until then.
#[derive(Default)]
pub struct Interfaces {
    entries: BTreeMap<u32, Entry>,
    /// The cached `/interfaces`, without statistics.
    top: OnceCell<Rc<Node>>,
}

impl Interfaces {
    pub fn set(&mut self, interface: Interface, now: Timestamp) {
        let (since, last_change) = match self.entries.get(&interface.index) {
            Some(old) if old.interface == interface => return,
            Some(old) if old.interface.oper_status == interface.oper_status => {
                (old.since, old.last_change)
            }
            Some(old) => (old.since, Some(now)),
            None => (now, None),
        };
        let entry = Entry { interface, since, last_change, node: OnceCell::new() };
        self.entries.insert(entry.interface.index, entry);
        self.top.take();
    }

    pub fn remove(&mut self, index: u32) {
        self.entries.remove(&index);
        self.top.take();
    }

    pub fn set_all(&mut self, mut all: Vec<Interface>, now: Timestamp) {
        all.sort_by_key(|interface| interface.index);
        self.entries.retain(|index, _| all.binary_search_by_key(index, |it| it.index).is_ok());
        for interface in all {
            self.set(interface, now);
        }
        self.top.take();
    }

    /// An instance of `top`, with those leaves that the device's form of the module has. With no
    /// `counters`, it is the same `Rc` for as long as nothing changes.
    pub fn to_node(
        &self,
        top: &Definition,
        counters: Option<&BTreeMap<u32, Counters>>,
    ) -> Option<Rc<Node>> {
        let list = top.child(&name("interface")).filter(|_| !self.entries.is_empty())?;
        let holding = |node_of: &dyn Fn(&Entry) -> Rc<Node>| {
            let mut entries: Vec<_> = self.entries.values().collect();
            entries.sort_by_key(|entry| &entry.interface.name);
            // Two interfaces can have one name for a moment, while the reports of a rename are
            // still arriving. A list may not repeat a key.
            entries.dedup_by_key(|entry| &entry.interface.name);
            let children = entries.into_iter().map(node_of).collect();
            Rc::new(Node { children, ..Node::named(top.name.clone()) })
        };
        let steady = |entry: &Entry| entry.node.get_or_init(|| entry.to_node(list).into()).clone();
        let (Some(counters), Some(statistics)) = (counters, list.child(&name("statistics"))) else {
            return Some(self.top.get_or_init(|| holding(&steady)).clone());
        };
        let place =
            |leaf: &Definition| COUNTERS.iter().position(|(local, _)| leaf.name == name(local));
        let leaves = statistics
            .children
            .iter()
            .filter(|leaf| place(leaf).is_some() || leaf.name == name("discontinuity-time"));
        let leaves: Vec<_> = leaves.map(|leaf| (&leaf.name, place(leaf))).collect();
        Some(holding(&|entry| {
            let mut node = Node::clone(&steady(entry));
            let values = counters.get(&entry.interface.index);
            let leaves = leaves.iter().filter_map(|(name, place)| {
                let text = match *place {
                    Some(at) if COUNTERS[at].1 => values?[at].to_string(),
                    Some(at) => (values?[at] as u32).to_string(),
                    None => entry.since.to_string(),
                };
                Some(Node { text, ..Node::named(Name::clone(name)) })
            });
            let statistics = Node::named(statistics.name.clone()).with_all(leaves);
            let (Ok(at) | Err(at)) = list.locate(&node.children, &statistics);
            node.children.insert(at, statistics.into());
            node.into()
        }))
    }
}

impl Entry {
    fn to_node(&self, list: &Definition) -> Node {
        let Interface { index, name, kind, is_enabled, oper_status, address } = &self.interface;
        let address: Vec<_> = address.iter().map(|byte| format!("{byte:02x}")).collect();
        let leaves = [
            Some(Node::leaf(INTERFACES, "name", name)),
            Some(Node::new(INTERFACES, "type").holding(&Name::new(IF_TYPES, kind))),
            Some(Node::leaf(INTERFACES, "enabled", is_enabled)),
            Some(Node::leaf(INTERFACES, "admin-status", if *is_enabled { "up" } else { "down" })),
            Some(Node::leaf(INTERFACES, "oper-status", oper_status)),
            self.last_change.map(|time| Node::leaf(INTERFACES, "last-change", time)),
            Some(Node::leaf(INTERFACES, "if-index", index)),
            (!address.is_empty())
                .then(|| Node::leaf(INTERFACES, "phys-address", address.join(":"))),
        ];
        let ranked =
            leaves.into_iter().flatten().filter_map(|leaf| Some((list.find(&leaf.name)?.0, leaf)));
        Node::named(list.name.clone()).with_all(ranked.collect::<BTreeMap<_, _>>().into_values())
    }
}

fn name(local: &'static str) -> Name {
    Name::new(INTERFACES, local)
}
