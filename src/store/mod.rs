//! The configuration and the receivers' progress, on disk. This module touches only its own files
//! in the state directory, and opening or changing the store blocks the calling thread.
//!
//! Everything is kept twice. The configuration is in a [`ConfigCopy`], and progress (cursors, heads
//! and counts of losses) in a [`ProgressLog`]; a change is made once it is durable there. sled, the
//! [`Replica`], has both, and makes up for damage to either. sled is not the primary copy because a
//! power cut or a full disk can silently roll it back.

mod config_copy;
mod entry;
mod format;
mod keys;
mod lookup;
mod progress_log;
mod replica;
mod sled;

#[cfg(test)]
mod tests;

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, bail};
use homeward_system::file::{Disk, SystemDisk};

use config_copy::{Config, ConfigCopy, Found};
use entry::{Changes, split_number};
use format::{FORMAT, newer};
pub(crate) use keys::Transaction;
use progress_log::ProgressLog;
pub(crate) use progress_log::Soundness;
use replica::{Contents, Database, Failure, Replica};

/// A key of the progress: a generation that the configuration is known to have reached.
const REACHED: &str = "config-generation";

/// The stored configuration and progress. It owns the two primary files and the replica. It is read
/// at start, changed by [`Store::commit`], and settled by [`Store::settle`] before the agent stops.
pub(crate) struct Store {
    copy: ConfigCopy,
    log: ProgressLog,
    replica: Replica,
    progress_soundness: Soundness,
}

impl Store {
    pub fn open(directory: &Path) -> anyhow::Result<Self> {
        Self::open_on(Arc::new(SystemDisk), Box::new(sled::Sled::new(directory)), directory)
    }

    fn open_on(
        disk: Arc<dyn Disk>,
        database: Box<dyn Database>,
        directory: &Path,
    ) -> anyhow::Result<Self> {
        let mut replica = Replica::new(database, disk.clone(), directory)
            .with_context(|| format!("cannot read {}", directory.display()))?;
        // A killed agent can have renamed the copy without syncing its name.
        let is_settled = disk.sync_names(directory).is_ok();
        let found = ConfigCopy::read(&*disk, directory)?;
        let is_new = found == Found::Missing && !replica.exists();
        let stored = if is_new { None } else { read_replica(&mut replica, &found, directory)? };
        let (config, is_stale) = choose_config(found, stored.as_ref());
        let fallback = stored.as_ref().map(|stored| stored.progress.clone());
        let (log, progress_soundness) =
            ProgressLog::read(disk.clone(), directory, config.generation, fallback)?;
        let copy = ConfigCopy::new(disk, directory, config, is_stale || !is_settled);
        let mut store = Self { copy, log, replica, progress_soundness };

        let reached = store.reached().max(store.replica.lacks().unwrap_or(0));
        if reached > store.copy.config().generation {
            let is_unread =
                stored.is_none() && store.replica.exists() && store.replica.lacks().is_none();
            if is_new {
                log::warn!("the stored configuration has been taken away; starting with none");
                store.replica.mark_behind(None);
                store.log.save(store.reached_change())?;
            } else if is_unread {
                log::error!(
                    "the copy lacks the last edits; restart once the database can be opened"
                );
            } else {
                bail!(no_sound_copy(&store.replica, "it lacks the last edits", directory));
            }
        }
        if let Err(error) = store.copy.mend() {
            log::error!("{error:#}");
        }
        match stored {
            Some(stored) => {
                store.replica.restore(&stored, store.copy.config(), store.log.progress())
            }
            // A new database is made only once the copy is durable, so that a power cut while sled
            // makes its files is survived.
            None if is_new && store.copy.is_durable() => store.update_replica(),
            None => {}
        }
        Ok(store)
    }

    pub fn has_been_changed(&self) -> bool {
        self.copy.config().generation > 0
    }

    /// Whether damage has made cursors older than their last save, or taken them away.
    pub fn progress_soundness(&self) -> Soundness {
        self.progress_soundness
    }

