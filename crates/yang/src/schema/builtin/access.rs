//! RFC 8341's data nodes.

use super::builder::{In, UINT32, enumeration};
use crate::schema::module;
use crate::{Definition, Kind, Type};

const NACM: In = In(module::NACM);

pub(super) fn nodes() -> Vec<Definition> {
    let action = |local| NACM.leaf(local, enumeration(0, "permit deny"));
    let ordered =
        |local, children| NACM.node(local, Kind::List { keys: 1, user_ordered: true }, children);
    let group = vec![NACM.leaf("name", Type::GroupName), NACM.leaf_list("user-name", Type::Name)];
    let rule = vec![
        NACM.leaf("name", Type::Name),
        NACM.leaf("module-name", Type::Name).default("*"),
        NACM.leaf("rpc-name", Type::Name).case("rule-type", "protocol-operation"),
        NACM.leaf("notification-name", Type::Name).case("rule-type", "notification"),
        NACM.leaf("path", Type::NodePath).case("rule-type", "data-node"),
        NACM.leaf("access-operations", Type::AccessOperations).default("*"),
        action("action").mandatory(),
        NACM.text("comment"),
    ];
    let rule_list = vec![
        NACM.leaf("name", Type::Name),
        NACM.leaf_list("group", Type::Name),
        ordered("rule", rule),
    ];
    let children = vec![
        NACM.leaf("enable-nacm", Type::Boolean).default("true"),
        action("read-default").default("permit"),
        action("write-default").default("deny"),
        action("exec-default").default("permit"),
        NACM.leaf("enable-external-groups", Type::Boolean).default("true"),
        NACM.leaf("denied-operations", UINT32).state().volatile(),
        NACM.leaf("denied-data-writes", UINT32).state().volatile(),
        NACM.leaf("denied-notifications", UINT32).state().volatile(),
        NACM.container("groups", vec![NACM.list("group", 1, group)]),
        ordered("rule-list", rule_list),
    ];
    vec![Definition { secret: true, ..NACM.container("nacm", children) }]
}
