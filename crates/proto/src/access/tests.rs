use std::rc::Rc;

use homeward_yang::parse;
use homeward_yang::schema::module::{EVENTS, HW, NACM, NETCONF, SN};
use homeward_yang::{Name, Node, Schema, TreeLimits};

use super::*;
use crate::config::{Datastore, Operation, Target, differences};
use crate::limits::Limits;

struct Device {
    schema: Rc<Schema>,
    datastore: Datastore,
}

fn xml(inner: &str) -> Node {
    let text =
        format!("<config xmlns:nc='{NETCONF}' xmlns:sn='{SN}' xmlns:hw='{HW}'>{inner}</config>");
    parse(text.as_bytes(), TreeLimits::WIDEST).unwrap()
}

fn subscription(attributes: &str, id: u32, inner: &str) -> String {
    format!(
        "<subscriptions xmlns='{SN}'><subscription {attributes}><id>{id}</id>{inner}</subscription></subscriptions>"
    )
}

const TERMS: &str = "<stream>NETCONF</stream><transport>hw:netconf-tls</transport><source-vrf>v</source-vrf>\
    <receivers><receiver><name>r</name><hw:address>::1</hw:address></receiver></receivers>";

impl Device {
    /// With subscriptions 1 and 2. The rules are those of the group that ann and admin are in.
    fn new(settings: &str, rules: &[(&str, &str)]) -> Self {
        let rules = rules.iter().enumerate().map(|(n, (action, rest))| {
            format!("<rule><name>{n}</name>{rest}<action>{action}</action></rule>")
        });
        let mut device = Self::unconfigured();
        device.merge(&format!(
            "<nacm xmlns='{NACM}'>{settings}<groups><group><name>g</name><user-name>ann</user-name>\
             <user-name>admin</user-name></group></groups><rule-list><name>l</name><group>*</group>{}</rule-list></nacm>",
            rules.collect::<String>()
        ));
        device
    }

    fn unconfigured() -> Self {
        let schema = Rc::new(Schema::builtin());
        let mut device =
            Self { datastore: Datastore::new(schema.clone(), Limits::default()), schema };
        device.merge(&(subscription("", 1, TERMS) + &subscription("", 2, TERMS)));
        device
    }

    fn merge(&mut self, config: &str) {
        self.datastore
            .commit(&self.datastore.plan_edit(&xml(config), Operation::Merge).unwrap(), false);
    }

    fn rights(&self, name: &str) -> Rights {
        let policy = Policy::new(self.schema.clone(), &["admin".into()])
            .with_config(self.datastore.running());
        policy.rights(&User { name: name.into(), recovery: name == "root" })
    }

    fn may_use(&self, user: &str, namespace: &'static str, local: &'static str) -> bool {
        self.rights(user).check_operation(&Name::new(namespace, local)).is_ok()
    }

    fn write(&self, user: &str, config: &str) -> Result<(), String> {
        let tree = self.datastore.edited(Target::Running, &xml(config), Operation::Merge).unwrap();
        let found = differences(&self.schema.root, self.datastore.running(), &tree);
        self.rights(user).check_changes(&found).map_err(|error| error.to_string())
    }

    fn read(&self, user: &str) -> String {
        self.rights(user).readable(self.datastore.running()).to_xml()
    }
}

#[test]
fn with_no_rules_admin_does_everything_and_others_read_and_subscribe() {
    let device = Device::unconfigured();
    for (namespace, local, open) in [
        (NETCONF, "get", true),
        (SN, "establish-subscription", true),
        (NETCONF, "edit-config", false),
        (NETCONF, "lock", false),
        (NETCONF, "kill-session", false),
        (SN, "kill-subscription", false),
    ] {
        assert!(
            device.may_use("admin", namespace, local) && device.may_use("root", namespace, local)
        );
        assert_eq!(device.may_use("receiver", namespace, local), open, "{local}");
    }
}

#[test]
fn the_first_rule_that_matches_decides_and_binds_all_but_recovery() {
    let rules = [
        ("permit", "<rpc-name>kill-subscription</rpc-name>"),
        (
            "deny",
            "<module-name>ietf-subscribed-notifications</module-name><access-operations>exec</access-operations>",
        ),
    ];
    let device = Device::new("", &rules);
    assert!(device.may_use("ann", SN, "kill-subscription"));
    assert!(!device.may_use("ann", SN, "establish-subscription"));
    assert!(!device.may_use("admin", SN, "establish-subscription"));
    assert!(device.may_use("root", SN, "establish-subscription"));
    assert!(device.may_use("ann", NETCONF, "lock"));
    // A user in no group is not in "*" either.
    assert!(
        device.may_use("bob", SN, "establish-subscription")
            && !device.may_use("bob", SN, "kill-subscription")
    );
    let open = Device::new("<enable-nacm>false</enable-nacm>", &rules);
    assert!(
        open.may_use("bob", SN, "kill-subscription")
            && open.may_use("ann", SN, "establish-subscription")
    );
    let closed = Device::new("<exec-default>deny</exec-default>", &[]);
    assert!(
        !closed.may_use("ann", NETCONF, "get") && closed.may_use("ann", NETCONF, "close-session")
    );
}

