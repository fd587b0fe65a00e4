//! The database as the store's second copy of everything.
//!
//! It is written after the store's own files, so a failure here loses nothing. The database is then
//! closed, and brought up to date when it opens again.

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{anyhow, bail};
use homeward_system::file::{Access, Disk};
use homeward_system::logging::LogThrottle;

use super::config_copy::Config;
use super::entry::{Changes, Pairs, split_number};
use super::format::{FORMAT, newer};
use super::keys::is_config_key;
use super::progress_log::Progress;

const FORMAT_KEY: &str = "format";
const GENERATION_KEY: &str = "generation";
const SERIAL_KEY: &str = "serial";
/// The name of an empty file that exists while the database lacks an edit. That edit's generation
/// is appended to the name.
const BEHIND: &str = "sled.behind-";

/// What the store asks of sled. sled does its own I/O, so the simulated disk has a stand-in.
pub(super) trait Database: Send {
    fn path(&self) -> &Path;
    fn exists(&self) -> bool;
    /// Whether the disk has room to open the database, and to write `bytes` to it.
    fn has_room(&self, bytes: usize) -> bool;
    /// Opens the database, or makes an empty one, and returns all that it holds.
    fn open(&mut self) -> Result<Pairs, Failure>;
    /// Writes the changes atomically and durably. After an error the database is closed.
    fn write(&mut self, changes: Changes) -> anyhow::Result<()>;
    /// Gets a damaged database out of the way. Returns where it now is, if it could be kept.
    fn set_aside(&mut self) -> io::Result<Option<PathBuf>>;
}

pub(super) enum Failure {
    /// The contents are at fault.
    Damaged(String),
    /// The disk is at fault: it is full, read-only or not ours.
    Unavailable(String),
    Newer(u32),
}

/// All that the database holds.
#[derive(Default)]
pub(super) struct Contents {
    pub config: Config,
    pub progress: Progress,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    /// The database has not opened in this run, so it may have a later configuration than the copy.
    Unread,
    /// The database has a later configuration than the copy, which has lost an edit. It is left
    /// untouched for the next start.
    Ahead,
    /// The database is closed, or lacks something that `unwritten` does not list.
    Stale,
    Current,
}

/// The database, and how far it is behind the store's own files.
///
/// The store reads it once, tells it which keys change, and calls [`Replica::update`] when it is
/// worth a write.
pub(super) struct Replica {
    database: Box<dyn Database>,
    disk: Arc<dyn Disk>,
    directory: PathBuf,
    state: State,
    /// The generation of the configuration that the database is known to have.
    generation: u64,
    /// The keys that have changed since the database was last written.
    unwritten: BTreeSet<String>,
    /// The generations in the names of the `BEHIND` files that exist.
    behind_marks: BTreeSet<u64>,
    /// The last write was put off for want of room.
    is_waiting: bool,
    failures: LogThrottle,
}

impl Replica {
    pub fn new(
        database: Box<dyn Database>,
        disk: Arc<dyn Disk>,
        directory: &Path,
    ) -> io::Result<Self> {
        let generation_in =
            |path: &PathBuf| path.file_name()?.to_str()?.strip_prefix(BEHIND)?.parse().ok();
        Ok(Self {
            behind_marks: disk.list(directory)?.iter().filter_map(generation_in).collect(),
            state: if database.exists() { State::Unread } else { State::Stale },
            database,
            disk,
            directory: directory.into(),
            generation: 0,
            unwritten: BTreeSet::new(),
            is_waiting: false,
            failures: LogThrottle::default(),
        })
    }

    pub fn path(&self) -> &Path {
        self.database.path()
    }

    pub fn exists(&self) -> bool {
        self.database.exists()
    }

    /// The generation of the last confirmed edit that the database is known to lack.
    pub fn lacks(&self) -> Option<u64> {
        self.behind_marks.last().copied()
    }

    /// Opens the database. If the store `has_copy`, a damaged one is set aside for an empty one,
    /// and the last room on the disk is left to the journals.
    pub fn read(&mut self, has_copy: bool) -> Result<Contents, Failure> {
        if has_copy && !self.database.has_room(0) {
            return Err(Failure::Unavailable(no_room().to_string()));
        }
        let pairs = match self.database.open() {
            Err(Failure::Damaged(cause)) if has_copy => {
                self.set_aside(&cause)?;
                self.database.open()?
            }
            opened => opened?,
        };
        let mut contents = Contents::default();
        for (key, value) in pairs {
            let number = || split_number(&value).map_or(0, |(number, _)| number);
            match key.as_str() {
                FORMAT_KEY if value == FORMAT.to_be_bytes() => {}
                FORMAT_KEY => {
                    let version = value.first_chunk().map_or(0, |it| u32::from_be_bytes(*it));
                    return Err(Failure::Newer(version));
                }
                GENERATION_KEY => contents.config.generation = number(),
                SERIAL_KEY => contents.progress.serial = number(),
                _ if is_config_key(&key) => drop(contents.config.pairs.insert(key, value)),
                _ => drop(contents.progress.pairs.insert(key, value)),
            }
        }
        Ok(contents)
    }

