//! From a producer's write to the receiver, beside a bare `fdatasync` that takes turns with it.

use std::io::Write;
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::device::{Device, REPLAY, event, roomy, subscription};
use crate::sink::{Counting, Sink};
use crate::{percentile, show};

const SAMPLES: usize = 1000;
const PAUSE: Duration = Duration::from_millis(2);

pub fn at_a_low_rate(events: u64) -> Result<()> {
    let mut device = Device::start(roomy(events), false, "")?;
    let sink = Sink::for_call_home(&device, Counting::Events)?;
    device.configure(&subscription(1, sink.place(), REPLAY))?;
    device.publish(events)?;
    sink.wait(events)?;
    measure(&mut device, &sink, "alone", |_| Ok(()))?;
    let mut replaying = None::<Sink>;
    measure(&mut device, &sink, "while another receiver replays", |device| {
        if replaying.as_ref().is_none_or(|other| other.arrived() >= events) {
            let other = replaying.insert(Sink::for_call_home(device, Counting::Events)?);
            device.configure("<subscription nc:operation='remove'><id>2</id></subscription>")?;
            device.configure(&subscription(2, other.place(), REPLAY))?;
            other.wait(1)?;
        }
        Ok(())
    })
}

fn measure(
    device: &mut Device,
    sink: &Sink,
    what: &str,
    mut prepare: impl FnMut(&mut Device) -> Result<()>,
) -> Result<()> {
    let mut file = tempfile::tempfile_in(env!("CARGO_TARGET_TMPDIR"))?;
    let mut producer = device.producer()?;
    let mut syncs = Vec::new();
    let mut trips = Vec::new();
    for _ in 0..SAMPLES {
        prepare(device)?;
        let event = event(device.published);
        std::thread::sleep(PAUSE);
        let start = Instant::now();
        file.write_all(&event).and_then(|()| file.sync_data())?;
        syncs.push(start.elapsed().as_secs_f64() * 1e3);
        std::thread::sleep(PAUSE);
        let start = Instant::now();
        producer.publish("NETCONF", event)??;
        device.published += 1;
        trips.push((sink.wait(device.published)? - start).as_secs_f64() * 1e3);
    }
    for (name, share) in [("median", 0.5), ("p99", 0.99)] {
        let sync = percentile(&mut syncs, share);
        let trip = percentile(&mut trips, share);
        let remark = format_args!("{:+.2} ms on a sync's {sync:.2}", trip - sync);
        show(&format!("{what}, {name}"), trip, "ms", remark);
    }
    Ok(())
}
