//! `emit`.

use std::io::Write;
use std::process::Stdio;

use crate::rig::{Device, Process, SN, tick, until};

#[test]
fn events_go_only_to_the_stream_that_is_named() {
    let device = Device::new();
    device.set("streams = [{ name = 'alarms' }]");
    let _agent = device.start();
    device.write("events.xml", include_str!("../../examples/events.xml"));
    device.run("emit events.xml").succeeds();
    device.feed("emit --stream alarms", tick(1)).succeeds();
    device.feed("emit --stream other", tick(2)).fails(1, "0 accepted, 1 refused");
    device.run("emit absent.xml").fails(1, "cannot read absent.xml");
    assert_eq!((device.records("NETCONF"), device.records("alarms")), (2, 1));
}

#[test]
fn a_refused_event_is_located_and_its_neighbours_are_stored() {
    let device = Device::new();
    device.set("limits.event-bytes = 4096");
    let _agent = device.start();
    let refused = [
        "<no-namespace/>".into(),
        format!("<subscription-terminated xmlns='{SN}'/>"),
        format!("<big xmlns='urn:example:big'>{}</big>", "x".repeat(5000)),
    ];
    for event in refused {
        let mut emit = device.feed("emit", format!("{}{event}\n{}", tick(1), tick(2)));
        emit.await_log("event 2: line 2, column 1");
        emit.fails(1, "2 accepted, 1 refused");
    }
    assert_eq!(device.records("NETCONF"), 6);
}

#[test]
fn input_that_breaks_off_fails_and_keeps_the_events_before() {
    let device = Device::new();
    let _agent = device.start();
    for tail in [&b"<tick xmlns='urn:example:clock'><n>"[..], b"\xff\xff"] {
        device.feed("emit", [tick(1).as_bytes(), tail].concat()).fails(1, "1 accepted");
    }
    assert_eq!(device.records("NETCONF"), 2);
}

#[test]
fn an_event_in_a_pipe_is_published_before_the_pipe_ends() {
    let device = Device::new();
    let _agent = device.start();
    let mut emit = Process::spawn(device.command("emit").stdin(Stdio::piped()));
    let mut pipe = emit.input();
    pipe.write_all(tick(1).as_bytes()).unwrap();
    until("the event", || (device.records("NETCONF") == 1).then_some(()));
    drop(pipe);
    emit.succeeds();
}
