//! `subscribe`.

use crate::rig::{Device, ticks_through};

#[test]
fn it_replays_and_then_follows() {
    let device = Device::new();
    let _agent = device.start();
    device.emit(0..3);
    let follower = device.run("subscribe --since 1h");
    ticks_through(&follower, 2);
    device.emit(3..5);
    assert_eq!(ticks_through(&follower, 4), [0, 1, 2, 3, 4]);
    assert_eq!(follower.output().lines().count(), 5);
}

#[test]
fn a_filter_is_xpath_or_a_subtree_or_a_file() {
    let device = Device::new();
    let _agent = device.start();
    device.emit(0..5);
    device.write("three.xml", "<tick xmlns='urn:example:clock'>\r\n<n> 3 </n></tick>");
    for filter in ["/tick[n=3]", "<tick><n>3</n></tick>", "three.xml"] {
        let output = device.run(&format!("subscribe --since 1h --until 0s --filter {filter}"));
        let output = output.succeeds();
        assert!(output.lines().count() == 1 && output.contains("<n>3</n>"), "{filter}: {output}");
    }
}

#[test]
fn each_mistake_is_named() {
    let device = Device::new();
    let _agent = device.start();
    device.run("subscribe --since yesterday").fails(2, "--since takes");
    device.run("subscribe --stream OTHER").fails(1, "no stream \"OTHER\"");
    device.run("subscribe --filter /tick[").fails(1, "column 7");
    device.run("subscribe --filter absent.xml").fails(1, "absent.xml");
}
