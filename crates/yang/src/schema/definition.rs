//! What a tree may hold: the definitions of data nodes and notifications, and the identities.

use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::rc::Rc;

use super::module::{IETF_PREFIX, Module, UNLOADED_PREFIX};
use super::types::Type;
use crate::data::tree::{Atom, Name, Node};
use crate::xml::limits::MAX_NAME;

/// Everything that the agent knows of YANG modules: their nodes, their identities and their entries
/// in the library.
///
/// It is built once, at startup: [`builtin`](Self::builtin), then [`load`](Self::load) for vendors'
/// modules, and [`add_modules`](Self::add_modules) or [`add_interfaces`](Self::add_interfaces) for
/// optional parts. After that it is shared in an `Rc` and never changes.
#[derive(Debug)]
pub struct Schema {
    /// A container without a name, whose children are the top-level nodes.
    pub root: Definition,
    /// Each identity with its direct bases.
    pub identities: BTreeMap<Name, Vec<Name>>,
    pub modules: Vec<Module>,
    /// How many of `root`'s children are the agent's own. They come first.
    pub own_tops: usize,
}

/// A schema node (RFC 7950 section 3): what the instances of one container, list, leaf or
/// notification may hold.
///
/// It owns the definitions of its children. Choices and cases are not nodes here, and each node
/// lists the [`cases`](Self::cases) that it is in. Code walks a definition and a [`Node`] side by
/// side, with [`child`](Self::child). A child's index is its rank, by which stored siblings are
/// ordered.
#[derive(Debug)]
pub struct Definition {
    pub name: Name,
    pub kind: Kind,
    /// It is configuration, and not state.
    pub config: bool,
    /// The node must exist. For a list, this means that it has `min-elements`.
    pub mandatory: bool,
    /// How many entries a loaded module's list may have, if it has any.
    pub entries: RangeInclusive<u32>,
    /// For a container: it means something even when empty.
    pub presence: bool,
    /// For a leaf-list: it is `ordered-by user`, so patches insert and move its values.
    pub is_user_ordered: bool,
    /// `nacm:default-deny-all`.
    pub secret: bool,
    /// It changes too often to be sent on change, as does all that is in it (RFC 8641 3.10).
    pub volatile: bool,
    pub default: Option<&'static str>,
    /// The branches of choices that the node is in, outermost first.
    pub cases: Vec<Case>,
    /// A list's keys come first.
    pub children: Vec<Definition>,
}

/// The statement that defines a node. A list's `keys` is how many of its first children are keys.
#[derive(Debug)]
pub enum Kind {
    Container,
    List { keys: usize, user_ordered: bool },
    Leaf(Type),
    LeafList(Type),
    Anydata,
    Notification,
}

/// One branch of a choice.
#[derive(Clone, Debug, PartialEq)]
pub struct Case {
    pub choice: Atom,
    pub name: Atom,
    /// Some branch of the choice must be there.
    pub required: bool,
}

impl Schema {
    /// The namespace of a module. IANA gives every `ietf-` and `iana-` module its namespace by one
    /// rule, so those are known without being loaded.
    pub fn namespace_of(&self, module: &str) -> Option<String> {
        let known = self.modules.iter().find(|each| each.name == module);
        let by_rule = || is_registered(module).then(|| format!("{IETF_PREFIX}{module}"));
        known.map(|module| module.namespace.to_owned()).or_else(by_rule)
    }

    pub fn module_name<'a>(&'a self, namespace: &'a str) -> Option<&'a str> {
        let by_rule = || namespace.strip_prefix(IETF_PREFIX).filter(|name| is_registered(name));
        let known = self.module(namespace).map(|module| module.name);
        known.or_else(by_rule).or_else(|| namespace.strip_prefix(UNLOADED_PREFIX))
    }

    pub fn module(&self, namespace: &str) -> Option<&Module> {
        self.modules.iter().find(|module| module.namespace == namespace)
    }

    /// The nodes from the top of `event` down to its notification, if the schema knows them.
    pub fn trail_to_notification<'a>(
        &'a self,
        event: &'a Node,
    ) -> Option<Vec<(&'a Definition, &'a Node)>> {
        let mut trail = vec![(self.root.child(&event.name)?, event)];
        while let Some(&(parent, node)) = trail.last().filter(|(last, _)| !last.is_notification()) {
            let inner = node.children.iter().find(|child| !parent.is_key(&child.name))?;
            trail.push((parent.child(&inner.name)?, inner));
        }
        Some(trail)
    }

    /// Whether `nacm:default-deny-all` covers any notification.
    pub fn has_secret_events(&self) -> bool {
        fn within(node: &Definition, secret: bool) -> bool {
            let secret = secret || node.secret;
            (secret && node.is_notification())
                || (!node.is_notification()
                    && node.children.iter().any(|child| within(child, secret)))
        }
        within(&self.root, false)
    }

    /// RFC 7950 7.18.2: an identity is not derived from itself.
    pub(crate) fn is_derived(&self, identity: &Name, base: &Name) -> bool {
        let mut open = vec![identity];
        let mut seen = BTreeSet::new();
        while let Some(identity) = open.pop() {
            let bases = self.identities.get(identity).map_or(&[][..], Vec::as_slice);
            if bases.contains(base) {
                return true;
            }
            open.extend(bases.iter().filter(|base| seen.insert(*base)));
        }
        false
    }
}

