//! Events to `homeward receive` over HTTPS, one to a request and in bundles.

use anyhow::{Context, Result};

use crate::delivery::{Cost, carry};
use crate::device::{Device, REPLAY, roomy, subscription};
use crate::process::Process;
use crate::sink::Sink;

pub fn bundles(events: u64) -> Result<()> {
    let single = measure(events / 50, &["--raw"])?.show("an event a request", None);
    measure(events / 5, &[])?.show("in bundles", Some(single));
    Ok(())
}

fn measure(events: u64, flags: &[&str]) -> Result<Cost> {
    let mut device = Device::start(roomy(events), false, "")?;
    let words = [&["receive", "--listen-https", "127.0.0.1:0"], flags].concat();
    let (mut collector, line) = Process::start(device.command(&words), "listening")?;
    let port = line.rsplit(':').next().unwrap_or_default().parse()?;
    let sink = Sink::reading(collector.0.stdout.take().context("no pipe")?, port);
    device.configure(&subscription(
        1,
        sink.place(),
        &format!("{REPLAY}<transport>hw:https</transport>"),
    ))?;
    carry(&mut device, &[sink], events)
}
