//! `edit-config`, `get`, `get-config` and `status`.

use crate::rig::{Collector, Device, SN, assert_has, subscriptions, until};

#[test]
fn what_get_config_prints_restores_the_configuration() {
    let device = Device::new();
    let collector = Collector::new();
    let _agent = device.start();
    device.configure(&collector.subscription(1));
    let saved = device.run("get-config").succeeds();
    assert_has(&saved, "<id>1</id>");
    device.configure("<subscription nc:operation='delete'><id>1</id></subscription>");
    device.configure(&collector.subscription(2));
    assert_ne!(device.run("get-config").succeeds(), saved);
    device.write("saved.xml", &saved);
    device.run("edit-config --default-operation replace saved.xml").succeeds();
    assert_eq!(device.run("get-config").succeeds(), saved);
}

#[test]
fn a_refused_or_test_only_edit_changes_nothing() {
    let device = Device::new();
    let collector = Collector::new();
    let _agent = device.start();
    let before = device.run("get-config").succeeds();
    let good = collector.subscription(1);
    device.feed("edit-config --test-only -", subscriptions(&good)).succeeds();
    for (bad, complaint) in [
        (collector.subscription(2).replace("<stream>", "<dscp>64</dscp><stream>"), "dscp"),
        (collector.subscription(2).replace("<stream>", "<colour/><stream>"), "colour"),
        ("<subscription nc:operation='delete'><id>9</id></subscription>".into(), "data-missing"),
        ("<subscription>".into(), "line "),
    ] {
        for command in ["edit-config -", "edit-config --test-only -"] {
            device.feed(command, subscriptions(&format!("{good}{bad}"))).fails(1, complaint);
        }
    }
    device.feed("edit-config -", "").fails(1, "standard input");
    assert_eq!(device.run("get-config").succeeds(), before);
}

#[test]
fn get_adds_the_state_and_obeys_a_filter() {
    let device = Device::new();
    let collector = Collector::new();
    let _agent = device.start();
    device.configure(&collector.subscription(1));
    let state = "<configured-subscription-state>valid<";
    assert_has(&device.run("get").succeeds(), state);
    assert!(!device.run("get-config").succeeds().contains(state));
    let streams = device.feed("get --filter -", format!("<streams xmlns='{SN}'/>")).succeeds();
    assert_has(&streams, "<name>NETCONF</name>");
    assert!(!streams.contains(state));
    device.feed("get --filter -", "<streams").fails(1, "line 1");
}

#[test]
fn status_shows_an_absent_receivers_backlog_and_error() {
    let device = Device::new();
    let collector = Collector::new();
    let _agent = device.start();
    assert_has(&device.run("status").succeeds(), "No subscriptions.");
    device.configure(&collector.subscription(1));
    device.emit(0..7);
    let receiver = until("a failed call", || {
        Some(device.receiver()).filter(|receiver| receiver["last-error"].is_string())
    });
    assert_has(receiver["last-error"].as_str().unwrap(), "cannot connect to 127.0.0.1");
    assert_eq!(receiver["peer"], collector.address.to_string());
    assert_eq!(receiver["backlog"], 7);

    let tables = device.run("status").succeeds();
    let row: Vec<_> = tables.lines().nth(1).unwrap().split_whitespace().collect();
    assert_eq!(row[..4], ["1", "NETCONF", "valid", "noc"]);
    assert_eq!(row[6..], ["0", "7", "0"]);
    assert_has(&tables, "last error: ");
}

#[test]
fn status_says_why_a_subscription_is_invalid() {
    let device = Device::new();
    let collector = Collector::new();
    let _agent = device.start();
    device.configure(&collector.subscription(1).replace("NETCONF", "alarms"));
    let subscription = &device.status()["subscriptions"][0];
    assert_eq!(subscription["state"], "invalid");
    assert_has(subscription["invalid-reason"].as_str().unwrap(), "alarms");
}
