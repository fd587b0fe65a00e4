//! The library's `Producer`.

use std::io::ErrorKind;
use std::os::unix::net::UnixListener;
use std::time::Duration;

use homeward::Producer;

use crate::rig::{Device, PATIENCE, SN, tick};

pub fn connect(device: &Device) -> Producer {
    let mut producer = Producer::connect(device.path("run/events.sock")).unwrap();
    producer.set_timeout(Some(PATIENCE));
    producer
}

#[test]
fn each_refusal_has_its_code_and_leaves_the_connection_usable() {
    let device = Device::new();
    let _agent = device.start();
    let mut producer = connect(&device);
    for (stream, event, code) in [
        ("NETCONF", "<open xmlns='urn:example:door'>".into(), "malformed"),
        ("NETCONF", format!("<replay-completed xmlns='{SN}'/>"), "forbidden"),
        ("NETCONF", tick(1).repeat(10_000), "too-big"),
        ("other", tick(1), "unknown-stream"),
    ] {
        assert_eq!(producer.publish(stream, event).unwrap().unwrap_err().code, code);
    }
    assert_eq!(producer.send("a b", tick(1)).unwrap_err().kind(), ErrorKind::InvalidInput);
    assert_eq!(producer.publish("NETCONF", tick(1)).unwrap(), Ok(()));
    assert_eq!(device.records("NETCONF"), 1);
}

#[test]
fn pipelined_events_are_all_answered_and_refusals_keep_their_numbers() {
    let device = Device::new();
    let _agent = device.start();
    let mut producer = connect(&device);
    for number in 1..=5000 {
        let event = if number % 2000 == 0 { "<bad>".into() } else { tick(number) };
        assert_eq!(producer.send("NETCONF", event).unwrap(), u64::from(number));
    }
    producer.wait().unwrap();
    let refused = std::iter::from_fn(|| producer.next_refusal()).map(|refusal| refusal.number);
    assert_eq!(refused.collect::<Vec<_>>(), [2000, 4000]);
    assert_eq!((producer.answered(), device.records("NETCONF")), (5000, 4998));
}

#[test]
fn a_dead_agent_is_an_error_and_not_an_answer() {
    let device = Device::new();
    let agent = device.start();
    let mut producer = connect(&device);
    producer.publish("NETCONF", tick(1)).unwrap().unwrap();
    drop(agent);
    assert!(producer.publish("NETCONF", tick(2)).is_err());
    assert_eq!(producer.answered(), 1);
}

#[test]
fn silence_ends_in_a_timeout() {
    let device = Device::new();
    let _silent = UnixListener::bind(device.path("run/events.sock")).unwrap();
    let mut producer = connect(&device);
    producer.set_timeout(Some(Duration::from_millis(20)));
    assert_eq!(producer.publish("NETCONF", tick(1)).unwrap_err().kind(), ErrorKind::TimedOut);
}

#[cfg(feature = "yang-push")]
mod state {
    use std::io::{Read, Write};
    use std::os::unix::net::UnixStream;

    use super::*;
    use crate::rig::{Process, until};

