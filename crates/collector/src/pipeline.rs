//! What every listener shares: the decoder, the sink, and the rule for acknowledging.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::sync::mpsc;

use crate::config::Config;
use crate::decode::Decoder;
use crate::record::Record;
use crate::sink::Sink;
use crate::warnings::Warnings;

/// The way from a listener to the sink. It owns the decoder and the sink.
///
/// A listener has `decoder` turn messages into records, passes those to [`Self::store`], and
/// acknowledges them only if that succeeds. The sink's first failure stops the pipeline for every
/// listener, for good.
pub(crate) struct Pipeline {
    pub decoder: Decoder,
    warnings: Warnings,
    sink: Arc<dyn Sink>,
    is_stopped: AtomicBool,
    failure: mpsc::Sender<anyhow::Error>,
}

/// The pipeline has stopped, so the listener must end without acknowledging anything more.
#[derive(Debug)]
pub(crate) struct Stopped;

impl fmt::Display for Stopped {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("the collector has stopped")
    }
}

impl std::error::Error for Stopped {}

impl Pipeline {
    /// The sink's first failure is sent to `failure`.
    pub fn new(config: Config, sink: Arc<dyn Sink>, failure: mpsc::Sender<anyhow::Error>) -> Self {
        let warnings = Warnings::default();
        let decoder = Decoder::new(config, warnings.clone());
        Self { decoder, warnings, sink, is_stopped: AtomicBool::new(false), failure }
    }

    /// Blocks until `records` may be acknowledged, and empties the list.
    pub fn store(&self, records: &mut Vec<Record>) -> Result<(), Stopped> {
        self.check_running()?;
        if !records.is_empty()
            && let Err(error) = self.sink.store(records)
            && !self.is_stopped.swap(true, Ordering::SeqCst)
        {
            // This fails only if the collector has been dropped, and then nobody is waiting.
            let _ = self.failure.try_send(error);
        }
        records.clear();
        // This also catches a failure that another listener has met in the meantime.
        self.check_running()
    }

    pub fn stop(&self) {
        self.is_stopped.store(true, Ordering::SeqCst);
    }

    pub fn is_stopped(&self) -> bool {
        self.is_stopped.load(Ordering::SeqCst)
    }

    /// Logs a listener's trouble. A stop ends every session, which would only bury its cause.
    pub fn warn(&self, subject: &str, cause: &str) {
        if !self.is_stopped() {
            self.warnings.warn(subject, cause);
        }
    }

    fn check_running(&self) -> Result<(), Stopped> {
        if self.is_stopped() { Err(Stopped) } else { Ok(()) }
    }
}
