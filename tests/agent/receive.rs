//! `receive` and `reset`.

use crate::rig::{Collector, Device, assert_has, ticks_through, until};

#[test]
fn each_notification_is_printed_on_one_line_and_acknowledged() {
    let device = Device::new();
    let collector = Collector::new();
    let _agent = device.start();
    device.feed("emit", "<note xmlns='urn:example:notes'>two\nlines</note>").succeeds();
    device.configure(&collector.subscription(1));
    let receiver = collector.receive(&device, "");
    device.await_confirmation();
    device.emit(0..1);
    ticks_through(&receiver, 0);
    let output = receiver.output();
    let expected = ["<subscription-started", ">two&#10;lines<", "<replay-completed", "<n>0</n>"];
    assert_eq!(output.lines().count(), expected.len(), "{output}");
    for (line, words) in output.lines().zip(expected) {
        assert_has(line, words);
    }
}

#[test]
fn a_device_with_another_ca_or_name_is_not_listened_to() {
    let device = Device::new();
    let stranger = Device::new();
    let collector = Collector::new();
    let _agent = device.start();
    device.configure(&collector.subscription(1));
    device.emit(0..1);
    for (keys, options) in [(&stranger, ""), (&device, "--device-name other.example")] {
        let mut receiver = collector.receive(keys, options);
        receiver.await_log("certificate");
        assert_eq!(receiver.output(), "");
    }
    assert_eq!(device.receiver()["backlog"], 1);
}

#[test]
fn receive_fails_without_keys_or_on_a_port_in_use() {
    let device = Device::new();
    let collector = Collector::new();
    let command = format!("receive --listen {}", collector.address);
    device.run(&format!("{command} --keys absent")).fails(1, "absent/ca.crt");
    let _first = collector.receive(&device, "");
    device.run(&command).fails(1, "cannot listen on");
}

#[test]
fn reset_starts_a_receiver_over_from_its_cursor() {
    let device = Device::new();
    let collector = Collector::new();
    let _agent = device.start();
    let receiver = collector.receive(&device, "");
    device.configure(&collector.subscription(1));
    device.emit(0..3);
    device.await_confirmation();
    let time = device.run("reset 1 noc").succeeds();
    chrono::DateTime::parse_from_rfc3339(time.trim()).unwrap();
    let starts = || receiver.output().matches("<subscription-started").count();
    until("a second start", || (starts() == 2).then_some(()));
    device.emit(3..4);
    assert_eq!(ticks_through(&receiver, 3), [0, 1, 2, 3]);

    device.run("reset 1 nobody").fails(1, "nobody");
    device.run("reset 77 noc").fails(1, "77");
}