    const MODULE: &str = "module example-fans { namespace urn:example:fans; prefix f;
        container fans { config false; list fan { key name;
            leaf name { type string; } leaf speed { type uint8; } } } }";
    const NETCONF: &str = "urn:ietf:params:xml:ns:netconf:base:1.0";

    fn start() -> (Device, Process) {
        let device = Device::new();
        std::fs::create_dir_all(device.path("yang")).unwrap();
        device.write("yang/example-fans.yang", MODULE);
        let agent = device.start();
        (device, agent)
    }

    fn fan(name: &str, speed: u32) -> String {
        let entry = format!("<fan><name>{name}</name><speed>{speed}</speed></fan>");
        format!("<fans xmlns='urn:example:fans'>{entry}</fans>")
    }

    /// Each fan that a `get` returns, as its name and its speed.
    fn fans(device: &Device) -> Vec<String> {
        let mut session = UnixStream::connect(device.path("run/netconf.sock")).unwrap();
        session.set_read_timeout(Some(PATIENCE)).unwrap();
        let base = "<capability>urn:ietf:params:netconf:base:1.0</capability>";
        let messages = format!(
            "<hello xmlns='{NETCONF}'><capabilities>{base}</capabilities></hello>]]>]]>\
             <rpc xmlns='{NETCONF}' message-id='1'><get/></rpc>]]>]]>\
             <rpc xmlns='{NETCONF}' message-id='2'><close-session/></rpc>]]>]]>"
        );
        session.write_all(messages.as_bytes()).unwrap();
        let mut replies = String::new();
        session.read_to_string(&mut replies).unwrap();
        assert!(replies.contains("<data>"), "{replies}");
        let entries = replies.split("<fan><name>").skip(1);
        let values = entries.map(|entry| entry.split_once("</speed>").unwrap().0);
        values.map(|values| values.replace("</name><speed>", " ")).collect()
    }

    fn await_success(producer: &mut Producer) {
        producer.wait().unwrap();
        assert_eq!(producer.next_refusal(), None);
    }

    #[test]
    fn merge_state_adds_to_what_is_there_in_either_encoding() {
        let (device, _agent) = start();
        let mut producer = connect(&device);
        producer.merge_state(fan("a", 1)).unwrap();
        producer.merge_state(r#"{"example-fans:fans":{"fan":[{"name":"b","speed":2}]}}"#).unwrap();
        producer.merge_state(fan("a", 3)).unwrap();
        await_success(&mut producer);
        assert_eq!(fans(&device), ["a 3", "b 2"]);
    }

    #[test]
    fn replace_state_and_delete_state_touch_only_the_producers_own() {
        let (device, _agent) = start();
        let mut other = connect(&device);
        other.merge_state(fan("other", 9)).unwrap();
        await_success(&mut other);
        let mut producer = connect(&device);
        producer.merge_state(fan("a", 1)).unwrap();
        producer.replace_state(fan("b", 2)).unwrap();
        producer.merge_state(fan("c", 3)).unwrap();
        await_success(&mut producer);
        assert_eq!(fans(&device), ["b 2", "c 3", "other 9"]);

        producer.delete_state("/example-fans:fans/fan=b").unwrap();
        producer.delete_state("/example-fans:fans/fan=other").unwrap();
        await_success(&mut producer);
        assert_eq!(fans(&device), ["c 3", "other 9"]);
        producer.delete_state("/").unwrap();
        await_success(&mut producer);
        assert_eq!(fans(&device), ["other 9"]);
    }

    #[test]
    fn only_what_follows_keep_state_outlasts_the_connection() {
        let (device, _agent) = start();
        let mut producer = connect(&device);
        producer.merge_state(fan("brief", 1)).unwrap();
        producer.keep_state("monitor").unwrap();
        producer.merge_state(fan("kept", 2)).unwrap();
        await_success(&mut producer);
        assert_eq!(fans(&device), ["brief 1", "kept 2"]);
        drop(producer);
        until("the connection's state to go", || (fans(&device) == ["kept 2"]).then_some(()));

        let mut successor = connect(&device);
        successor.keep_state("monitor").unwrap();
        successor.replace_state(fan("new", 3)).unwrap();
        await_success(&mut successor);
        assert_eq!(fans(&device), ["new 3"]);
    }

    #[test]
    fn state_requests_are_numbered_with_the_events_and_refused_one_by_one() {
        let (device, _agent) = start();
        let mut producer = connect(&device);
        let numbers = [
            producer.send("NETCONF", tick(1)),
            producer.merge_state(fan("a", 1)),
            producer.merge_state(fan("a", 256)),
            producer.replace_state("<fans"),
            producer.delete_state("/example-fans:nothing"),
            producer.keep_state("two words"),
            producer.merge_state(fan("b", 2)),
        ];
        assert_eq!(numbers.map(Result::unwrap), [1, 2, 3, 4, 5, 6, 7]);
        producer.wait().unwrap();
        let refusals = std::iter::from_fn(|| producer.next_refusal());
        let refusals = Vec::from_iter(refusals.map(|it| format!("{} {}", it.number, it.code)));
        assert_eq!(refusals, ["3 invalid", "4 malformed", "5 invalid", "6 malformed"]);
        assert_eq!(fans(&device), ["a 1", "b 2"]);
    }
}