    fn set_aside(&mut self, cause: &str) -> Result<(), Failure> {
        let kept = self.database.set_aside().map_err(|error| {
            Failure::Unavailable(format!("it is damaged ({cause}), and cannot be removed: {error}"))
        })?;
        let fate = kept.map_or("removed".into(), |path| format!("now {}", path.display()));
        log::error!(
            "the database is damaged ({cause}); it is {fate}, and is restored from the copy"
        );
        Ok(())
    }

    /// The database has just been read as `stored`. Makes it equal to the store's own files.
    pub fn restore(&mut self, stored: &Contents, config: &Config, progress: &Progress) {
        self.generation = stored.config.generation;
        self.unwritten.clear();
        let pairs =
            [(&stored.config.pairs, &config.pairs), (&stored.progress.pairs, &progress.pairs)];
        for (theirs, ours) in pairs {
            let keys = theirs.keys().chain(ours.keys());
            self.unwritten.extend(keys.filter(|key| theirs.get(*key) != ours.get(*key)).cloned());
        }
        self.state = State::Current;
        self.update(config, progress);
    }

    /// Fails if the database has, or may have, a later configuration than the copy. No edit may be
    /// made then.
    pub fn check_not_ahead(&mut self, config: &Config, progress: &Progress) -> anyhow::Result<()> {
        if self.state == State::Unread {
            self.reopen(config, progress)?;
        }
        if self.state == State::Ahead {
            bail!("the database has a later configuration than the one running; restart the agent")
        }
        Ok(())
    }

    pub fn note_changed<'a>(&mut self, keys: impl Iterator<Item = &'a String>) {
        if self.state == State::Current {
            self.unwritten.extend(keys.cloned());
        }
    }

    /// Whether the database is open, and lacks only what `update` will write.
    pub fn is_current(&self) -> bool {
        self.state == State::Current && !self.is_waiting
    }

    /// Brings the database up to date if it can. A failure is logged.
    pub fn update(&mut self, config: &Config, progress: &Progress) {
        let updated = match self.state {
            State::Ahead => return,
            State::Unread | State::Stale => self.reopen(config, progress),
            State::Current => self.write(config, progress),
        };
        if let Err(error) = updated {
            self.failures.warn("the database is behind the copy", &format!("{error:#}"));
        }
        if matches!(self.state, State::Stale | State::Current) {
            self.mark_behind((self.generation < config.generation).then_some(config.generation));
        }
    }

    fn reopen(&mut self, config: &Config, progress: &Progress) -> anyhow::Result<()> {
        let stored = self.read(true).map_err(|failure| match failure {
            Failure::Newer(version) => anyhow!(newer(self.path(), version, FORMAT)),
            Failure::Damaged(cause) | Failure::Unavailable(cause) => {
                anyhow!("cannot open the database: {cause}")
            }
        })?;
        if stored.config.generation > config.generation {
            self.state = State::Ahead;
            log::error!(
                "the database has opened, and has a later configuration than the copy had; \
                 edits are refused until a restart takes it up"
            );
        } else {
            self.restore(&stored, config, progress);
        }
        Ok(())
    }

    fn write(&mut self, config: &Config, progress: &Progress) -> anyhow::Result<()> {
        if self.unwritten.is_empty() && self.generation == config.generation {
            return Ok(());
        }
        let mut changes = Changes::new();
        let mut bytes = 0;
        for key in &self.unwritten {
            let value = config.pairs.get(key).or(progress.pairs.get(key)).cloned();
            bytes += key.len() + value.as_ref().map_or(0, Vec::len);
            changes.insert(key.clone(), value);
        }
        self.is_waiting = !self.database.has_room(bytes);
        if self.is_waiting {
            bail!(no_room());
        }
        self.unwritten.clear();
        changes.insert(FORMAT_KEY.into(), Some(FORMAT.to_be_bytes().into()));
        changes.insert(GENERATION_KEY.into(), Some(config.generation.to_be_bytes().into()));
        changes.insert(SERIAL_KEY.into(), Some(progress.serial.to_be_bytes().into()));
        self.database.write(changes).inspect_err(|_| self.state = State::Stale)?;
        self.generation = config.generation;
        if self.failures.clear() > 0 {
            log::info!("the database is up to date again");
        }
        Ok(())
    }

    /// Records in a `BEHIND` file that the database lacks `generation`, or with `None` that it
    /// lacks nothing. If the copy is damaged later, a start then knows that the database is out of
    /// date. The file is empty, so that a full disk is likely to take it.
    pub fn mark_behind(&mut self, generation: Option<u64>) {
        if self.behind_marks.iter().eq(&generation) {
            return;
        }
        let path = |generation: &u64| self.directory.join(format!("{BEHIND}{generation}"));
        if let Some(generation) = generation {
            if self.disk.open(&path(&generation), Access::Create).is_err() {
                return;
            }
            self.behind_marks.insert(generation);
            let _ = self.disk.sync_names(&self.directory);
        }
        self.behind_marks
            .retain(|mark| Some(*mark) == generation || self.disk.remove(&path(mark)).is_err());
    }
}

fn no_room() -> io::Error {
    io::Error::from_raw_os_error(nix::libc::ENOSPC)
}
