//! What the agent remembers besides records, in sled. Every call here blocks.
//!
//! Two kinds of thing are kept. The *ledger* (the configuration and the concluded marks) is
//! precious, so a checksummed copy lies beside the database, and whichever of the two has the
//! higher generation stands. *Progress* (cursors, and how far each journal got) is in sled alone:
//! losing it costs duplicates, never records.

mod database;
mod ledger;

#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};

use crate::base::time::Timestamp;
use database::{Database, Failure};
use ledger::Ledger;

/// The version of all that this module stores.
const FORMAT: u32 = 1;

const CONFIG: &str = "config/";
const CONCLUDED: &str = "concluded/";
const CURSOR: &str = "cursor/";
const HEAD: &str = "head/";

/// Keys with their new values, or `None` to remove them.
type Changes = BTreeMap<String, Option<Vec<u8>>>;

/// Changes that are stored together or not at all.
#[derive(Default)]
pub(crate) struct Transaction {
    ledger: Changes,
    progress: Changes,
}

impl Transaction {
    pub fn config(&mut self, key: &str, xml: Option<String>) {
        self.ledger.insert(format!("{CONFIG}{key}"), xml.map(String::into_bytes));
    }

    /// Notes the `stop-time` that a subscription has reached and its stream's head then, or that
    /// it has reached none.
    pub fn concluded(&mut self, subscription: u32, mark: Option<(Timestamp, u64)>) {
        let value = mark.map(|(time, head)| [time.0.to_be_bytes(), head.to_be_bytes()].concat());
        self.ledger.insert(format!("{CONCLUDED}{subscription}"), value);
    }

    /// Notes the first record of a stream that a receiver has not confirmed.
    pub fn cursor(&mut self, subscription: u32, receiver: &str, position: Option<(&str, u64)>) {
        let value =
            position.map(|(stream, next)| [&next.to_be_bytes(), stream.as_bytes()].concat());
        self.progress.insert(format!("{CURSOR}{subscription}/{receiver}"), value);
    }

    pub fn head(&mut self, stream: &str, head: u64) {
        self.progress.insert(format!("{HEAD}{stream}"), Some(head.to_be_bytes().to_vec()));
    }

    pub fn is_empty(&self) -> bool {
        self.ledger.is_empty() && self.progress.is_empty()
    }
}

/// The progress that was stored when the agent started.
#[derive(Default)]
pub(crate) struct Progress(BTreeMap<String, Vec<u8>>);

impl Progress {
    pub fn cursor(&self, subscription: u32, receiver: &str) -> Option<(&str, u64)> {
        let (next, stream) =
            self.0.get(&format!("{CURSOR}{subscription}/{receiver}"))?.split_first_chunk()?;
        Some((str::from_utf8(stream).ok()?, u64::from_be_bytes(*next)))
    }

    /// A head that the stream's journal is known to have reached. Cursors count as well, since
    /// one may be stored while its stream's head is not.
    pub fn witnessed(&self, stream: &str) -> u64 {
        let head_key = format!("{HEAD}{stream}");
        let numbers = self.0.iter().filter_map(|(key, value)| {
            let (number, rest) = value.split_first_chunk()?;
            (*key == head_key || rest == stream.as_bytes()).then(|| u64::from_be_bytes(*number))
        });
        numbers.max().unwrap_or(0)
    }
}

pub(crate) struct Store {
    directory: PathBuf,
    ledger: Ledger,
    /// Closed after any failure, since sled then refuses everything until it is opened again.
    database: Option<Database>,
    /// How much may be added to the copy's log. None may, until this run has written the copy.
    log_room: usize,
}

impl Store {
    pub fn open(directory: &Path) -> anyhow::Result<(Self, Progress)> {
        let mut copy = Ledger::read_copy(directory)?;
        let copy_is_damaged = copy.is_none() && Ledger::copy_path(directory).exists();
        if copy.is_none() && !copy_is_damaged && !database::path(directory).exists() {
            // The copy comes first, so that a power cut while sled makes its files is survived.
            let _ = copy.insert(Ledger::default()).write_copy(directory);
        }
        let mut store = Self {
            directory: directory.into(),
            ledger: Ledger::default(),
            database: None,
            log_room: 0,
        };
        let (stored, progress) = match Database::open(directory) {
            // sled takes a log that it cannot read at all for an empty one.
            Ok((_, ledger, _)) if copy_is_damaged && ledger.generation == 0 => {
                bail!(no_way_back(directory, "it is empty"))
            }
            Ok((database, ledger, progress)) => {
                store.database = Some(database);
                (ledger, progress)
            }
            Err(Failure::Newer(version)) => bail!(newer(&database::path(directory), version)),
            Err(Failure::Damaged(cause)) if copy.is_some() => {
                database::set_aside(directory, &cause)?;
                Default::default()
            }
            Err(Failure::Unavailable(cause)) if copy.is_some() => {
                log::error!(
                    "cannot open the database: {cause}; running from the copy of the configuration, \
                     and replaying from the oldest record held"
                );
                Default::default()
            }
            Err(Failure::Damaged(cause) | Failure::Unavailable(cause)) => {
                bail!(no_way_back(directory, &cause))
            }
        };
        store.adopt(stored, copy);
        Ok((store, progress))
    }

