//! Where records go: the [`Sink`] trait, and two sinks that write lines of JSON.

pub(crate) mod file;
pub(crate) mod json_lines;
pub(crate) mod writer;

use crate::record::Record;

/// Stores records. The collector calls it from many threads at once, and it may block.
///
/// The records of one call home session, or of one UDP listener, come in order and one batch at a
/// time. A device sends again whatever has not been acknowledged, so a sink can get a record twice.
/// The device's name and the [`crate::RecordId`] tell when it has.
pub trait Sink: Send + Sync {
    /// Stores a batch, which is never empty. A batch from UDP can mix devices.
    ///
    /// Success means that all of it may be acknowledged, after which the device may forget it. An
    /// error stops the collector, and [`crate::Collector::sink_failure`] returns it.
    fn store(&self, records: &[Record]) -> anyhow::Result<()>;
}