fn is_registered(module: &str) -> bool {
    (module.starts_with("ietf-") || module.starts_with("iana-")) && module.len() <= MAX_NAME
}

impl Definition {
    /// An optional configuration node with no children.
    pub fn new(name: Name, kind: Kind) -> Self {
        Self {
            name,
            kind,
            config: true,
            mandatory: false,
            entries: 0..=u32::MAX,
            presence: false,
            is_user_ordered: false,
            secret: false,
            volatile: false,
            default: None,
            cases: Vec::new(),
            children: Vec::new(),
        }
    }

    /// A child's definition, and its rank among its siblings.
    pub fn find(&self, name: &Name) -> Option<(usize, &Self)> {
        self.children.iter().enumerate().find(|(_, child)| child.name == *name)
    }

    pub fn child(&self, name: &Name) -> Option<&Self> {
        self.find(name).map(|(_, child)| child)
    }

    pub fn keys(&self) -> &[Self] {
        match self.kind {
            Kind::List { keys, .. } => &self.children[..keys],
            _ => &[],
        }
    }

    pub fn is_key(&self, name: &Name) -> bool {
        self.keys().iter().any(|key| key.name == *name)
    }

    pub fn value_type(&self) -> Option<&Type> {
        match &self.kind {
            Kind::Leaf(of) | Kind::LeafList(of) => Some(of),
            Kind::Container | Kind::List { .. } | Kind::Anydata | Kind::Notification => None,
        }
    }

    pub fn is_notification(&self) -> bool {
        matches!(self.kind, Kind::Notification)
    }

    /// Whether `test` holds of this node, or of any below it.
    pub fn has(&self, test: fn(&Self) -> bool) -> bool {
        test(self) || self.children.iter().any(|child| child.has(test))
    }

    /// Whether a datastore can hold it. That is false of a notification, and of a node that only
    /// leads to notifications.
    pub fn is_data(&self) -> bool {
        let mut others = self.children.iter().filter(|child| !self.is_key(&child.name));
        !self.is_notification()
            && (others.clone().next().is_none() || self.presence || others.any(Self::is_data))
    }

    /// Whether it is a non-presence container (RFC 7950 7.5.1).
    pub fn is_structure(&self) -> bool {
        matches!(self.kind, Kind::Container) && !self.presence
    }

    pub fn is_user_ordered(&self) -> bool {
        matches!(self.kind, Kind::List { user_ordered: true, .. })
    }

    /// Whether the two nodes are in different branches of one choice.
    pub fn excludes(&self, other: &Self) -> bool {
        let mut pairs = self.cases.iter().zip(&other.cases);
        pairs.find(|(a, b)| a != b).is_some_and(|(a, b)| a.choice == b.choice)
    }

    /// Orders the entries of this list, whose keys are canonical and come first.
    fn order(&self, a: &Node, b: &Node) -> Ordering {
        if matches!(self.kind, Kind::LeafList(_)) {
            return a.text.cmp(&b.text);
        }
        let pairs = self.keys().iter().zip(a.children.iter().zip(&b.children));
        let mut orders = pairs.map(|(key, (a, b))| match key.kind {
            Kind::Leaf(Type::Unsigned { .. }) => {
                (a.text.len(), &a.text).cmp(&(b.text.len(), &b.text))
            }
            _ => a.text.cmp(&b.text),
        });
        orders.find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
    }

    /// Where `node`, an instance of one of our children, is or belongs among `siblings`. Stored
    /// siblings are in the schema's order, and list entries in the order of their keys. In a list
    /// that its users order, a new entry belongs last.
    pub fn locate(&self, siblings: &[Rc<Node>], node: &Node) -> Result<usize, usize> {
        let Some((rank, definition)) = self.find(&node.name) else { return Err(siblings.len()) };
        let rank_of = |sibling: &Node| self.find(&sibling.name).map_or(usize::MAX, |found| found.0);
        if !definition.is_user_ordered() {
            return siblings.binary_search_by(|sibling| {
                rank_of(sibling).cmp(&rank).then_with(|| definition.order(sibling, node))
            });
        }
        let start = siblings.partition_point(|sibling| rank_of(sibling) < rank);
        let end = siblings.partition_point(|sibling| rank_of(sibling) <= rank);
        (start..end).find(|&at| definition.order(&siblings[at], node).is_eq()).ok_or(end)
    }
}
