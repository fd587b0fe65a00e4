//! The output file while it is open: recovering it, and appending the lines that are new.

use std::io::{self, BufRead, BufReader, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, anyhow, ensure};
use homeward_system::file::{Access, Disk, DiskFile, directory_of};
use homeward_system::logging::LogThrottle;
use homeward_yang::text::quoted;
use serde::Deserialize;

use super::checksums::{ChecksumWriter, Checksums};
use super::seen::Seen;
use super::summary::Summary;
use crate::record::{Record, RecordKind};
use crate::sink::json_lines::write_line;

/// A summary is written after this many bytes, which bounds what a start has to read.
const SUMMARY_INTERVAL: u64 = 64 << 20;
const LINE_START: &[u8] = b"{\"device\":";

/// Records as lines. A batch is made before the file is locked, so sessions serialise in parallel.
#[derive(Default)]
pub(super) struct Batch<'a> {
    pub text: Vec<u8>,
    pub lines: Vec<BatchLine<'a>>,
}

pub(super) struct BatchLine<'a> {
    /// Where in the batch's text it ends.
    pub end: usize,
    /// A line without one is never taken for a duplicate.
    pub key: Option<RecordKey<'a>>,
}

/// Two records with the same key are duplicates.
pub(super) struct RecordKey<'a> {
    pub device: &'a str,
    pub domain: &'a str,
    pub number: u32,
}

impl<'a> Batch<'a> {
    pub fn of(records: &'a [Record]) -> io::Result<Self> {
        let mut batch = Self::default();
        for record in records {
            write_line(record, &mut batch.text)?;
            let id = match &record.kind {
                RecordKind::Notification(notification) => notification.id.as_ref(),
                _ => None,
            };
            let device = &record.device.name;
            let key = id.map(|id| RecordKey { device, domain: &id.domain, number: id.number });
            batch.lines.push(BatchLine { end: batch.text.len(), key });
        }
        Ok(batch)
    }
}

/// One output file, with the set of records that it and its predecessors hold.
///
/// `FileSink` keeps it under a lock. It calls `append`, runs the `pending_sync` outside that lock,
/// and then calls `mark_synced`.
pub(super) struct OpenFile {
    file: Arc<dyn DiskFile>,
    length: u64,
    summary: Summary,
    checksums: ChecksumWriter,
    /// How many writes there have been, and how many of those are durable.
    writes: u64,
    synced_writes: u64,
    /// Another program has cut the file short or added to it, so the summary's offset is wrong.
    was_changed: bool,
    duplicates: LogThrottle,
}

/// A sync that will make the first `writes` writes durable.
pub(super) struct PendingSync {
    file: Arc<dyn DiskFile>,
    writes: u64,
}

impl PendingSync {
    pub fn run(&self) -> anyhow::Result<()> {
        self.file.sync().context("cannot sync the output")
    }
}

/// The members of a stored line that make its `RecordKey`.
#[derive(Deserialize)]
struct StoredLine {
    device: String,
    domain: Option<String>,
    id: Option<u32>,
}

impl OpenFile {
    /// Locks the file, and adds to `summary` the lines that it does not cover. If the file has been
    /// rotated since the summary, those include the last lines of the old one.
    pub fn open(disk: &dyn Disk, path: &Path, mut summary: Summary) -> anyhow::Result<Self> {
        let is_regular = disk.metadata(path).map_or(true, |found| found.is_file);
        ensure!(is_regular, "it is not a regular file");
        let file = disk.open(path, Access::Append).map_err(|error| match error.kind() {
            io::ErrorKind::WouldBlock => anyhow!("another collector is writing to it"),
            _ => error.into(),
        })?;
        let found = file.metadata()?;
        if found.inode != summary.inode
            && let Some(renamed) = find_rotated(disk, path, summary.inode)?
        {
            let checksums = Checksums::read(disk, path, summary.inode)?;
            let old = disk.open(&renamed, Access::Read)?;
            learn_records(&*old, &renamed, summary.length, &checksums, &mut summary.seen)?;
        }
        let is_summarised = found.inode == summary.inode && found.length >= summary.length;
        let from = if is_summarised { summary.length } else { 0 };
        let checksums = Checksums::read(disk, path, found.inode)?;
        let (length, rest) = learn_records(&*file, path, from, &checksums, &mut summary.seen)?;
        // After a power cut, some file systems show zeroes for what had not been synced.
        let is_ours = rest.iter().zip(LINE_START).all(|(byte, ours)| byte == ours || *byte == 0);
        ensure!(is_ours, "its last line has no end, and is not a collector's");
        file.truncate(length)?;
        let checksums = write_summary(disk, path, &*file, &mut summary)?;
        Ok(Self {
            file: file.into(),
            length: summary.length,
            summary,
            checksums,
            writes: 0,
            synced_writes: 0,
            was_changed: false,
            duplicates: LogThrottle::default(),
        })
    }

