//! The configuration and which subscriptions have concluded, in a checksummed file
//! (docs/storage.md).
//!
//! A large copy is not written anew for each change. Changes are appended to a log beside it, until
//! that is as long as the copy.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, ensure};
use homeward_system::file::{Access, Disk};

use super::entry::{Changes, Entry, Log, Pairs, apply, put_part, split_number, take_part};
use super::format::{FORMAT, newer};

const COPY: &str = "config.copy";
const LOG: &str = "config.log";
/// A copy up to this long is always rewritten, which costs about as little as a log entry.
const SMALL: usize = 16 << 10;
const MAGIC: &[u8; 8] = b"HWCONFIG";

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Config {
    /// Counts the changes ever made.
    pub generation: u64,
    pub pairs: Pairs,
}

/// What was found of the copy.
#[derive(Debug, PartialEq)]
pub(super) enum Found {
    Sound(Config),
    Missing,
    Damaged,
}

/// Owns the configuration in force, and the two files that keep it. `commit` changes both.
pub(super) struct ConfigCopy {
    disk: Arc<dyn Disk>,
    directory: PathBuf,
    config: Config,
    /// The files may say something other than `config`.
    is_stale: bool,
    log_length: usize,
    /// How long the log may grow. The limit is 0 until this run has written the copy.
    log_limit: usize,
}

impl ConfigCopy {
    pub fn new(disk: Arc<dyn Disk>, directory: &Path, config: Config, is_stale: bool) -> Self {
        Self { disk, directory: directory.into(), config, is_stale, log_length: 0, log_limit: 0 }
    }

    pub fn path(directory: &Path) -> PathBuf {
        directory.join(COPY)
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    /// Whether the files are known to have this configuration.
    pub fn is_durable(&self) -> bool {
        !self.is_stale
    }

    /// Reads the copy, applies its log, and logs any damage. Fails if the copy is of a newer
    /// format.
    pub fn read(disk: &dyn Disk, directory: &Path) -> anyhow::Result<Found> {
        let damaged = |path: &Path, cause: &dyn std::fmt::Display| {
            log::error!("{} is damaged: {cause}", path.display());
            Ok(Found::Damaged)
        };
        let path = Self::path(directory);
        let bytes = match disk.read(&path) {
            Ok(Some(bytes)) => bytes,
            Ok(None) if disk.metadata(&directory.join(LOG)).is_ok() => {
                return damaged(&path, &"it is missing, and its log is not");
            }
            Ok(None) => return Ok(Found::Missing),
            Err(error) => return damaged(&path, &error),
        };
        let Some((version, content)) = unseal(&bytes) else {
            return damaged(&path, &"its checksum is wrong");
        };
        ensure!(version == FORMAT, newer(&path, version, FORMAT));
        let Some(mut config) = decode(content) else {
            return damaged(&path, &"it cannot be decoded");
        };

        let path = directory.join(LOG);
        let log = match disk.read(&path) {
            Ok(bytes) => Log::decode(&bytes.unwrap_or_default()),
            Err(error) => return damaged(&path, &error),
        };
        if log.is_damaged {
            return damaged(&path, &"an entry is not sound");
        }
        if log.is_torn {
            log::warn!("{} ends in a broken entry, which is dropped", path.display());
        }
        // Entries that do not follow on from this generation are of an older copy.
        for entry in log.entries {
            if entry.number == config.generation + 1 {
                config.generation += 1;
                apply(&mut config.pairs, entry.changes);
            }
        }
        Ok(Found::Sound(config))
    }

    /// Makes the next generation, durably. After an error the configuration is as it was.
    pub fn commit(&mut self, changes: &Changes) -> anyhow::Result<()> {
        self.mend()?;
        let undo = apply(&mut self.config.pairs, changes.clone());
        self.config.generation += 1;
        let entry = Entry::encode(self.config.generation, changes);
        let is_logged = self.log_length + entry.len() <= self.log_limit;
        let written = if is_logged { self.append(&entry) } else { self.write() };
        let Err(error) = written else { return Ok(()) };
        apply(&mut self.config.pairs, undo);
        self.config.generation -= 1;
        match self.mend() {
            Ok(()) => Err(error),
            Err(_) => Err(error.context(
                "the change could not be taken off the disk either, so a restart before the disk \
                 works again may bring it in",
            )),
        }
    }

    /// Rewrites the copy if the files may differ from the configuration in force.
    pub fn mend(&mut self) -> anyhow::Result<()> {
        if self.is_stale { self.write() } else { Ok(()) }
    }

    fn append(&mut self, entry: &[u8]) -> anyhow::Result<()> {
        let path = self.directory.join(LOG);
        let end = self.log_length as u64;
        // After a failure, the next change writes a whole copy.
        let limit = std::mem::take(&mut self.log_limit);
        let context = || format!("cannot write {}", path.display());
        let access = if end == 0 { Access::Create } else { Access::Write };
        let file = self.disk.open(&path, access).with_context(context)?;
        let written = (file.write_at(entry, end))
            .and_then(|()| file.sync())
            .and_then(|()| if end == 0 { self.disk.sync_names(&self.directory) } else { Ok(()) });
        if written.is_err() {
            // Truncating needs no free space, so it works on a full disk.
            self.is_stale = file.truncate(end).and_then(|()| file.sync()).is_err();
        }
        written.with_context(context)?;
        self.log_length += entry.len();
        self.log_limit = limit;
        Ok(())
    }

    fn write(&mut self) -> anyhow::Result<()> {
        let path = Self::path(&self.directory);
        let bytes = encode(&self.config);
        let mut write = || -> io::Result<()> {
            let staged = self.disk.stage(&path, &bytes)?;
            self.is_stale = true;
            self.log_limit = 0;
            self.disk.rename(&staged, &path)?;
            self.disk.sync_names(&self.directory)?;
            if self.disk.remove(&self.directory.join(LOG))? {
                self.disk.sync_names(&self.directory)?;
            }
            Ok(())
        };
        write().with_context(|| format!("cannot write {}", path.display()))?;
        self.is_stale = false;
        self.log_length = 0;
        self.log_limit = if bytes.len() > SMALL { bytes.len() } else { 0 };
        Ok(())
    }
}

fn encode(config: &Config) -> Vec<u8> {
    let mut bytes = [&MAGIC[..], &FORMAT.to_be_bytes(), &config.generation.to_be_bytes()].concat();
    for (key, value) in &config.pairs {
        put_part(key.as_bytes(), &mut bytes);
        put_part(value, &mut bytes);
    }
    bytes.extend(crc32fast::hash(&bytes).to_be_bytes());
    bytes
}

/// The version and what follows it, if the checksum is right.
fn unseal(bytes: &[u8]) -> Option<(u32, &[u8])> {
    let (sealed, checksum) = bytes.split_last_chunk()?;
    let (version, content) = sealed.strip_prefix(MAGIC)?.split_first_chunk()?;
    let is_sound = *checksum == crc32fast::hash(sealed).to_be_bytes();
    is_sound.then_some((u32::from_be_bytes(*version), content))
}

fn decode(content: &[u8]) -> Option<Config> {
    let (generation, mut rest) = split_number(content)?;
    let mut pairs = Pairs::new();
    while !rest.is_empty() {
        let key = str::from_utf8(take_part(&mut rest)?).ok()?;
        pairs.insert(key.to_owned(), take_part(&mut rest)?.to_vec());
    }
    Some(Config { generation, pairs })
}
