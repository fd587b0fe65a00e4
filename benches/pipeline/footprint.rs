//! What the agent takes of a device: memory, flash, and time to start and to be configured.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::delivery::subscribe;
use crate::device::{Device, EVENT_BYTES, REPLAY, roomy, subscription};
use crate::sink::{Counting, Sink};
use crate::{MIB, median, percentile, show};

/// The default, and ten times that.
const JOURNALS: [u64; 2] = [16 * MIB, 160 * MIB];
const IDLE_RECEIVERS: u32 = 200;

fn modules() -> Result<String> {
    let directory = std::env::var("HOMEWARD_MODULES").context("run this with benches/run")?;
    Ok(format!("yang.modules = [{directory:?}]"))
}

/// Fills the journal, in bursts that it can hold, so that receivers lose nothing.
fn fill(device: &mut Device, journal: u64, sinks: &[Sink]) -> Result<()> {
    while device.published * (EVENT_BYTES as u64) < journal.max(JOURNALS[1]) {
        device.publish(JOURNALS[0] / 400)?;
        sinks.iter().try_for_each(|sink| sink.wait(device.published).map(drop))?;
    }
    Ok(())
}

pub fn memory(_: u64) -> Result<()> {
    for journal in JOURNALS {
        let mut device = Device::start(journal, false, "")?;
        let sinks = subscribe(&mut device, 8, &[String::new()])?;
        let what = |state| format!("{state}; journal of {} MiB", journal / MIB);
        // As on a device, it has been quiet before the load comes.
        device.agent.idle_memory()?;
        let watch = device.agent.watch_memory();
        fill(&mut device, journal, &sinks)?;
        show(&what("peak, 8 receivers"), watch.peak()?, "MiB", format_args!("anonymous"));
        show(
            &what("idle after that"),
            device.agent.idle_memory()?,
            "MiB",
            format_args!("anonymous"),
        );
    }
    let mut device = Device::start(MIB, false, "")?;
    let mut with_receivers = |ids: std::ops::Range<u32>| {
        let sinks = ids.clone().map(|_| Sink::for_call_home(&device, Counting::Events));
        let sinks = sinks.collect::<Result<Vec<_>>>()?;
        let entries = ids.zip(&sinks).map(|(id, sink)| subscription(id, sink.place(), REPLAY));
        device.configure(&entries.collect::<String>())?;
        device.publish(1)?;
        sinks.iter().try_for_each(|sink| sink.wait(device.published).map(drop))?;
        device.agent.idle_memory()
    };
    let one = with_receivers(0..1)?;
    let many = with_receivers(1..1 + IDLE_RECEIVERS)?;
    show("idle, one receiver", one, "MiB", format_args!("anonymous"));
    let each = (many - one) * 1024.0 / f64::from(IDLE_RECEIVERS);
    show(
        "each further idle receiver",
        each,
        "KiB",
        format_args!("anonymous, over {IDLE_RECEIVERS}"),
    );
    let loaded = Device::start(MIB, false, &modules()?)?.agent.idle_memory()?;
    show("idle, pyang's modules loaded", loaded, "MiB", format_args!("anonymous"));
    show("the binary", device.agent.binary_size()?, "MB", format_args!(""));
    Ok(())
}

pub fn flash(events: u64) -> Result<()> {
    let mut device = Device::start(roomy(events), false, "")?;
    let sink = subscribe(&mut device, 1, &[String::new()])?.remove(0);
    let mut written = |bursts: u32, size: u64, pause: Duration| {
        let before = device.agent.written()?;
        for _ in 0..bursts {
            device.publish(size)?;
            std::thread::sleep(pause);
        }
        sink.wait(device.published)?;
        // The cursor is saved last.
        std::thread::sleep(Duration::from_secs(3));
        anyhow::Ok(device.agent.written()? - before)
    };
    written(1, 1, Duration::ZERO)?;
    for (what, bursts, size, pause) in [
        ("at full rate", 1, events, 0),
        ("at 100 events/s", 1000, 1, 10),
        ("at 1 event/s", 10, 1, 1000),
    ] {
        let bytes = written(bursts, size, Duration::from_millis(pause))?;
        let ratio = bytes / (f64::from(bursts) * size as f64 * EVENT_BYTES as f64);
        show(what, ratio, "bytes", format_args!("for each byte of event"));
    }
    show("idle for 10 s", written(1, 0, Duration::from_secs(7))?, "bytes", format_args!(""));
    Ok(())
}

pub fn start(_: u64) -> Result<()> {
    let restart = |device: &mut Device| median(|| device.restart().map(|()| device.start_up));
    let empty = restart(&mut Device::start(MIB, false, "")?)?;
    show("an empty journal", empty, "ms", format_args!(""));
    for journal in JOURNALS {
        let mut device = Device::start(journal, false, "")?;
        fill(&mut device, journal, &[])?;
        let full = restart(&mut device)?;
        let what = format!("a full journal of {} MiB, after a kill", journal / MIB);
        show(&what, full, "ms", format_args!("{:.2} of that", full / empty));
    }
    let loaded = restart(&mut Device::start(MIB, false, &modules()?)?)?;
    show(
        "pyang's modules loaded",
        loaded,
        "ms",
        format_args!("{:.2} of the first", loaded / empty),
    );
    Ok(())
}

pub fn edits(_: u64) -> Result<()> {
    let mut reference = None;
    for count in [10, 4000] {
        let mut device = Device::start(MIB, false, "")?;
        let sink = Sink::for_call_home(&device, Counting::Text("<subscription-"))?;
        let entry = |id, purpose| {
            subscription(
                id,
                sink.place(),
                &format!("<stream>NETCONF</stream><purpose>{purpose}</purpose>"),
            )
        };
        device.configure(&(1..=count).map(|id| entry(id, 0)).collect::<String>())?;
        sink.wait(count.into())?;
        let mut times = Vec::new();
        let cpu = device.agent.cpu()?;
        for number in 1..=300 {
            let start = Instant::now();
            device.configure(&entry(1 + number * 37 % count, number))?;
            times.push(start.elapsed().as_secs_f64() * 1e3);
            sink.wait((count + number).into())?;
        }
        let cpu = (device.agent.cpu()? - cpu) * 1e3 / times.len() as f64;
        let time = percentile(&mut times, 0.5);
        let remark = format_args!(
            "{cpu:.2} ms of CPU  {:.2} of the first",
            time / *reference.get_or_insert(time)
        );
        show(&format!("one of {count} active subscriptions"), time, "ms", remark);
    }
    Ok(())
}