    /// Writes the lines that are new. Marking a record as seen and writing it happen under one
    /// lock, so that no other session takes a record that was not written for a duplicate.
    pub fn append(&mut self, batch: &Batch<'_>) -> io::Result<()> {
        let length = self.file.length()?;
        self.was_changed |= length != self.length;
        let mut fresh = Vec::with_capacity(batch.text.len());
        let mut start = 0;
        let mut dropped = 0;
        // Only a batch from UDP mixes devices, and its records have no keys.
        let mut repeating_device = "";
        for BatchLine { end, key } in &batch.lines {
            let line = &batch.text[start..*end];
            start = *end;
            if let Some(key) = key {
                if !self.summary.seen.insert(key.device, key.domain, key.number) {
                    dropped += 1;
                    repeating_device = key.device;
                    continue;
                }
                self.checksums.add(length + fresh.len() as u64, line);
            }
            fresh.extend_from_slice(line);
        }
        if dropped > 0 {
            let cause = format!("dropped {dropped} records that are stored already");
            self.duplicates.warn(&quoted(repeating_device), &cause);
        }
        if !fresh.is_empty() {
            self.checksums.flush()?;
            self.file.write_at(&fresh, length)?;
            self.writes += 1;
        }
        self.length = length + fresh.len() as u64;
        Ok(())
    }

    /// Returns `None` if every write is durable.
    pub fn pending_sync(&self) -> Option<PendingSync> {
        (self.synced_writes < self.writes)
            .then(|| PendingSync { file: self.file.clone(), writes: self.writes })
    }

    pub fn mark_synced(&mut self, sync: &PendingSync) {
        self.synced_writes = sync.writes;
    }

    pub fn needs_summary(&self) -> bool {
        self.was_changed || self.length >= self.summary.length + SUMMARY_INTERVAL
    }

    /// Syncs the lines that have come since the last summary, and releases the file and its lock.
    pub fn close(self) -> anyhow::Result<Summary> {
        self.file.sync().context("cannot sync the output")?;
        Ok(self.summary)
    }

    /// Makes every write durable, and saves a summary that covers them all.
    pub fn summarise(&mut self, disk: &dyn Disk, path: &Path) -> anyhow::Result<()> {
        self.checksums = write_summary(disk, path, &*self.file, &mut self.summary)?;
        self.length = self.summary.length;
        self.synced_writes = self.writes;
        self.was_changed = false;
        Ok(())
    }
}

/// Syncs the file, replaces the summary, and starts the checksums anew.
fn write_summary(
    disk: &dyn Disk,
    path: &Path,
    file: &dyn DiskFile,
    summary: &mut Summary,
) -> anyhow::Result<ChecksumWriter> {
    file.sync().context("cannot sync the output")?;
    let found = file.metadata()?;
    summary.inode = found.inode;
    summary.length = found.length;
    // The file's name is synced first, or a power cut could leave a summary of lines that are gone.
    disk.sync_names(directory_of(path))?;
    summary.write(disk, path)?;
    ChecksumWriter::create(disk, path, found.inode)
        .context("cannot write the checksums of its lines")
}

/// Adds to `seen` the records from the offset `from` on. Returns where the whole lines end, and the
/// bytes after them.
fn learn_records(
    file: &dyn DiskFile,
    path: &Path,
    from: u64,
    checksums: &Checksums,
    seen: &mut Seen,
) -> io::Result<(u64, Vec<u8>)> {
    // After a sync that failed, the cache has lines that the disk has not and never will.
    file.sync()?;
    file.drop_cache();
    let mut input = BufReader::new(FileTail { file, offset: from, end: file.length()? });
    let mut text = Vec::new();
    let mut length = from;
    let mut foreign = 0u64;
    while input.read_until(b'\n', &mut text)? > 0 && text.ends_with(b"\n") {
        match serde_json::from_slice(&text).ok().filter(|_| !checksums.is_damaged(length, &text)) {
            Some(StoredLine { device, domain: Some(domain), id: Some(id) }) => {
                seen.insert(&device, &domain, id);
            }
            Some(_) => {}
            None => foreign += 1,
        }
        length += text.len() as u64;
        text.clear();
    }
    if foreign > 0 {
        log::warn!("{} has {foreign} lines that are damaged or not a collector's", path.display());
    }
    Ok((length, text))
}

/// The part of a file that is yet to be read.
struct FileTail<'a> {
    file: &'a dyn DiskFile,
    offset: u64,
    end: u64,
}

impl Read for FileTail<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.end.saturating_sub(self.offset).min(buffer.len() as u64) as usize;
        if count > 0 {
            self.file.read_at(&mut buffer[..count], self.offset)?;
        }
        self.offset += count as u64;
        Ok(count)
    }
}

/// Where the output has been rotated to, if its new name starts with its old one.
fn find_rotated(disk: &dyn Disk, output: &Path, inode: u64) -> io::Result<Option<PathBuf>> {
    let stem = output.file_stem().unwrap_or_default().as_encoded_bytes();
    for path in disk.list(directory_of(output))? {
        if !path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(stem)) {
            continue;
        }
        match disk.metadata(&path) {
            Ok(found) if found.is_file && found.inode == inode => return Ok(Some(path)),
            Err(error) if error.raw_os_error() == Some(nix::libc::EIO) => return Err(error),
            _ => {}
        }
    }
    Ok(None)
}
