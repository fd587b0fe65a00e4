//! The configuration under `/nacm`, as typed rules.

use std::cell::Cell;
use std::rc::Rc;

use homeward_yang::schema::module::NACM;
use homeward_yang::{Node, Schema};

use super::rule::{Access, Rule};
use super::user::User;

/// RFC 8341's three counters, which outlast any one set of rules.
#[derive(Default)]
pub(super) struct Denials {
    pub operations: Cell<u32>,
    pub writes: Cell<u32>,
    pub notifications: Cell<u32>,
}

/// The access rules of one version of the configuration.
///
/// It owns the parsed rules, and shares the counters of denials with the policies before and after
/// it. Its rules never change. Start with [`new`](Self::new), call [`under`](Self::under) for each
/// new configuration, and ask the result for each user's [`rights`](Self::rights).
pub struct Policy {
    pub schema: Rc<Schema>,
    /// The users who may do whatever no rule denies them.
    administrators: Rc<[String]>,
    /// `None` until something has been configured there.
    nacm: Option<Rc<Node>>,
    /// The rules of each `rule-list`, in their order.
    lists: Vec<Vec<Rc<Rule>>>,
    pub(super) denials: Rc<Denials>,
}

impl Policy {
    /// A policy with no rules.
    pub fn new(schema: Rc<Schema>, administrators: &[String]) -> Self {
        let administrators = administrators.into();
        Self { schema, administrators, nacm: None, lists: Vec::new(), denials: Rc::default() }
    }

    /// The policy that follows this one, with the rules in the configuration `root`.
    pub fn with_config(&self, root: &Node) -> Rc<Self> {
        let nacm = root.children.iter().find(|top| top.name.is(NACM, "nacm")).cloned();
        let lists = nacm.iter().flat_map(|nacm| nacm.all(NACM, "rule-list"));
        Rc::new(Self {
            schema: self.schema.clone(),
            administrators: self.administrators.clone(),
            lists: lists.map(|list| list.all(NACM, "rule").map(Rule::read).collect()).collect(),
            nacm,
            denials: self.denials.clone(),
        })
    }

    /// The rules of the user's groups, in their order (RFC 8341 3.4.4, steps 4 to 6). No transport
    /// of ours reports groups.
    pub(super) fn rules_for(&self, user: &User) -> Vec<Rc<Rule>> {
        let under = |local| self.nacm.iter().flat_map(move |nacm| nacm.all(NACM, local));
        let groups: std::collections::BTreeSet<_> = (under("groups").flat_map(|all| &all.children))
            .filter(|group| group.all(NACM, "user-name").any(|name| name.text == user.name))
            .filter_map(|group| group.value_of(NACM, "name"))
            .collect();
        let is_ours = |group: &Node| {
            groups.contains(&*group.text) || (group.text == "*" && !groups.is_empty())
        };
        let lists = under("rule-list")
            .zip(&self.lists)
            .filter(|(list, _)| list.all(NACM, "group").any(is_ours));
        lists.flat_map(|(_, rules)| rules).cloned().collect()
    }

    /// Whether no rule applies to the user (RFC 8341 3.4.4, steps 1 and 2).
    pub(super) fn exempts(&self, user: &User) -> bool {
        user.recovery || self.setting("enable-nacm") == Some("false")
    }

    pub(super) fn is_administrator(&self, user: &User) -> bool {
        self.administrators.contains(&user.name)
    }

    pub(super) fn is_configured(&self) -> bool {
        self.nacm.is_some()
    }

    pub(super) fn permits_by_default(&self, access: Access) -> bool {
        match access {
            Access::Read => self.setting("read-default") != Some("deny"),
            Access::Exec => self.setting("exec-default") != Some("deny"),
            Access::Create | Access::Update | Access::Delete => {
                self.setting("write-default") == Some("permit")
            }
        }
    }

    /// `/nacm`, with its counters.
    pub fn report(&self) -> Node {
        let Denials { operations, writes, notifications } = &*self.denials;
        let counters = [
            ("denied-operations", operations),
            ("denied-data-writes", writes),
            ("denied-notifications", notifications),
        ];
        (self.nacm.as_deref().cloned().unwrap_or_else(|| Node::new(NACM, "nacm")))
            .with_all(counters.map(|(name, count)| Node::leaf(NACM, name, count.get())))
    }

    fn setting(&self, leaf: &str) -> Option<&str> {
        // The leaves come before the lists.
        let mut leaves =
            self.nacm.as_ref()?.children.iter().take_while(|child| child.children.is_empty());
        leaves.find(|child| child.name.is(NACM, leaf)).map(|child| child.value())
    }
}
