//! What the agent costs, each figure beside its reference from the same run. It fails if any event
//! is lost or out of order. `benches/run` installs the peers and starts it.

mod delivery;
mod device;
mod footprint;
mod https;
mod latency;
mod process;
mod push;
mod sink;
mod syslog;

use anyhow::{Result, bail};

const ROUNDS: usize = 3;
const MIB: u64 = 1 << 20;

/// It is given the number of events.
type Part = fn(u64) -> Result<()>;

const PARTS: [(&str, Part); 12] = [
    ("events", delivery::events),
    ("filters", delivery::filters),
    ("receivers", delivery::receivers),
    ("replay", delivery::replay),
    ("syslog", syslog::beside_rsyslog),
    ("https", https::bundles),
    ("latency", latency::at_a_low_rate),
    ("memory", footprint::memory),
    ("flash", footprint::flash),
    ("start", footprint::start),
    ("edits", footprint::edits),
    ("push", push::interfaces),
];

fn main() -> Result<()> {
    let mut events = 500_000;
    let mut chosen = Vec::new();
    for argument in std::env::args().skip(1).filter(|argument| argument != "--bench") {
        match (argument.parse(), PARTS.iter().find(|(name, _)| *name == argument)) {
            (Ok(count @ 1000..), _) => events = count,
            (_, Some(part)) => chosen.push(*part),
            _ => {
                let parts = PARTS.map(|(name, _)| name).join(", ");
                bail!("{argument:?} is neither a number of events from 1000 up, nor one of {parts}")
            }
        }
    }
    println!("{events} events of {} bytes; the median of {ROUNDS} rounds", device::EVENT_BYTES);
    for (name, part) in if chosen.is_empty() { PARTS.into() } else { chosen } {
        println!("\n{name}");
        part(events)?;
    }
    Ok(())
}

/// A line of the report.
fn show(what: &str, value: f64, unit: &str, remark: std::fmt::Arguments<'_>) {
    let digits = if value < 1000.0 { 2 } else { 0 };
    println!("{}", format!("  {what:42}{value:10.digits$} {unit:10}{remark}").trim_end());
}

/// The value that `share` of them do not exceed.
fn percentile(values: &mut [f64], share: f64) -> f64 {
    values.sort_by(f64::total_cmp);
    values[((values.len() - 1) as f64 * share).round() as usize]
}

fn median(mut round: impl FnMut() -> Result<f64>) -> Result<f64> {
    Ok(percentile(&mut (0..ROUNDS).map(|_| round()).collect::<Result<Vec<_>>>()?, 0.5))
}
