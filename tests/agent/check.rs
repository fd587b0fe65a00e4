//! `check`, which needs no agent.

use std::fs;

use crate::rig::{Device, assert_has};

const EXAMPLE: &str = include_str!("../../examples/subscription.xml");

#[test]
fn the_example_passes_and_nothing_is_stored() {
    let device = Device::new();
    assert_has(&device.feed("check -", EXAMPLE).succeeds(), "ok, subscriptions: 1");
    assert_eq!(fs::read_dir(device.path("state")).unwrap().count(), 0);
}

#[test]
fn a_bad_configuration_fails_whether_given_or_the_factory_default() {
    let device = Device::new();
    device.write("bad.xml", EXAMPLE.replace("<dscp>16", "<dscp>64"));
    device.run("check bad.xml").fails(1, "dscp");
    device.run("check absent.xml").fails(1, "cannot read absent.xml");
    device.set("factory-default = 'bad.xml'");
    device.run("check").fails(1, "dscp");
}

#[test]
fn an_unknown_stream_is_only_a_warning() {
    let device = Device::new();
    let mut check = device.feed("check -", EXAMPLE.replace("NETCONF", "alarms"));
    check.await_log("there is no stream \"alarms\"");
    check.succeeds();
}

#[test]
fn check_and_run_refuse_the_same_settings() {
    let misspelt = Device::new();
    let keyless = Device::new();
    misspelt.set("state-folder = 'x'");
    fs::remove_file(keyless.path("keys/agent.key")).unwrap();
    for command in ["check", "run"] {
        misspelt.run(command).fails(1, "line 1, column 1: unknown field `state-folder`");
        keyless.run(command).fails(1, "agent.key");
    }
}
