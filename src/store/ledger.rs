//! The configuration and the concluded marks, and their checksummed copy (docs/storage.md).
//!
//! A large copy is not written anew for each change. Changes are appended to a log beside it, until
//! that is as long as the copy.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};

use super::{Changes, FORMAT, newer};
use crate::base::file::sync_directory;

const COPY: &str = "config.copy";
const STAGED: &str = "config.copy.new";
const LOG: &str = "config.log";
/// A copy up to this long costs about as little to write as an entry of the log.
const SMALL: usize = 16 << 10;
/// In the log, the length of a value that has been removed.
const REMOVED: u32 = u32::MAX;
const MAGIC: &[u8; 8] = b"HWCONFIG";

#[derive(Debug, Default, PartialEq)]
pub(super) struct Ledger {
    /// Counts the changes ever made.
    pub generation: u64,
    pub entries: BTreeMap<String, Vec<u8>>,
}

impl Ledger {
    /// Makes the changes, and returns those that take back what really changed.
    pub fn apply(&mut self, changes: Changes) -> Changes {
        let mut undo = Changes::new();
        for (key, value) in changes {
            if self.entries.get(&key) != value.as_ref() {
                let old = match value {
                    Some(value) => self.entries.insert(key.clone(), value),
                    None => self.entries.remove(&key),
                };
                undo.insert(key, old);
            }
        }
        undo
    }

    pub fn copy_path(directory: &Path) -> PathBuf {
        directory.join(COPY)
    }

    /// Returns `None` if there is no sound copy, and an error if it is of a newer format.
    pub fn read_copy(directory: &Path) -> anyhow::Result<Option<Self>> {
        let path = Self::copy_path(directory);
        let bytes = match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            Err(error) => {
                log::error!("cannot read {}: {error}", path.display());
                return Ok(None);
            }
            Ok(bytes) => bytes,
        };
        let sound = bytes.split_last_chunk().and_then(|(content, checksum)| {
            let content = content
                .strip_prefix(MAGIC)
                .filter(|_| *checksum == crc32fast::hash(content).to_be_bytes());
            content?.split_first_chunk()
        });
        let Some((version, content)) = sound else {
            log::error!("{} is damaged", path.display());
            return Ok(None);
        };
        let version = u32::from_be_bytes(*version);
        ensure!(version == FORMAT, newer(&path, version));
        let Some(mut copy) = Self::decode(content) else { return Ok(None) };
        let path = directory.join(LOG);
        let fault = match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            Err(error) => Some(error.to_string()),
            Ok(log) => {
                let rest = copy.replay(&log);
                // A power cut can tear only the last entry, which was never confirmed.
                let is_last = (1..rest.len()).all(|at| entry(&mut &rest[at..]).is_none());
                if is_last && !rest.is_empty() {
                    log::warn!("{} ends in a broken entry, which is dropped", path.display());
                }
                (!is_last).then(|| "an entry is not sound".into())
            }
        };
        fault.iter().for_each(|fault| log::error!("{} is damaged: {fault}", path.display()));
        Ok(fault.is_none().then_some(copy))
    }

    /// Applies the log's entries that follow on from this generation; those before are of an older
    /// copy. Returns the log from the first that is not sound.
    fn replay<'a>(&mut self, mut log: &'a [u8]) -> &'a [u8] {
        loop {
            let rest = log;
            let Some((generation, changes)) = entry(&mut log) else { return rest };
            if generation == self.generation + 1 {
                self.generation += 1;
                self.apply(changes);
            }
        }
    }

    /// The entry of the log for `changes`, which have made this generation.
    pub fn log_entry(&self, changes: &Changes) -> Vec<u8> {
        let mut entry = self.generation.to_be_bytes().to_vec();
        for (key, value) in changes {
            put(key.as_bytes(), &mut entry);
            match value {
                Some(value) => put(value, &mut entry),
                None => entry.extend(REMOVED.to_be_bytes()),
            }
        }
        entry.extend(crc32fast::hash(&entry).to_be_bytes());
        let mut framed = Vec::new();
        put(&entry, &mut framed);
        framed
    }

    pub fn append_to_log(directory: &Path, entry: &[u8]) -> anyhow::Result<()> {
        let mut file =
            File::options().append(true).create(true).mode(0o600).open(directory.join(LOG))?;
        let is_new = file.metadata()?.len() == 0;
        file.write_all(entry)?;
        file.sync_data()?;
        if is_new {
            sync_directory(directory)?;
        }
        Ok(())
    }

    pub fn write_copy(&self, directory: &Path) -> anyhow::Result<()> {
        self.stage_copy(directory).and_then(|_| Self::publish_copy(directory))
    }

    /// Writes the next copy under another name, durably. Returns how long its log may grow.
    pub fn stage_copy(&self, directory: &Path) -> anyhow::Result<usize> {
        let mut bytes =
            [&MAGIC[..], &FORMAT.to_be_bytes(), &self.generation.to_be_bytes()].concat();
        for part in self.entries.iter().flat_map(|(key, value)| [key.as_bytes(), value]) {
            put(part, &mut bytes);
        }
        bytes.extend(crc32fast::hash(&bytes).to_be_bytes());
        let path = directory.join(STAGED);
        let file = File::options().write(true).create(true).truncate(true).mode(0o600).open(&path);
        let written =
            file.and_then(|mut file| file.write_all(&bytes).and_then(|()| file.sync_data()));
        if written.is_err() {
            let _ = fs::remove_file(&path);
        }
        written.with_context(|| format!("cannot write {}", path.display()))?;
        Ok(if bytes.len() > SMALL { bytes.len() } else { 0 })
    }

    pub fn publish_copy(directory: &Path) -> anyhow::Result<()> {
        fs::rename(directory.join(STAGED), directory.join(COPY))?;
        sync_directory(directory)?;
        match fs::remove_file(directory.join(LOG)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => Ok(removed.and_then(|()| sync_directory(directory))?),
        }
    }

    fn decode(content: &[u8]) -> Option<Self> {
        let (generation, mut rest) = content.split_first_chunk()?;
        let mut entries = BTreeMap::new();
        while !rest.is_empty() {
            entries.insert(
                str::from_utf8(part(&mut rest)?).ok()?.to_owned(),
                part(&mut rest)?.to_vec(),
            );
        }
        Some(Self { generation: u64::from_be_bytes(*generation), entries })
    }
}

/// Takes an entry of the log: its generation and its changes.
fn entry(log: &mut &[u8]) -> Option<(u64, Changes)> {
    let (entry, checksum) = part(log)?.split_last_chunk()?;
    let ((generation, mut rest), mut changes) = (entry.split_first_chunk()?, Changes::new());
    while !rest.is_empty() {
        let key = str::from_utf8(part(&mut rest)?).ok()?.to_owned();
        let removed = rest.strip_prefix(&REMOVED.to_be_bytes()).map(|after| rest = after);
        let value = if removed.is_some() { None } else { Some(part(&mut rest)?.into()) };
        changes.insert(key, value);
    }
    let is_sound = *checksum == crc32fast::hash(entry).to_be_bytes();
    is_sound.then_some((u64::from_be_bytes(*generation), changes))
}

/// Takes a length, and that many bytes.
fn part<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = u32::from_be_bytes(*rest.split_off(..4)?.first_chunk()?);
    rest.split_off(..length as usize)
}

fn put(part: &[u8], out: &mut Vec<u8>) {
    out.extend((part.len() as u32).to_be_bytes());
    out.extend(part);
}
