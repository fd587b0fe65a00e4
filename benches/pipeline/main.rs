//! From producer to TLS receiver, with the journal on: rate, CPU and memory, each beside a
//! reference from the same run. It fails if any event is lost or out of order.
//!
//!     cargo bench --bench pipeline [-- EVENTS] [live|backlog|encodings|bundles|modules]

mod device;

use std::fs::File;
use std::io::Write;
use std::path::Path;
use std::time::Instant;

use anyhow::{Result, ensure};
use device::{Device, EVENT_BYTES, Route};

const MIB: u64 = 1 << 20;
const XML: &str = "encode-xml";
const ROUNDS: usize = 3;

fn main() -> Result<()> {
    let events = std::env::args().find_map(|argument| argument.parse().ok()).unwrap_or(1_000_000);
    println!("{events} events of {EVENT_BYTES} bytes; rates are the median of {ROUNDS} rounds\n");
    let parts: [(_, &dyn Fn() -> Result<()>); 5] = [
        ("live", &|| live(events)),
        ("backlog", &|| backlog(events)),
        ("encodings", &|| encodings(events)),
        ("bundles", &|| bundles(events)),
        ("modules", &modules),
    ];
    let is_named = |name| std::env::args().any(|argument| argument == name);
    let all = !parts.iter().any(|(name, _)| is_named(*name));
    parts.iter().filter(|(name, _)| all || is_named(*name)).try_for_each(|(_, part)| part())
}

fn median(mut round: impl FnMut() -> Result<f64>) -> Result<f64> {
    let mut results = (0..ROUNDS).map(|_| round()).collect::<Result<Vec<_>>>()?;
    results.sort_by(f64::total_cmp);
    Ok(results[ROUNDS / 2])
}

/// The most that this disk allows: the same bytes, synced every 1,000 events.
fn bare_appends(events: u64) -> Result<f64> {
    let mut file: File = tempfile::tempfile_in(env!("CARGO_TARGET_TMPDIR"))?;
    let (batch, start) = (vec![b'x'; 1000 * EVENT_BYTES], Instant::now());
    for _ in 0..events.div_ceil(1000) {
        file.write_all(&batch)?;
        file.sync_data()?;
    }
    Ok(events as f64 / start.elapsed().as_secs_f64())
}

/// A journal that holds every event, so that a receiver which falls behind loses none.
fn roomy(events: u64) -> u64 {
    16 * MIB + events * 400
}

struct Flow {
    rate: f64,
    /// Seconds an event.
    cpu: f64,
    idle: f64,
    /// The part of `idle` that no file backs.
    anonymous: f64,
    peak: f64,
}

fn flow(events: u64, checked: bool, route: Route, encoding: &str) -> Result<Flow> {
    let mut device = Device::start(roomy(events), checked, "")?;
    let mut receiver = device.start_receiver(route)?;
    device.subscribe(receiver.port, route, encoding)?;
    device.publish(1)?;
    receiver.await_events(device.published)?;
    let (idle, cpu_before) = (device.idle_memory()?, device.cpu()?);
    let anonymous = device.memory("RssAnon")?;
    let rate = median(|| {
        let start = Instant::now();
        device.publish(events)?;
        receiver.await_events(device.published)?;
        Ok(events as f64 / start.elapsed().as_secs_f64())
    })?;
    let cpu = (device.cpu()? - cpu_before).as_secs_f64() / (events as f64 * ROUNDS as f64);
    Ok(Flow { rate, cpu, idle, anonymous, peak: device.memory("VmHWM")? })
}

fn encodings(events: u64) -> Result<()> {
    let (xml, json) =
        (flow(events, true, Route::Tls, XML)?, flow(events, true, Route::Tls, "encode-json")?);
    println!(
        "checked by a module, as XML  {:9.0} events/s  {:.2} us/event",
        xml.rate,
        xml.cpu * 1e6
    );
    println!(
        "the same, as JSON            {:9.0} events/s  {:.2} us/event  {:.2} of XML",
        json.rate,
        json.cpu * 1e6,
        json.rate / xml.rate
    );
    Ok(())
}

fn bundles(events: u64) -> Result<()> {
    let single = flow(events.div_ceil(20), false, Route::Https, XML)?;
    let bundled = flow(events, false, Route::HttpsBundles, XML)?;
    println!(
        "HTTPS, an event a request    {:9.0} events/s  {:.2} us/event",
        single.rate,
        single.cpu * 1e6
    );
    println!(
        "HTTPS, in bundles            {:9.0} events/s  {:.2} us/event  {:.1} times the rate",
        bundled.rate,
        bundled.cpu * 1e6,
        bundled.rate / single.rate
    );
    Ok(())
}

fn modules() -> Result<()> {
    let installed = concat!(env!("CARGO_TARGET_TMPDIR"), "/../interop-venv/share/yang/modules");
    let directory = std::env::var("HOMEWARD_MODULES").unwrap_or(installed.into());
    ensure!(
        Path::new(&directory).is_dir(),
        "for modules to load, run tests/interop/run --version, or set HOMEWARD_MODULES"
    );
    let loading = format!("yang.modules = [{directory:?}]");
    let start_up =
        |more| median(|| Ok(Device::start(MIB, false, more)?.start_up.as_secs_f64() * 1e3));
    let memory = |more| Device::start(MIB, false, more)?.idle_memory();
    println!("start-up, no modules         {:9.1} ms", start_up("")?);
    println!("start-up, all the modules    {:9.1} ms", start_up(&loading)?);
    println!("resident, no modules         {:9.1} MiB", memory("")?);
    println!("resident, all the modules    {:9.1} MiB", memory(&loading)?);
    Ok(())
}

fn live(events: u64) -> Result<()> {
    let reference = median(|| bare_appends(events))?;
    let Flow { rate, cpu, idle, anonymous, peak } = flow(events, false, Route::Tls, XML)?;
    println!("bare append and sync         {reference:9.0} events/s");
    println!("producer to TLS receiver     {rate:9.0} events/s  {:.2} of bare", rate / reference);
    println!("agent CPU                    {:9.2} us/event", cpu * 1e6);
    println!("resident, idle, 1 receiver   {idle:9.1} MiB       {anonymous:.1} anonymous");
    println!("resident, peak at full rate  {peak:9.1} MiB       {:.2} of idle", peak / idle);
    Ok(())
}

fn backlog(events: u64) -> Result<()> {
    let mut device = Device::start(roomy(events), false, "")?;
    let port = device.start_receiver(Route::Tls)?.port;
    device.subscribe(port, Route::Tls, XML)?;
    device.publish(events / 10)?;
    let small = device.idle_memory()?;
    device.publish(events - events / 10)?;
    let large = device.idle_memory()?;
    println!("resident, a tenth in backlog {small:9.1} MiB");
    println!("resident, all in backlog     {large:9.1} MiB       {:.2} of a tenth", large / small);

    let mut receiver = device.start_receiver(Route::Tls)?;
    let start = Instant::now();
    device.subscribe(receiver.port, Route::Tls, XML)?;
    receiver.await_events(events)?;
    println!(
        "replay of that backlog       {:9.0} events/s",
        events as f64 / start.elapsed().as_secs_f64()
    );
    Ok(())
}
