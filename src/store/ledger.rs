//! The configuration and the concluded marks, and their checksummed copy (docs/storage.md).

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
        Ok(Self::decode(content))
    }

    pub fn write_copy(&self, directory: &Path) -> anyhow::Result<()> {
        self.stage_copy(directory).and_then(|()| Self::publish_copy(directory))
    }

    /// Writes the next copy under another name, durably.
    pub fn stage_copy(&self, directory: &Path) -> anyhow::Result<()> {
        let mut bytes =
            [&MAGIC[..], &FORMAT.to_be_bytes(), &self.generation.to_be_bytes()].concat();
        for part in self.entries.iter().flat_map(|(key, value)| [key.as_bytes(), value]) {
            bytes.extend((part.len() as u32).to_be_bytes());
            bytes.extend(part);
        }
        bytes.extend(crc32fast::hash(&bytes).to_be_bytes());
        let path = directory.join(STAGED);
        let file = File::options().write(true).create(true).truncate(true).mode(0o600).open(&path);
        let written =
            file.and_then(|mut file| file.write_all(&bytes).and_then(|()| file.sync_data()));
        if written.is_err() {
            let _ = fs::remove_file(&path);
        }
        written.with_context(|| format!("cannot write {}", path.display()))
    }

    pub fn publish_copy(directory: &Path) -> anyhow::Result<()> {
        fs::rename(directory.join(STAGED), directory.join(COPY))?;
        Ok(sync_directory(directory)?)
    }

    fn decode(content: &[u8]) -> Option<Self> {
        fn part<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
            let length = u32::from_be_bytes(*rest.split_off(..4)?.first_chunk()?);
            rest.split_off(..length as usize)
        }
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
