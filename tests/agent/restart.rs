//! Stopping, crashing and starting again.

use nix::sys::signal::Signal;

use crate::producer::connect;
use crate::rig::{Collector, Device, tick, ticks_through};

#[test]
fn sigterm_and_sigint_save_the_cursors_so_nothing_comes_twice() {
    let device = Device::new();
    let collector = Collector::new();
    // Only the signal can be what saves them.
    device.set("cursor-save-seconds = 86400");
    let receiver = collector.receive(&device, "");
    let mut agent = device.start();
    device.configure(&collector.subscription(1));
    for (signal, numbers) in [(Signal::SIGTERM, 0..100), (Signal::SIGINT, 100..200)] {
        device.emit(numbers);
        device.await_confirmation();
        agent.signal(signal);
        agent.succeeds();
        assert!(!device.path("run/netconf.sock").exists());
        agent = device.start();
    }
    device.emit(200..201);
    assert_eq!(ticks_through(&receiver, 200), Vec::from_iter(0..=200));
}

#[test]
fn sigkill_under_load_and_a_reboot_lose_no_accepted_event() {
    let device = Device::new();
    let collector = Collector::new();
    let mut agent = device.start();
    device.configure(&collector.subscription(1));
    let mut accepted = Vec::new();
    for round in 0..3 {
        // The kill comes while later events are still on their way.
        let mut producer = connect(&device);
        let first = round * 1_000_000;
        let mut numbers = first..;
        while producer.answered() < 500 {
            for number in numbers.by_ref().take(50) {
                producer.send("NETCONF", tick(number)).unwrap();
            }
            producer.flush().unwrap();
        }
        drop(agent);
        assert_eq!(producer.next_refusal(), None);
        accepted.extend(first..first + u32::try_from(producer.answered()).unwrap());
        device.write("boot-id", format!("boot {}", round / 2));
        agent = device.start();
    }
    let receiver = collector.receive(&device, "");
    let received = ticks_through(&receiver, *accepted.last().unwrap());
    assert!(received.is_sorted_by(|earlier, later| earlier < later));
    accepted.retain(|number| received.binary_search(number).is_err());
    assert_eq!(accepted, [0; 0], "these were lost");
}

#[test]
fn after_sigkill_a_receiver_gets_all_that_it_had_not_confirmed() {
    let device = Device::new();
    let collector = Collector::new();
    let agent = device.start();
    let receiver = collector.receive(&device, "");
    device.configure(&collector.subscription(1));
    device.emit(0..10);
    device.await_confirmation();
    // Its kernel still takes what is sent, and it never reads that.
    receiver.signal(Signal::SIGSTOP);
    device.emit(10..20);
    drop((agent, receiver));
    let _agent = device.start();
    let receiver = collector.receive(&device, "");
    let received = ticks_through(&receiver, 19);
    assert_eq!(received, Vec::from_iter(received[0].min(10)..20));
}

#[test]
fn a_second_agent_is_refused_and_does_not_disturb_the_first() {
    let device = Device::new();
    let _agent = device.start();
    device.run("run").fails(1, "another agent is using the state directory");
    device.write("other.toml", "state-directory = 'other'\nrun-directory = 'run'");
    device.run("run --config other.toml").fails(1, "another process listens there");
    device.emit(0..1);
    assert_eq!(device.records("NETCONF"), 1);
}
