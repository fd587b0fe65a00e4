//! Help, exit codes, `init` and `demo`.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use crate::rig::{Device, Process, assert_has, homeward, subscriptions};

const COMMANDS: &str = "run init emit edit-config get get-config reset status check receive demo";

fn run(arguments: &str) -> Process {
    Process::spawn(&mut homeward(arguments))
}

#[test]
fn the_demo_loses_nothing() {
    assert_has(&run("demo").succeeds(), "Accepted 3000, received 3000 in order, lost 0.");
}

#[test]
fn every_command_is_listed_and_has_help_with_its_exit_codes() {
    let overview = run("--help").succeeds();
    for name in COMMANDS.split(' ') {
        assert_has(&overview, &format!("\n  {name} "));
        let help = run(&format!("{name} --help")).succeeds();
        assert_has(&help, &format!("Usage: homeward {name}"));
        assert_has(&help, "Exit status:");
    }
}

#[test]
fn the_version_is_the_packages() {
    assert_eq!(run("--version").succeeds(), format!("homeward {}\n", env!("CARGO_PKG_VERSION")));
}

#[test]
fn wrong_arguments_exit_with_2() {
    for name in COMMANDS.split(' ') {
        run(&format!("{name} --nonsense")).fails(2, &format!("see `homeward {name} --help`"));
    }
    for (arguments, complaint) in [
        ("", "a command is needed"),
        ("fly", "there is no command \"fly\""),
        ("init", "usage: homeward init"),
        ("init /nonexistent/device --tls-port 65536", "a port number"),
        ("emit a b", "usage: homeward emit"),
        ("emit --stream", "--stream"),
        ("emit --stream ../x", "not a stream name"),
        ("edit-config - --default-operation delete", "merge, replace or none"),
        ("reset one noc", "a subscription's number"),
        ("receive --listen 4335", "an address and a port"),
    ] {
        run(arguments).fails(2, complaint);
    }
}

#[test]
fn missing_settings_exit_with_1() {
    for arguments in ["run", "emit", "edit-config -", "get", "reset 1 noc", "status", "check"] {
        run(arguments).fails(1, "there are no settings at /nonexistent/homeward.toml");
    }
}

#[test]
fn an_absent_agent_exits_with_3() {
    let device = Device::new();
    for arguments in ["emit", "edit-config -", "get", "get-config", "reset 1 noc", "status"] {
        device.feed(arguments, subscriptions("")).fails(3, "cannot reach the agent");
    }
}

#[test]
fn the_config_option_outranks_the_environment() {
    Device::new().run("check --config other.toml").fails(1, "no settings at other.toml");
}

#[test]
fn init_keeps_its_keys_private_and_overwrites_nothing() {
    let device = Device::new();
    let key = device.path("keys/agent.key");
    assert_eq!(key.metadata().unwrap().permissions().mode() & 0o077, 0);
    let before = fs::read(&key).unwrap();
    fs::remove_file(device.path("homeward.toml")).unwrap();
    device.run("init .").fails(1, "exists already");
    assert_eq!(fs::read(&key).unwrap(), before);
    assert!(!device.path("homeward.toml").exists());
}
