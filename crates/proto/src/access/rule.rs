//! One entry of a `rule-list` (RFC 8341 3.5.2), as typed values.

use std::rc::Rc;

use homeward_yang::schema::module::{NACM, SN};
use homeward_yang::{InstancePath, Node, Predicate};

/// RFC 8341's access operations.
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

/// A rule permits or denies some access operations on what its module and its type match.
pub(super) struct Rule {
    /// `module-name`. Here and in `rule_type`, `None` stands for `*`.
    pub module: Option<String>,
    pub rule_type: RuleType,
    /// A bit for each `Access`.
    operations: u8,
    pub permits: bool,
}

/// RFC 8341's `rule-type` choice. A rule that has none of its cases is about `Anything`.
pub(super) enum RuleType {
    Anything,
    Operation(Option<String>),
    Notification(Option<String>),
    Data(InstancePath),
}

impl Rule {
    pub fn read(entry: &Node) -> Rc<Self> {
        let named =
            |leaf| entry.value_of(NACM, leaf).map(|name| (name != "*").then(|| name.to_owned()));
        let path = entry.child(NACM, "path").and_then(|leaf| {
            InstancePath::parse(&leaf.text, &|prefix| leaf.scope.resolve(prefix).map(Into::into))
                .ok()
        });
        let rule_type = (named("rpc-name").map(RuleType::Operation))
            .or(named("notification-name").map(RuleType::Notification))
            .or(path.map(RuleType::Data));
        let listed = named("access-operations").flatten();
        let is_listed =
            |access: &Access| listed.as_ref().is_none_or(|names| names.contains(access.name()));
        Rc::new(Self {
            module: named("module-name").flatten(),
            rule_type: rule_type.unwrap_or(RuleType::Anything),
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
        let RuleType::Data(InstancePath(steps)) = &self.rule_type else { return None };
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
