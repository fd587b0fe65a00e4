//! `tests/data/state-v*`, which every release must open. Never write one anew: add the next.
//! The agent wrote them on x86-64, with the boot id `first`. Their subscriptions leave by a device
//! that no host has, so none is dialled.
//!
//! Version 1 has the ticks 0 to 9 on `NETCONF`. Subscription 1's receiver has confirmed 0 to 3.
//! Subscription 2's has confirmed 0 to 3 too, and it concluded after tick 6.
//!
//! Version 2 has 60 ticks, a second apart, in two segments, and two subscriptions to them. The third
//! is in `config.log`, and has one journalled update.
//!
//! Version 3 had the ticks 0 to 999 in a journal of 64 KiB. Its one receiver was told of the gap,
//! and has confirmed them all. Then came the ticks 1000 to 1009, and the agent was killed.

use std::fs;
use std::path::Path;

use crate::rig::{Collector, Device, assert_has, ticks_through, until};

fn copy(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        let to = to.join(entry.file_name());
        if entry.path().is_dir() {
            copy(&entry.path(), &to);
        } else {
            fs::write(to, fs::read(entry.path()).unwrap()).unwrap();
        }
    }
}

fn device_with_sample(version: u32) -> Device {
    let device = Device::new();
    let sample = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/data/state-v{version}"));
    copy(&sample, &device.path("state"));
    device
}

/// Each subscription's state and backlog.
fn summary(device: &Device) -> Vec<String> {
    let status = device.status();
    let entries = status["subscriptions"].as_array().unwrap().iter();
    entries
        .map(|each| {
            format!("{} {}", each["state"].as_str().unwrap(), each["receivers"][0]["backlog"])
        })
        .collect()
}

#[test]
fn version_1_opens_whole_and_delivery_resumes_from_its_cursor() {
    let device = device_with_sample(1);
    let collector = Collector::new();
    device.write("boot-id", "second");
    let agent = device.start();
    assert!(!agent.log().contains("error: "));
    assert_eq!(summary(&device), ["invalid 6", "concluded 3"]);
    assert_eq!(device.records("NETCONF"), 10);
    assert_has(&device.run("get-config").succeeds(), "<purpose>Zürich &amp; 東京</purpose>");

    let receiver = collector.receive(&device, "");
    let freed = "<source-interface nc:operation='delete'/><stream>";
    device.configure(&collector.subscription(1).replace("<stream>", freed));
    device.emit(10..11);
    assert_eq!(ticks_through(&receiver, 10), Vec::from_iter(4..=10));
    assert_has(&receiver.output(), "<eventTime>2026-03-01T10:00:09+01:00</eventTime>");
}

#[test]
fn version_1s_copy_restores_the_configuration_without_sled() {
    let device = device_with_sample(1);
    fs::remove_dir_all(device.path("state/sled")).unwrap();
    let _agent = device.start();
    assert_eq!(summary(&device), ["invalid 10", "concluded 7"]);
}

#[test]
fn two_unfinished_openings_count_as_damage_and_one_does_not() {
    // In this sample, only sled has the cursors.
    for (marks, backlog) in [(1, 6), (2, 10)] {
        let device = device_with_sample(1);
        for mark in 1..=marks {
            device.write(&format!("state/sled.opening-{mark}"), "");
        }
        let _agent = device.start();
        assert_eq!(device.receiver()["backlog"], backlog);
        assert_eq!(device.path("state/sled.damaged").exists(), marks == 2);
        assert!(!device.path("state/sled.opening-1").exists());
    }
}

#[test]
fn version_2_opens_whole_with_sled_and_without() {
    for keeps_sled in [true, false] {
        let device = device_with_sample(2);
        if !keeps_sled {
            fs::remove_dir_all(device.path("state/sled")).unwrap();
        }
        let _agent = device.start();
        assert_eq!(summary(&device)[..2], ["invalid 60", "invalid 60"]);
        // A start adds a full update.
        until("the second update", || (summary(&device)[2] == "invalid 2").then_some(()));
        assert_has(&device.run("get-config").succeeds(), "<purpose>only in the log</purpose>");
        let replay = device.run("subscribe --since 2026-03-01T10:00:38+01:00 --until 0s");
        assert_eq!(ticks_through(&replay, 59), Vec::from_iter(38..60));
    }
}

#[test]
fn version_3_opens_whole_with_sled_and_without() {
    for keeps_sled in [true, false] {
        let device = device_with_sample(3);
        if !keeps_sled {
            fs::remove_dir_all(device.path("state/sled")).unwrap();
        }
        let _agent = device.start();
        assert_eq!(summary(&device), ["invalid 10"]);
        assert_eq!(device.receiver()["skipped-records"], 540);
        let replay = device.run("subscribe --since 2026-03-01T10:16:30Z --until 0s");
        assert_eq!(ticks_through(&replay, 1009), Vec::from_iter(990..1010));
    }
}

#[test]
fn version_3s_mark_counts_the_loss_of_its_journal() {
    let device = device_with_sample(3);
    device.write("boot-id", "first");
    fs::remove_dir_all(device.path("state/journal")).unwrap();
    let _agent = device.start();
    assert_eq!(device.receiver()["skipped-records"], 540 + 10);
}
