//! Cursors, heads and counts of losses, in a checksummed file of their own (docs/storage.md).
//!
//! The file's first entry has everything, and each save appends what has changed. Once the appended
//! part is as long as the first entry, the file is written anew.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, ensure};
use homeward_system::file::{Access, Disk};

use super::entry::{Changes, Entry, Log, Pairs, apply, split_number};
use super::format::newer;

const NAME: &str = "progress.log";
const MAGIC: &[u8; 8] = b"HWPROGRS";
const VERSION: u32 = 1;
/// However short the first entry is, this much may be appended to it.
const LEAST_GROWTH: usize = 16 << 10;
/// An entry with this key belongs to an edit, and holds only if the configuration has reached the
/// generation in its value. That makes an edit and its cursors one transaction.
const EDIT: &str = "edit";

#[derive(Clone, Default)]
pub(super) struct Progress {
    /// The number of the last entry that has been stored.
    pub serial: u64,
    pub pairs: Pairs,
}

/// How the file was found.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Soundness {
    Whole,
    /// The file's end is broken. After a power cut that costs one save; after damage it can cost
    /// many.
    Torn,
    /// Cursors may be much older than their last save, or gone.
    Damaged,
}

/// Owns the progress that is known to be stored, and the file that keeps it. The store calls
/// `save`, or `save_with_edit` when the configuration changes too.
pub(super) struct ProgressLog {
    disk: Arc<dyn Disk>,
    path: PathBuf,
    progress: Progress,
    /// The number of the last entry whose write was attempted, whether or not it succeeded.
    tried: u64,
    length: usize,
    /// How long the file may grow before it is rewritten. The limit is 0 until this run has written
    /// the file, and after a failure.
    limit: usize,
}

impl ProgressLog {
    /// Reads the file for the configuration of this `generation`. The database's older `fallback`
    /// makes up for what is damaged or missing.
    pub fn read(
        disk: Arc<dyn Disk>,
        directory: &Path,
        generation: u64,
        fallback: Option<Progress>,
    ) -> anyhow::Result<(Self, Soundness)> {
        let path = directory.join(NAME);
        let (bytes, is_missing) = match disk.read(&path) {
            Ok(Some(bytes)) => (bytes, false),
            Ok(None) => (Vec::new(), true),
            Err(error) => {
                log::error!("cannot read {}: {error}", path.display());
                (Vec::new(), false)
            }
        };
        let (start, rest) = bytes.split_at(header(VERSION).len().min(bytes.len()));
        if let Some(version) = start.get(MAGIC.len()..).and_then(<[u8]>::first_chunk) {
            let version = u32::from_be_bytes(*version);
            ensure!(version == VERSION || start != header(version), newer(&path, version, VERSION));
        }
        let log = Log::decode(rest);
        let serial = log.entries.last().map_or(0, |entry| entry.number);
        let is_whole = match &fallback {
            // Only the database has progress until the first save, as in the store's first release.
            Some(fallback) if is_missing => fallback.serial == 0 && !fallback.pairs.is_empty(),
            Some(fallback) if fallback.serial > serial => false,
            _ => !log.is_damaged && !log.entries.is_empty(),
        };
        let is_whole = is_whole || (is_missing && generation == 0);
        if !is_whole {
            log::error!(
                "{} is damaged or missing, so receivers may be sent again what they had confirmed",
                path.display()
            );
        }

        let soundness = match (is_whole, log.is_torn) {
            (false, _) => Soundness::Damaged,
            (true, true) => Soundness::Torn,
            (true, false) => Soundness::Whole,
        };
        if soundness == Soundness::Torn {
            log::warn!(
                "{} ends in a broken entry, so receivers may be sent again what they had confirmed",
                path.display()
            );
        }

        let fallback = fallback.unwrap_or_default();
        let mut entries = log.entries;
        // A sound file is never behind the database. Of a damaged one, some entries may be.
        let older = entries.iter().take_while(|it| !is_whole && it.number <= fallback.serial);
        let newer = entries.split_off(older.count());
        let mut pairs = Pairs::new();
        replay(entries, generation, &mut pairs);
        pairs.extend(fallback.pairs);
        replay(newer, generation, &mut pairs);
        let progress = Progress { serial: serial.max(fallback.serial), pairs };
        Ok((Self { disk, path, tried: progress.serial, progress, length: 0, limit: 0 }, soundness))
    }

    pub fn progress(&self) -> &Progress {
        &self.progress
    }

    /// Stores the changes durably. Returns whether the whole file was written.
    pub fn save(&mut self, changes: Changes) -> anyhow::Result<bool> {
        let is_rewritten = self.write(&changes)?;
        apply(&mut self.progress.pairs, changes);
        Ok(is_rewritten)
    }

    /// Stores changes that hold only if `commit` makes this `generation` of the configuration.
    pub fn save_with_edit(
        &mut self,
        mut changes: Changes,
        generation: u64,
        commit: impl FnOnce() -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        // A file that must be rewritten may end in the entry of a failed edit with the same
        // generation. So it is written even with no changes, or that entry would pass for this
        // edit's.
        if !changes.is_empty() || self.limit == 0 {
            changes.insert(EDIT.into(), Some(generation.to_be_bytes().into()));
            self.write(&changes)?;
            changes.remove(EDIT);
        }
        commit().inspect_err(|_| self.limit = 0)?;
        apply(&mut self.progress.pairs, changes);
        Ok(())
    }

    fn write(&mut self, changes: &Changes) -> anyhow::Result<bool> {
        self.tried += 1;
        let entry = Entry::encode(self.tried, changes);
        let fits = self.length + entry.len() <= self.limit;
        let written = if fits { self.append(&entry) } else { self.rewrite(&entry) };
        written
            .inspect_err(|_| self.limit = 0)
            .with_context(|| format!("cannot write {}", self.path.display()))?;
        self.progress.serial = self.tried;
        Ok(!fits)
    }

    fn append(&mut self, entry: &[u8]) -> io::Result<()> {
        let file = self.disk.open(&self.path, Access::Write)?;
        file.write_at(entry, self.length as u64)?;
        file.sync()?;
        self.length += entry.len();
        Ok(())
    }

    /// Writes all that is stored, and then `entry`.
    fn rewrite(&mut self, entry: &[u8]) -> io::Result<()> {
        let all = self.progress.pairs.iter().map(|(key, value)| (key.as_str(), Some(&value[..])));
        let first = Entry::encode_all(self.progress.serial, all);
        let bytes = [&header(VERSION), &first, entry].concat();
        self.disk.replace(&self.path, &bytes)?;
        self.length = bytes.len();
        self.limit = bytes.len() + first.len().max(LEAST_GROWTH);
        Ok(())
    }
}

/// The version has a checksum of its own, so that any release can tell a newer format from damage.
fn header(version: u32) -> Vec<u8> {
    let mut bytes = [&MAGIC[..], &version.to_be_bytes()].concat();
    bytes.extend(crc32fast::hash(&bytes).to_be_bytes());
    bytes
}

fn replay(entries: Vec<Entry>, generation: u64, pairs: &mut Pairs) {
    for mut entry in entries {
        let edit = entry.changes.remove(EDIT).flatten();
        if edit.as_deref().and_then(split_number).is_none_or(|(edit, _)| edit <= generation) {
            apply(pairs, entry.changes);
        }
    }
}