    /// On success the transaction is durable. On failure none of its configuration stands.
    pub fn commit(&mut self, transaction: Transaction) -> anyhow::Result<()> {
        let Transaction { mut config, mut progress } = transaction;
        config.retain(|key, value| self.copy.config().pairs.get(key) != value.as_ref());
        progress.retain(|key, value| self.log.progress().pairs.get(key) != value.as_ref());
        if config.is_empty() {
            let is_rewritten = !progress.is_empty() && self.save_progress(progress)?;
            // The database gets progress only now and then, which spares the flash.
            if self.copy.mend().is_ok() && (is_rewritten || !self.replica.is_current()) {
                self.update_replica();
            }
            return Ok(());
        }
        self.copy.mend()?;
        self.replica.check_not_ahead(self.copy.config(), self.log.progress())?;
        self.replica.note_changed(config.keys().chain(progress.keys()));
        let generation = self.copy.config().generation + 1;
        self.log.save_with_edit(progress, generation, || self.copy.commit(&config))?;
        self.update_replica();
        Ok(())
    }

    /// Brings both copies up to date, as far as the disk allows, before the agent stops.
    pub fn settle(&mut self) {
        if let Err(error) = self.copy.mend() {
            return log::error!("{error:#}");
        }
        if self.reached() < self.copy.config().generation {
            // This save only guards against the loss of both copies, so its failure is ignored.
            let _ = self.save_progress(Changes::new());
        }
        self.update_replica();
    }

    /// Saves progress, and returns whether the progress log was rewritten rather than appended to.
    fn save_progress(&mut self, mut changes: Changes) -> anyhow::Result<bool> {
        if self.reached() < self.copy.config().generation && self.copy.is_durable() {
            changes.extend(self.reached_change());
        }
        self.replica.note_changed(changes.keys());
        self.log.save(changes)
    }

    fn reached(&self) -> u64 {
        let value = self.log.progress().pairs.get(REACHED);
        value.and_then(|value| split_number(value)).map_or(0, |(generation, _)| generation)
    }

    fn reached_change(&self) -> Changes {
        Changes::from([(REACHED.into(), Some(self.copy.config().generation.to_be_bytes().into()))])
    }

    fn update_replica(&mut self) {
        self.replica.update(self.copy.config(), self.log.progress());
    }
}

/// Reads the database. A failure gives `None` if the configuration's copy is sound, and is an error
/// otherwise.
fn read_replica(
    replica: &mut Replica,
    found: &Found,
    directory: &Path,
) -> anyhow::Result<Option<Contents>> {
    let has_copy = matches!(found, Found::Sound(_));
    let cause = match replica.read(has_copy) {
        Ok(stored) if has_copy => return Ok(Some(stored)),
        // sled takes a log that it cannot read at all for an empty one.
        Ok(stored) if *found == Found::Damaged && stored.config.generation == 0 => {
            "it is empty".into()
        }
        Ok(stored) => return Ok(Some(stored)),
        Err(Failure::Newer(version)) => bail!(newer(replica.path(), version, FORMAT)),
        Err(Failure::Damaged(cause) | Failure::Unavailable(cause)) => cause,
    };
    if has_copy {
        log::error!(
            "cannot open the database: {cause}; running from the copy of the configuration"
        );
        return Ok(None);
    }
    bail!(no_sound_copy(replica, &cause, directory))
}

fn no_sound_copy(replica: &Replica, cause: &str, directory: &Path) -> String {
    format!(
        "cannot use {}: {cause}; there is no sound copy of the configuration in {} either. \
         Mend the disk, or move both away, and any config.log, to start with no configuration",
        replica.path().display(),
        ConfigCopy::path(directory).display()
    )
}

/// The later of the two configurations, and whether the copy lacks it.
fn choose_config(found: Found, stored: Option<&Contents>) -> (Config, bool) {
    let stored = stored.map(|stored| &stored.config);
    match (found, stored) {
        (Found::Sound(copy), Some(stored)) if copy.generation >= stored.generation => {
            // A crash can come between the two writes of one edit.
            if copy != *stored
                && (stored.generation == 0 || copy.generation != stored.generation + 1)
            {
                log::error!("the database has lost configuration; it is restored from the copy");
            }
            (copy, false)
        }
        (Found::Sound(copy), None) => (copy, false),
        (_, stored) => (stored.cloned().unwrap_or_default(), true),
    }
}
