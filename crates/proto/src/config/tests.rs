//! Edits of the datastore, their refusals, and what they store.

use std::collections::BTreeMap;

use homeward_yang::schema::module::{HW, NETCONF, SN};
use homeward_yang::{Node, Schema, TreeLimits};

use super::*;
use crate::limits::Limits;
use crate::model::{Subscription, SubscriptionId};

const BODY: &str = "<stream>NETCONF</stream><transport>hw:netconf-tls</transport>\
    <receivers><receiver><name>r</name><hw:address>192.0.2.1</hw:address></receiver></receivers>";

fn config(inner: &str) -> Node {
    let xml =
        format!("<nc:config xmlns='{SN}' xmlns:hw='{HW}' xmlns:nc='{NETCONF}'>{inner}</nc:config>");
    homeward_yang::parse(xml.as_bytes(), TreeLimits::WIDEST).unwrap()
}

/// `operation` goes on the `<subscription>`, unless it is empty.
fn entry(operation: &str, id: u32, inner: &str) -> String {
    let attribute =
        if operation.is_empty() { String::new() } else { format!(" nc:operation='{operation}'") };
    format!(
        "<subscriptions><subscription{attribute}><id>{id}</id>{inner}</subscription></subscriptions>"
    )
}

fn edit(datastore: &mut Datastore, default: Operation, xml: &str) -> Result<Change, String> {
    let change = datastore.plan_edit(&config(xml), default).map_err(|error| error.to_string())?;
    datastore.commit(&change, false);
    Ok(change)
}

fn merge(datastore: &mut Datastore, xml: &str) -> Result<Change, String> {
    edit(datastore, Operation::Merge, xml)
}

/// With subscription 1, whose DSCP is 8.
fn datastore() -> Datastore {
    let mut datastore = Datastore::new(
        Schema::builtin().into(),
        Limits { subscriptions: 20, receivers: 2, ..Limits::default() },
    );
    merge(&mut datastore, &entry("", 1, &format!("{BODY}<dscp>8</dscp>"))).unwrap();
    datastore
}

fn modified(datastore: &mut Datastore, default: Operation, xml: &str) -> Subscription {
    edit(datastore, default, xml).unwrap().configured.remove(0)
}

#[test]
fn merge_keeps_what_it_does_not_name_and_replace_drops_it() {
    let mut datastore = datastore();
    let merged =
        modified(&mut datastore, Operation::Merge, &entry("", 1, "<purpose> a </purpose>"));
    assert_eq!((merged.params.dscp.value(), merged.params.purpose.as_deref()), (8, Some(" a ")));
    assert_eq!(merged.receivers[0].peer.to_string(), "192.0.2.1:4335");
    let replaced = modified(&mut datastore, Operation::Merge, &entry("replace", 1, BODY));
    assert_eq!((replaced.params.dscp.value(), replaced.params.purpose.as_deref()), (0, None));
}

#[test]
fn replace_as_the_default_replaces_everything() {
    let mut datastore = datastore();
    merge(&mut datastore, "<filters><stream-filter><name>f</name></stream-filter></filters>")
        .unwrap();
    let change = edit(&mut datastore, Operation::Replace, &entry("", 2, BODY)).unwrap();
    assert_eq!(
        (change.deleted, change.configured.len(), change.entries.len()),
        (vec![SubscriptionId(1)], 1, 3)
    );
    edit(&mut datastore, Operation::Replace, "").unwrap();
    assert!(datastore.running().children.is_empty());
}

#[test]
fn none_changes_only_what_has_an_operation() {
    let mut datastore = datastore();
    let changed = modified(
        &mut datastore,
        Operation::None,
        &entry("", 1, "<dscp>9</dscp><purpose nc:operation='create'/>"),
    );
    assert_eq!((changed.params.dscp.value(), changed.params.purpose.is_some()), (8, true));
    assert!(
        edit(&mut datastore, Operation::None, &entry("", 2, BODY))
            .err()
            .unwrap()
            .starts_with("data-missing")
    );
    edit(&mut datastore, Operation::None, &entry("delete", 1, "")).unwrap();
    edit(&mut datastore, Operation::None, &entry("create", 2, BODY)).unwrap();
}

