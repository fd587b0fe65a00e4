//! The sink for standard output, or for any other writer.

use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, PoisonError, TryLockError};
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, ensure};

use super::Sink;
use super::json_lines::write_line;
use crate::record::Record;

/// How long `close` waits for a write. It never ends if nobody reads the other end of a pipe.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);

/// Writes each record as a line, duplicates included. It owns the writer.
///
/// A batch is stored once it has been written and flushed, and batches never interleave. After an
/// error it refuses all further work, since the last line may be incomplete.
pub struct WriterSink {
    name: String,
    /// The writer, or the error that has ended it.
    writer: Mutex<Result<Box<dyn Write + Send>, String>>,
    is_closed: AtomicBool,
}

impl WriterSink {
    /// `name` is what errors call the writer, such as "standard output".
    pub fn new(writer: Box<dyn Write + Send>, name: &str) -> Self {
        Self { name: name.into(), writer: Mutex::new(Ok(writer)), is_closed: false.into() }
    }

    /// Makes every later `store` fail, and waits up to a second for a write that is under way, so
    /// that the process can end without cutting a line short.
    pub fn close(&self) {
        self.is_closed.store(true, Ordering::SeqCst);
        let deadline = Instant::now() + CLOSE_TIMEOUT;
        while matches!(self.writer.try_lock(), Err(TryLockError::WouldBlock))
            && Instant::now() < deadline
        {
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}

impl Sink for WriterSink {
    fn store(&self, records: &[Record]) -> anyhow::Result<()> {
        let mut text = Vec::new();
        for record in records {
            write_line(record, &mut text)?;
        }
        let mut slot = self.writer.lock().unwrap_or_else(PoisonError::into_inner);
        ensure!(!self.is_closed.load(Ordering::SeqCst), "{} is closed", self.name);
        let writer = slot.as_mut().map_err(|failure| anyhow!(failure.clone()))?;
        let written = writer.write_all(&text).and_then(|()| writer.flush());
        written
            .with_context(|| format!("cannot write to {}", self.name))
            .inspect_err(|error| *slot = Err(format!("{error:#}")))
    }
}
