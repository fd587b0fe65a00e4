//! The configuration under `/nacm`, as typed rules.

use std::cell::Cell;
use std::rc::Rc;

use homeward_yang::schema::module::{NACM, SN};
use homeward_yang::{InstancePath, Node, Predicate, Schema};

use super::{Rights, User};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Access {
    Create,
    Read,
    Update,
    Delete,
    Exec,
}

impl Access {
    const ALL: [Self; 5] = [Self::Create, Self::Read, Self::Update, Self::Delete, Self::Exec];

    pub fn name(self) -> &'static str {
        ["create", "read", "update", "delete", "exec"][self as usize]
    }
}

pub(super) struct Rule {
    /// Here and in `subject`, `None` is `*`.
    pub module: Option<String>,
    pub subject: Subject,
    /// A bit for each `Access`.
    operations: u8,
    pub permits: bool,
}

pub(super) enum Subject {
    Anything,
    Operation(Option<String>),
    Notification(Option<String>),
    Data(InstancePath),
}

/// RFC 8341's three counters, which outlast any one set of rules.
#[derive(Default)]
pub(super) struct Denials {
    pub operations: Cell<u32>,
    pub writes: Cell<u32>,
    pub notifications: Cell<u32>,
}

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
    /// With no rules.
    pub fn new(schema: Rc<Schema>, administrators: &[String]) -> Self {
        let administrators = administrators.into();
        Self { schema, administrators, nacm: None, lists: Vec::new(), denials: Rc::default() }
    }

    /// The policy that follows this one, with the rules in the configuration `root`.
    pub fn under(&self, root: &Node) -> Rc<Self> {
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

    /// RFC 8341 3.4.4, steps 1, 2 and 4 to 6. No transport of ours reports groups.
    pub fn rights(self: &Rc<Self>, user: &User) -> Rights {
        if user.recovery || self.setting("enable-nacm") == Some("false") {
            return Rights::new(self.clone(), user, Vec::new(), true);
        }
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
        let rules = lists.flat_map(|(_, rules)| rules).cloned().collect();
        Rights::new(self.clone(), user, rules, self.administrators.contains(&user.name))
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

impl Rule {
    fn read(entry: &Node) -> Rc<Self> {
        let named =
            |leaf| entry.value_of(NACM, leaf).map(|name| (name != "*").then(|| name.to_owned()));
        let path = entry.child(NACM, "path").and_then(|leaf| {
            InstancePath::parse(&leaf.text, &|prefix| leaf.scope.resolve(prefix).map(Into::into))
                .ok()
        });
        let subject = (named("rpc-name").map(Subject::Operation))
            .or(named("notification-name").map(Subject::Notification))
            .or(path.map(Subject::Data));
        let listed = named("access-operations").flatten();
        let is_listed =
            |access: &Access| listed.as_ref().is_none_or(|names| names.contains(access.name()));
        Rc::new(Self {
            module: named("module-name").flatten(),
            subject: subject.unwrap_or(Subject::Anything),
            operations: Access::ALL
                .into_iter()
                .filter(is_listed)
                .map(|access| 1 << access as u8)
                .sum(),
            permits: entry.value_of(NACM, "action") == Some("permit"),
        })
    }

    pub fn covers(&self, access: Access) -> bool {
        self.operations & (1 << access as u8) != 0
    }

    /// Whether the rule's path is `/streams`, or the stream's entry there. If so, whether it has
    /// the stream's name in it.
    pub fn covers_stream(&self, stream: &str, user: &str) -> Option<bool> {
        let Subject::Data(InstancePath(steps)) = &self.subject else { return None };
        let keys = match steps.as_slice() {
            [top] if top.name.is(SN, "streams") => &[][..],
            [top, entry] if top.name.is(SN, "streams") && entry.name.is(SN, "stream") => {
                &entry.predicates
            }
            _ => return None,
        };
        let holds = |predicate: &Predicate| match predicate {
            Predicate::Equals(_, name) => name.as_deref().unwrap_or(user) == stream,
            Predicate::Position(_) => false,
        };
        keys.iter().all(holds).then_some(!keys.is_empty())
    }
}