#[test]
fn remove_is_delete_without_the_complaint() {
    let mut datastore = datastore();
    assert!(merge(&mut datastore, &entry("remove", 2, "")).unwrap().entries.is_empty());
    assert_eq!(
        modified(&mut datastore, Operation::Merge, &entry("", 1, "<dscp nc:operation='delete'/>"))
            .params
            .dscp
            .value(),
        0
    );
    assert_eq!(
        merge(&mut datastore, "<subscriptions nc:operation='remove'/>").unwrap().deleted,
        [SubscriptionId(1)]
    );
}

#[test]
fn a_node_of_one_case_deletes_those_of_the_other() {
    let mut datastore = datastore();
    merge(
        &mut datastore,
        &entry("", 1, "<source-vrf>mgmt</source-vrf><source-address>192.0.2.9</source-address>"),
    )
    .unwrap();
    let origin = modified(
        &mut datastore,
        Operation::Merge,
        &entry("", 1, "<source-interface>eth0</source-interface>"),
    )
    .origin;
    assert_eq!(
        (origin.device.as_deref(), origin.device_is_vrf, origin.address),
        (Some("eth0"), false, None)
    );
}

#[test]
fn another_spelling_of_the_same_values_changes_nothing() {
    let xml = format!(
        "<subscriptions><subscription><dscp>\n +08\n</dscp><id> 01 </id><stream> NETCONF </stream>\
         <transport xmlns:z='{HW}'> z:netconf-tls </transport>\
         <receivers><receiver><name> r </name></receiver></receivers></subscription></subscriptions>"
    );
    assert!(merge(&mut datastore(), &xml).unwrap().entries.is_empty());
}

#[test]
fn each_refusal_has_its_tag_and_its_path() {
    let receiver = |inner: &str| {
        entry("", 1, &format!("<receivers><receiver><name>r</name>{inner}</receiver></receivers>"))
    };
    let of_first = |inner: &str| entry("", 1, inner);
    let in_receiver = "/sn:receivers/sn:receiver[sn:name='r']";
    let extra =
        |name: &str| format!("<receiver><name>{name}</name><hw:address>a</hw:address></receiver>");
    let cases = [
        (entry("create", 1, BODY), "data-exists", String::new()),
        (of_first("<purpose nc:operation='delete'/>"), "data-missing", "/sn:purpose".into()),
        (of_first("<dscp>64</dscp>"), "invalid-value", "/sn:dscp".into()),
        (of_first("<dscp>1</dscp><dscp>2</dscp>"), "bad-element", "/sn:dscp".into()),
        (of_first("<dscp><x/></dscp>"), "unknown-element", "/sn:dscp/sn:x".into()),
        (of_first("<dscp nc:operation='erase'/>"), "bad-attribute", "/sn:dscp".into()),
        (of_first("<dscp operation='delete'/>"), "unknown-attribute", "/sn:dscp".into()),
        (of_first("<stop-time>2026-03-01</stop-time>"), "invalid-value", "/sn:stop-time".into()),
        (
            of_first("<configured-replay>false</configured-replay>"),
            "invalid-value",
            "/sn:configured-replay".into(),
        ),
        (
            of_first("<transport>hw:carrier-pigeon</transport>"),
            "invalid-value",
            "/sn:transport".into(),
        ),
        (of_first("<transport>z:netconf-tls</transport>"), "invalid-value", "/sn:transport".into()),
        (of_first("<transport nc:operation='delete'/>"), "missing-element", "/sn:transport".into()),
        (of_first("<stream nc:operation='delete'/>"), "data-missing", String::new()),
        (of_first("<encoding>encode-cbor</encoding>"), "invalid-value", "/sn:encoding".into()),
        (of_first("<weighting>256</weighting>"), "invalid-value", "/sn:weighting".into()),
        (
            of_first("<stream-xpath-filter>/a[</stream-xpath-filter>"),
            "invalid-value",
            "/sn:stream-xpath-filter".into(),
        ),
        (of_first("<identifier>1</identifier>"), "unknown-element", "/sn:identifier".into()),
        (of_first("<x xmlns='urn:x'/>"), "unknown-namespace", String::new()),
        (
            of_first("<stream-filter-name>f</stream-filter-name>"),
            "data-missing",
            "/sn:stream-filter-name".into(),
        ),
        (
            of_first("<source-interface>a/b</source-interface>"),
            "invalid-value",
            "/sn:source-interface".into(),
        ),
        (
            of_first("<source-interface>a</source-interface><source-vrf>b</source-vrf>"),
            "bad-element",
            "/sn:source-vrf".into(),
        ),
        (
            of_first("<source-address>::1</source-address>"),
            "invalid-value",
            "/sn:source-address".into(),
        ),
        (
            of_first("<receivers nc:operation='delete'/>"),
            "operation-failed",
            "/sn:receivers/sn:receiver".into(),
        ),
        (
            of_first("<receivers><receiver/></receivers>"),
            "missing-element",
            "/sn:receivers/sn:receiver".into(),
        ),
        (
            of_first(&format!("<receivers>{}{}</receivers>", extra("s"), extra("t"))),
            "resource-denied",
            "/sn:receivers".into(),
        ),
        (
            of_first(&format!("<purpose>{}</purpose>", "x".repeat(8193))),
            "too-big",
            "/sn:purpose".into(),
        ),
        (of_first("text"), "bad-element", String::new()),
        (receiver("<state>active</state>"), "unknown-element", format!("{in_receiver}/sn:state")),
        (receiver("<port>1</port>"), "unknown-element", format!("{in_receiver}/sn:port")),
        (receiver("<hw:port>0</hw:port>"), "invalid-value", format!("{in_receiver}/hw:port")),
        (
            receiver("<hw:address>192.0.2.256</hw:address>"),
            "invalid-value",
            format!("{in_receiver}/hw:address"),
        ),
        (
            receiver("<hw:address>host:4335</hw:address>"),
            "invalid-value",
            format!("{in_receiver}/hw:address"),
        ),
        (
            receiver("<hw:address nc:operation='delete'/>"),
            "missing-element",
            format!("{in_receiver}/hw:address"),
        ),
    ];
    for (xml, tag, path) in cases {
        let error = merge(&mut datastore(), &xml).err().unwrap_or_default();
        let expected = format!("{tag} at /sn:subscriptions/sn:subscription[sn:id='1']{path}: ");
        assert!(error.starts_with(&expected), "{xml}\n{error}");
    }
}

