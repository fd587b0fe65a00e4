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