#[test]
fn what_may_not_be_read_is_left_out() {
    let rules = [
        ("deny", "<path>/sn:subscriptions/sn:subscription[sn:id='2']</path>"),
        ("deny", "<module-name>homeward-subscriptions</module-name>"),
    ];
    let device = Device::new("", &rules);
    let shown = ["<id>1<", "<id>2<", "::1", "<nacm"];
    assert_eq!(shown.map(|text| device.read("ann").contains(text)), [true, false, false, false]);
    assert_eq!(shown.map(|text| device.read("bob").contains(text)), [true, true, true, false]);
    assert_eq!(shown.map(|text| device.read("root").contains(text)), [true; 4]);
    let keyless =
        Device::new("", &[("deny", "<path>/sn:subscriptions/sn:subscription/sn:id</path>")]);
    assert!(!keyless.read("ann").contains("subscription"));
}

#[test]
fn a_write_needs_the_right_for_just_what_it_alters() {
    let rule = "<path>/sn:subscriptions/sn:subscription[sn:id='1']</path><access-operations>create update</access-operations>";
    let device = Device::new("", &[("permit", rule)]);
    assert_eq!(device.write("bob", &subscription("", 1, TERMS)), Ok(()));
    // The VRF goes as a side effect, which needs no right.
    assert_eq!(
        device.write("ann", &subscription("", 1, "<source-interface>e</source-interface>")),
        Ok(())
    );
    assert_eq!(
        device.write("ann", &subscription("", 2, "<dscp>1</dscp>")).unwrap_err(),
        "access-denied at /sn:subscriptions/sn:subscription[sn:id='2']/sn:dscp: the user \"ann\" may not create data here"
    );
    assert!(
        device
            .write("ann", &subscription("nc:operation='delete'", 1, ""))
            .unwrap_err()
            .contains("may not delete")
    );
}

#[test]
fn the_rules_themselves_are_closed_whatever_the_default() {
    let device = Device::new(
        "<write-default>permit</write-default>",
        &[("deny", "<rpc-name>a</rpc-name>"), ("deny", "<rpc-name>b</rpc-name>")],
    );
    assert_eq!(device.write("ann", &subscription("", 3, TERMS)), Ok(()));
    let moved = "<rule-list><name>l</name><rule xmlns:y='urn:ietf:params:xml:ns:yang:1' y:insert='first'><name>1</name></rule></rule-list>";
    for edit in [
        format!("<nacm xmlns='{NACM}' nc:operation='delete'/>"),
        format!("<nacm xmlns='{NACM}'>{moved}</nacm>"),
    ] {
        assert!(
            device.write("ann", &edit).unwrap_err().starts_with("access-denied: "),
            "it shows no path"
        );
        assert_eq!(device.write("admin", &edit), Ok(()));
    }
}

#[test]
fn events_are_decided_by_name_by_module_and_by_stream() {
    let stream = |name| format!("<path>/sn:streams/sn:stream[sn:name='{name}']</path>");
    let rules = [
        ("deny", "<notification-name>link-up</notification-name>"),
        ("permit", &*stream("open")),
        ("deny", &*stream("closed")),
        ("permit", "<module-name>ietf-alarms</module-name>"),
    ];
    let rights = Device::new("<read-default>deny</read-default>", &rules).rights("ann");
    let reads =
        |stream, namespace, local| rights.may_read_event(stream, &Node::new(namespace, local));
    assert!(
        !rights.reads_every_event() && Device::unconfigured().rights("ann").reads_every_event()
    );
    assert!(reads("NETCONF", "urn:ietf:params:xml:ns:yang:ietf-alarms", "alarm-notification"));
    assert!(!reads("NETCONF", EVENTS, "link-down") && reads("open", EVENTS, "link-down"));
    assert!(!reads("open", EVENTS, "link-up"));
    assert!(rights.may_read_stream("NETCONF") && !rights.may_read_stream("closed"));
}

#[test]
fn listing_the_streams_grants_no_record_and_hiding_them_closes_all() {
    let listing = [("permit", "<path>/sn:streams/sn:stream</path>")];
    let rights = Device::new("<read-default>deny</read-default>", &listing).rights("ann");
    assert!(!rights.may_read_event("NETCONF", &Node::new(EVENTS, "link-up")));
    let rights = Device::new("", &[("deny", "<path>/sn:streams</path>")]).rights("ann");
    assert!(!rights.may_read_stream("NETCONF"));
}

#[test]
fn an_event_with_no_module_is_denied_when_in_doubt() {
    let event = Node::new("urn:a", "top").with(Node::new("urn:a", "inner"));
    let reads = |default: &str, action, rule: &str| {
        let settings = format!("<read-default>{default}</read-default>");
        Device::new(&settings, &[(action, rule)]).rights("ann").may_read_event("s", &event)
    };
    let path = |path| format!("<path xmlns:a='urn:a'>{path}</path>");
    assert!(!reads("permit", "deny", &path("/a:top/a:inner")));
    assert!(!reads("deny", "permit", &path("/a:top/a:inner")));
    assert!(reads("deny", "permit", &path("/a:top")));
    assert!(reads("permit", "deny", &path("/")));
    let by_name = "<module-name>acme</module-name><notification-name>top</notification-name>";
    assert!(!reads("permit", "deny", by_name) && !reads("deny", "permit", by_name));
}