    /// Takes the later of the two ledgers, and brings the other up to it if the disk allows.
    fn adopt(&mut self, stored: Ledger, copy: Option<Ledger>) {
        let mended = match copy {
            Some(copy) if copy == stored => {
                self.ledger = stored;
                return;
            }
            Some(copy) if copy.generation >= stored.generation => {
                // If it did not even open, that has been said.
                if self.database.take().is_some() {
                    log::error!(
                        "the database has lost configuration; it is restored from the copy"
                    );
                }
                self.ledger = copy;
                self.reopen().map(|database| self.database = Some(database))
            }
            _ => {
                self.ledger = stored;
                self.ledger.write_copy(&self.directory)
            }
        };
        if let Err(error) = mended {
            log::error!("cannot write to {}: {error:#}", self.directory.display());
        }
    }

    pub fn has_been_changed(&self) -> bool {
        self.ledger.generation > 0
    }

    /// The stored entries of the configuration, as XML.
    pub fn config(&self) -> impl Iterator<Item = &[u8]> {
        self.ledger
            .entries
            .iter()
            .filter(|(key, _)| key.starts_with(CONFIG))
            .map(|(_, xml)| xml.as_slice())
    }

    pub fn concluded(&self, subscription: u32) -> Option<(Timestamp, u64)> {
        let (time, head) =
            self.ledger.entries.get(&format!("{CONCLUDED}{subscription}"))?.split_first_chunk()?;
        Some((Timestamp(i64::from_be_bytes(*time)), u64::from_be_bytes(*head.first_chunk()?)))
    }

    /// On success the transaction is durable. On failure none of its ledger changes stand.
    pub fn commit(&mut self, transaction: Transaction) -> anyhow::Result<()> {
        let Transaction { ledger: mut changes, progress } = transaction;
        let database = match self.database.take() {
            Some(database) => database,
            None => self.reopen()?,
        };
        let undo = self.ledger.apply(changes.clone());
        if undo.is_empty() {
            database.write(progress, None)?;
            self.database = Some(database);
            return Ok(());
        }
        self.ledger.generation += 1;
        let entry = self.ledger.log_entry(&changes);
        let logged = std::mem::take(&mut self.log_room).checked_sub(entry.len());
        // A whole copy goes first: on a full disk it fails before sled has been touched.
        let room = match logged.map_or_else(|| self.ledger.stage_copy(&self.directory), Ok) {
            Ok(room) => room,
            Err(error) => {
                self.ledger.apply(undo);
                self.ledger.generation -= 1;
                self.database = Some(database);
                return Err(error);
            }
        };
        changes.extend(progress);
        if let Err(error) = database.write(changes, Some(self.ledger.generation)) {
            // Some of it may have reached the disk; opening again takes that back.
            drop(database);
            self.ledger.apply(undo);
            self.ledger.generation -= 1;
            self.database = self.reopen().ok();
            return Err(error);
        }
        self.database = Some(database);
        let copied = match logged {
            Some(_) => Ledger::append_to_log(&self.directory, &entry),
            None => Ledger::publish_copy(&self.directory),
        };
        match copied {
            Ok(()) => self.log_room = room,
            Err(error) => {
                log::warn!("the configuration is stored, but its copy is out of date: {error:#}")
            }
        }
        Ok(())
    }

    /// Opens the database and makes its ledger equal to ours.
    fn reopen(&self) -> anyhow::Result<Database> {
        let opened = match Database::open(&self.directory) {
            Err(Failure::Damaged(cause)) => {
                database::set_aside(&self.directory, &cause)?;
                Database::open(&self.directory)
            }
            opened => opened,
        };
        let (database, stored, _) = match opened {
            Ok(opened) => opened,
            Err(Failure::Newer(version)) => bail!(newer(&database::path(&self.directory), version)),
            Err(Failure::Damaged(cause) | Failure::Unavailable(cause)) => {
                bail!("cannot open the database: {cause}")
            }
        };
        if stored != self.ledger {
            let mut changes: Changes = stored.entries.into_keys().map(|key| (key, None)).collect();
            changes.extend(
                self.ledger.entries.iter().map(|(key, value)| (key.clone(), Some(value.clone()))),
            );
            database
                .write(changes, Some(self.ledger.generation))
                .context("cannot restore the database")?;
        }
        Ok(database)
    }
}

fn no_way_back(directory: &Path, cause: &str) -> String {
    let (database, copy) = (database::path(directory), Ledger::copy_path(directory));
    format!(
        "cannot use {}: {cause}; there is no sound copy of the configuration in {} either. \
         Mend the disk, or move both away to start with no configuration",
        database.display(),
        copy.display()
    )
}

fn newer(path: &Path, version: u32) -> String {
    let path = path.display();
    format!(
        "{path} has format version {version}, and this release reads version {FORMAT}; run a newer release"
    )
}
