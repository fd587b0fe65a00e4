//! The sink that appends to a file, and gives it each record once.
//!
//! Each line names its record, and a start learns from the lines which records are stored. So what
//! is stored and what is known to be stored cannot differ, however the collector ends. Two files
//! beside the output make that start quick (`summary`) and safe against damage (`checksums`).

mod checksums;
mod open_file;
mod seen;
mod summary;

#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Context, anyhow};
use homeward_system::file::{Disk, SystemDisk};

use super::Sink;
use crate::record::Record;
use open_file::{Batch, OpenFile};
use summary::Summary;

/// Appends each record to a file as a line, and drops those whose id it has stored before.
///
/// It owns the file, which it locks against other collectors, and `FILE.seen` and `FILE.seen.sums`.
/// A batch is stored once it has been synced, and sessions that store at the same time share a
/// sync. Call [`Self::reopen`] after the file has been rotated, and [`Self::close`] at the end.
/// After any error it refuses all further work.
pub struct FileSink {
    disk: Arc<dyn Disk>,
    path: PathBuf,
    /// Held for each sync, and taken before `file`. Linux reports a failed write to one sync only,
    /// so a second one beside it would pass for a success.
    syncing: Mutex<()>,
    /// The file, or the error that has ended the sink.
    file: Mutex<Result<OpenFile, String>>,
}

impl FileSink {
    /// Opens or creates the file, learns which records it has, and removes an incomplete last line.
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        Self::open_on(Arc::new(SystemDisk), path)
    }

    fn open_on(disk: Arc<dyn Disk>, path: &Path) -> anyhow::Result<Self> {
        let file = Summary::read(&*disk, path)
            .and_then(|summary| OpenFile::open(&*disk, path, summary))
            .with_context(|| format!("cannot use {}", path.display()))?;
        Ok(Self { disk, path: path.into(), syncing: Mutex::new(()), file: Mutex::new(Ok(file)) })
    }

    /// Goes on in whichever file has the name now. The records of the old file stay known.
    pub fn reopen(&self) -> anyhow::Result<()> {
        let _syncing = lock(&self.syncing);
        self.with_file(|file| file.summarise(&*self.disk, &self.path))?;
        let mut slot = lock(&self.file);
        let failure = format!("cannot open {} anew", self.path.display());
        let old = std::mem::replace(&mut *slot, Err(failure.clone())).map_err(|it| anyhow!(it))?;
        // The name may still be the old file's, whose lock must be released first.
        let summary = old.close()?;
        *slot = Ok(OpenFile::open(&*self.disk, &self.path, summary).context(failure)?);
        log::info!("opened {} anew", self.path.display());
        Ok(())
    }

    /// Syncs the file, and saves the summary for a quick start. Every later `store` fails.
    pub fn close(&self) -> anyhow::Result<()> {
        let _syncing = lock(&self.syncing);
        let mut slot = lock(&self.file);
        let closed = Err(format!("{} is closed", self.path.display()));
        let mut file = std::mem::replace(&mut *slot, closed).map_err(|it| anyhow!(it))?;
        file.summarise(&*self.disk, &self.path)
    }

    /// Returns once each line is durable. A duplicate waits too, since its original may not be.
    fn store_batch(&self, batch: &Batch<'_>) -> anyhow::Result<()> {
        let write_failed = || format!("cannot write to {}", self.path.display());
        self.with_file(|file| file.append(batch).with_context(write_failed))?;
        let _syncing = lock(&self.syncing);
        let pending = self.with_file(|file| {
            if file.needs_summary() {
                file.summarise(&*self.disk, &self.path)?;
            }
            Ok(file.pending_sync())
        })?;
        let Some(pending) = pending else { return Ok(()) };
        // `self.file` is unlocked during the sync, so that other sessions can append.
        let synced = pending.run();
        self.with_file(|file| synced.map(|()| file.mark_synced(&pending)))
    }

    /// Runs `act` under the lock. An error from it ends the sink.
    fn with_file<T>(
        &self,
        act: impl FnOnce(&mut OpenFile) -> anyhow::Result<T>,
    ) -> anyhow::Result<T> {
        let mut slot = lock(&self.file);
        let file = slot.as_mut().map_err(|failure| anyhow!(failure.clone()))?;
        act(file).inspect_err(|error| *slot = Err(format!("{error:#}")))
    }
}

impl Sink for FileSink {
    fn store(&self, records: &[Record]) -> anyhow::Result<()> {
        self.store_batch(&Batch::of(records)?)
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
