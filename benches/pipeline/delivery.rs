//! Events from a producer, or from the journal, to receivers on TLS.

use std::io::Write;
use std::time::{Instant, SystemTime};

use anyhow::{Result, ensure};
use chrono::{DateTime, Utc};

use crate::device::{Device, EVENT_BYTES, NUMBER, REPLAY, SN, roomy, subscription};
use crate::sink::{Counting, Sink};
use crate::{ROUNDS, median, percentile, show};

/// How many events fill one of the agent's batches of 256 KiB.
const BATCH: usize = 865;

#[derive(Clone, Copy)]
pub struct Cost {
    pub rate: f64,
    /// The agent's microseconds an event.
    pub cpu: f64,
}

impl Cost {
    /// `round` moves so many events, and gives the seconds of CPU that have been used so far.
    pub fn of(events: u64, mut round: impl FnMut(u64) -> Result<f64>) -> Result<Self> {
        let mut rates = Vec::new();
        let mut costs = Vec::new();
        let mut used = round(1)?;
        for _ in 0..ROUNDS {
            let start = Instant::now();
            let before = std::mem::replace(&mut used, round(events)?);
            rates.push(events as f64 / start.elapsed().as_secs_f64());
            costs.push((used - before) * 1e6 / events as f64);
        }
        Ok(Self { rate: percentile(&mut rates, 0.5), cpu: percentile(&mut costs, 0.5) })
    }

    pub fn show(self, what: &str, reference: Option<Self>) -> Self {
        let ratios = reference.map(|other| {
            format!(
                "{:5.2} of the rate, {:.2} of the CPU",
                self.rate / other.rate,
                self.cpu / other.cpu
            )
        });
        show(
            what,
            self.rate,
            "events/s",
            format_args!("{:6.2} us each  {}", self.cpu, ratios.unwrap_or_default()),
        );
        self
    }
}

pub fn carry(device: &mut Device, sinks: &[Sink], events: u64) -> Result<Cost> {
    Cost::of(events, |count| {
        device.publish(count)?;
        sinks.iter().try_for_each(|sink| sink.wait(device.published).map(drop))?;
        device.agent.cpu()
    })
}

/// Each receiver has a subscription on the first of `terms`, and the last one on all of them.
pub fn subscribe(device: &mut Device, receivers: u32, terms: &[String]) -> Result<Vec<Sink>> {
    let sinks = (0..receivers).map(|_| Sink::for_call_home(device, Counting::Events));
    let sinks = sinks.collect::<Result<Vec<_>>>()?;
    let all = sinks
        .iter()
        .map(|sink| (sink, &terms[0]))
        .chain(sinks.last().into_iter().cycle().zip(&terms[1..]));
    let entries = all
        .zip(1..)
        .map(|((sink, terms), id)| subscription(id, sink.place(), &format!("{REPLAY}{terms}")));
    device.configure(&entries.collect::<String>()).map(|()| sinks)
}

fn measure(events: u64, checked: bool, receivers: u32, terms: &[String]) -> Result<Cost> {
    let mut device = Device::start(roomy(events), checked, "")?;
    let sinks = subscribe(&mut device, receivers, terms)?;
    carry(&mut device, &sinks, events)
}

fn plain(events: u64) -> Result<Cost> {
    measure(events, false, 1, &[String::new()])
}

/// The most that this disk allows.
fn bare_appends(events: u64) -> Result<f64> {
    let mut file = tempfile::tempfile_in(env!("CARGO_TARGET_TMPDIR"))?;
    let batch = vec![b'x'; BATCH * EVENT_BYTES];
    let start = Instant::now();
    for _ in 0..events.div_ceil(BATCH as u64) {
        file.write_all(&batch)?;
        file.sync_data()?;
    }
    Ok(events as f64 / start.elapsed().as_secs_f64())
}

pub fn events(events: u64) -> Result<()> {
    let bare = median(|| bare_appends(events))?;
    show("a bare loop of append and sync", bare, "events/s", format_args!(""));
    let cost = plain(events)?;
    let remark = format_args!("{:6.2} us each  {:5.2} of the rate", cost.cpu, cost.rate / bare);
    show("producer to receiver", cost.rate, "events/s", remark);
    let checked =
        measure(events, true, 1, &[String::new()])?.show("checked against a module", Some(cost));
    let json = ["<encoding>encode-json</encoding>".into()];
    measure(events, true, 1, &json)?.show("checked, and sent as JSON", Some(checked));
    Ok(())
}

pub fn filters(events: u64) -> Result<()> {
    let xpath = |test: &str| {
        format!(
            "<stream-xpath-filter xmlns:l='urn:example:links'>/l:link-event[{test}]</stream-xpath-filter>"
        )
    };
    let none = plain(events)?.show("no filter", None);
    let ports: Vec<_> =
        (1..=1000).map(|port| xpath(&format!("l:interface='ge-0/0/{port}'"))).collect();
    let one = measure(events, false, 1, &ports[..1])?
        .show("an XPath that compares a leaf; all pass", Some(none));
    let general = [xpath("count(l:*) > 2 and string-length(l:text) > 0")];
    measure(events, false, 1, &general)?.show("an XPath that needs a tree; all pass", Some(none));
    measure(events, false, 1, &ports)?.show("1,000 of the first kind, one matching", Some(one));
    Ok(())
}

pub fn receivers(events: u64) -> Result<()> {
    let one = plain(events)?.show("one receiver", None);
    measure(events, false, 8, &[String::new()])?.show("8 receivers", Some(one));
    Ok(())
}

pub fn replay(events: u64) -> Result<()> {
    let mut device = Device::start(roomy(events), false, "")?;
    device.publish(events - 100)?;
    let since = DateTime::<Utc>::from(SystemTime::now()).to_rfc3339();
    device.publish(100)?;
    device.restart()?;
    let seek = median(|| {
        let start = Instant::now();
        let request = format!(
            "<establish-subscription xmlns='{SN}'><stream>NETCONF</stream>\
             <replay-start-time>{since}</replay-start-time></establish-subscription>"
        );
        let said = device.call(&request, "</replay-completed>")?;
        ensure!(
            said.matches(&format!("<{NUMBER}>")).count() == 100,
            "the replay is not the last 100"
        );
        Ok(start.elapsed().as_secs_f64())
    })?;
    let mut id = 0;
    let whole = median(|| {
        let sink = Sink::for_call_home(&device, Counting::Events)?;
        let start = Instant::now();
        id += 1;
        device.configure(&subscription(id, sink.place(), REPLAY))?;
        Ok((sink.wait(events)? - start).as_secs_f64())
    })?;
    show(
        "the whole journal, from the page cache",
        events as f64 / whole,
        "events/s",
        format_args!(""),
    );
    show(
        "its last 100 events, found by time",
        seek * 1e3,
        "ms",
        format_args!("{:.3} of the whole", seek / whole),
    );
    Ok(())
}