#[test]
fn a_filter_that_is_in_use_cannot_be_deleted() {
    let mut datastore = datastore();
    let filter = "<filters><stream-filter><name>f</name></stream-filter></filters>";
    merge(&mut datastore, &(entry("", 1, "<stream-filter-name>f</stream-filter-name>") + filter))
        .unwrap();
    assert!(
        merge(&mut datastore, "<filters nc:operation='delete'/>")
            .err()
            .unwrap()
            .starts_with("data-missing")
    );
}

#[test]
fn the_limit_on_subscriptions_is_exact() {
    let mut datastore = datastore();
    merge(&mut datastore, &(2..=20).map(|id| entry("", id, BODY)).collect::<String>()).unwrap();
    assert!(
        merge(&mut datastore, &entry("", 21, BODY)).err().unwrap().starts_with("resource-denied")
    );
}

#[test]
fn the_stored_entries_always_restore_to_the_running_tree() {
    for seed in 0..50 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut datastore = Datastore::new(Schema::builtin().into(), Limits::default());
        let mut stored = BTreeMap::new();
        let mut model = BTreeMap::new();
        for _ in 0..40 {
            let mut xml = String::new();
            let mut next = model.clone();
            let mut sound = true;
            for id in random.choose_multiple(0..14, 3) {
                let operation =
                    random.choice(["merge", "replace", "create", "delete", "remove"]).unwrap();
                let dscp = random.u8(..66);
                xml += &entry(operation, id, &format!("{BODY}<dscp>{dscp}</dscp>"));
                sound &= match operation {
                    "delete" | "remove" => next.remove(&id).is_some() || operation == "remove",
                    _ => (next.insert(id, dscp).is_none() || operation != "create") && dscp < 64,
                };
            }
            let result = merge(&mut datastore, &xml);
            assert_eq!(result.is_ok(), sound, "seed {seed}");
            for (key, value) in result.map(|change| change.entries).unwrap_or_default() {
                stored.remove(&key);
                stored.extend(value.map(|xml| (key, xml)));
            }
            if sound {
                model = next;
            }
            let restored = Datastore::new(Schema::builtin().into(), Limits::default())
                .restore(stored.values().map(String::as_bytes))
                .unwrap();
            assert_eq!(&restored.tree, datastore.running(), "seed {seed}");
            let params =
                restored.configured.iter().map(|each| (each.params.id.0, each.params.dscp.value()));
            assert_eq!(Vec::from_iter(params), Vec::from_iter(model.clone()), "seed {seed}");
        }
    }
}
