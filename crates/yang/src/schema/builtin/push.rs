//! RFC 8641's nodes and notifications, and RFC 9196's capabilities. Each list is empty in a build
//! without YANG-Push.

use super::builder::{ANY_IDENTITY, In, UINT32, enumeration};
use crate::schema::module::{self, DATASTORES, HAS_PUSH};
use crate::{Definition, Name, Type};

const YP: In = In(module::YP);
const SYSC: In = In(module::SYSC);
const NOTC: In = In(module::NOTC);

/// A subscription's own check says which of these can be subscribed to.
const DATASTORE_NAMES: &[Name] = &[
    Name::new(DATASTORES, "running"),
    Name::new(DATASTORES, "operational"),
    Name::new(DATASTORES, "candidate"),
    Name::new(DATASTORES, "startup"),
    Name::new(DATASTORES, "intended"),
    Name::new(DATASTORES, "conventional"),
    Name::new(DATASTORES, "dynamic"),
];

pub(super) fn tops() -> Vec<Definition> {
    if !HAS_PUSH {
        return Vec::new();
    }
    let update = |local, content| {
        let flag = YP.leaf("incomplete-update", Type::Empty);
        YP.notification(local, vec![YP.leaf("id", UINT32), content, flag])
    };
    let mut edit: Vec<_> =
        ["edit-id", "operation", "target", "point", "where"].map(|local| YP.text(local)).into();
    edit.push(YP.anydata("value"));
    let patch = YP.container("yang-patch", vec![YP.text("patch-id"), YP.list("edit", 1, edit)]);
    vec![
        update("push-update", YP.anydata("datastore-contents")),
        update("push-change-update", YP.container("datastore-changes", vec![patch])),
        capabilities().state(),
    ]
}

/// What stands beside the stream filters.
pub(super) fn filters() -> Option<Definition> {
    HAS_PUSH.then(|| {
        let children = [YP.leaf("filter-id", Type::Name)].into_iter().chain(filter_spec());
        YP.list("selection-filter", 1, children.collect())
    })
}

/// Those of a subscription.
pub(super) fn parameters() -> Vec<Definition> {
    if !HAS_PUSH {
        return Vec::new();
    }
    let name =
        Type::reference("/sn:filters/yp:selection-filter/yp:filter-id", module::YP, Type::Name);
    let [subtree, xpath] =
        filter_spec().map(|each| each.case("selection-filter", "within-subscription"));
    let target = [
        YP.leaf("datastore", Type::Identity(DATASTORE_NAMES)).mandatory(),
        YP.leaf("selection-filter-ref", name).case("selection-filter", "by-reference"),
        subtree,
        xpath,
    ];
    let periodic =
        vec![YP.leaf("period", UINT32).mandatory(), YP.leaf("anchor-time", Type::DateAndTime)];
    let on_change = vec![
        YP.leaf("dampening-period", UINT32).default("0"),
        YP.leaf("sync-on-start", Type::Boolean).default("true"),
        YP.leaf_list("excluded-change", enumeration(0, "create delete insert move replace")),
    ];
    let others = [
        YP.container("periodic", periodic).presence().case("update-trigger", "periodic"),
        YP.container("on-change", on_change).presence().case("update-trigger", "on-change"),
        In(module::HW).leaf("journal-updates", Type::Empty),
    ];
    target.map(|each| each.required_case("target", "datastore")).into_iter().chain(others).collect()
}

fn filter_spec() -> [Definition; 2] {
    let [subtree, xpath] = ["datastore-subtree-filter", "datastore-xpath-filter"];
    [
        YP.anydata(subtree).case("filter-spec", subtree),
        YP.leaf(xpath, Type::XPath).case("filter-spec", xpath),
    ]
}

fn capabilities() -> Definition {
    let subscriptions = || {
        let children = vec![
            NOTC.text("periodic-notifications-supported"),
            NOTC.leaf("minimum-update-period", UINT32),
            NOTC.text("on-change-supported"),
            NOTC.leaf("minimum-dampening-period", UINT32),
            NOTC.leaf_list("supported-excluded-change-type", Type::Text),
        ];
        NOTC.container("subscription-capabilities", children)
    };
    let node = vec![SYSC.leaf("node-selector", Type::NodePath), subscriptions()];
    let datastore =
        vec![SYSC.leaf("datastore", ANY_IDENTITY), SYSC.list("per-node-capabilities", 0, node)];
    let children = vec![SYSC.list("datastore-capabilities", 1, datastore), subscriptions()];
    SYSC.container("system-capabilities", children)
}
