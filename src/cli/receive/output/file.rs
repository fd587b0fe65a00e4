//! A file that gets each record once.
//!
//! The file is its own memory. A line names its record, so that what has been stored and what is
//! known to be stored cannot differ, however the collector ends.

use std::io::{self, BufRead, BufReader, Read};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Context, anyhow, ensure};
use homeward_system::file::{Access, Disk, DiskFile, directory_of};
use homeward_system::logging::LogThrottle;
use homeward_yang::text::quoted;
use serde::Deserialize;

use super::summary::Summary;
use super::sums::{Sums, SumsWriter};
use crate::cli::receive::collector::Lines;
use crate::cli::receive::seen::Seen;

/// How much of the file a start may have to read.
const SUMMARY_INTERVAL: u64 = 64 << 20;
const LINE_START: &[u8] = b"{\"device\":";

/// The output, shared by every session's thread. After any error, it refuses all further work.
pub(super) struct OutputFile {
    disk: Arc<dyn Disk>,
    path: PathBuf,
    /// Held for each sync, and taken before `log`. Linux reports a failed write to one sync only, so
    /// a second one beside it would pass for a success.
    syncing: Mutex<()>,
    /// The error that has ended it, if one has.
    log: Mutex<Result<Log, String>>,
}

struct Log {
    file: Arc<dyn DiskFile>,
    length: u64,
    summary: Summary,
    sums: SumsWriter,
    /// How many writes there have been, and how many of those are durable.
    writes: u64,
    synced_writes: u64,
    /// Another program has cut the file short or added to it, so the summary's place is wrong.
    was_changed: bool,
    duplicates: LogThrottle,
}

#[derive(Deserialize)]
struct Line {
    device: String,
    domain: Option<String>,
    id: Option<u32>,
}

impl OutputFile {
    pub fn open(disk: Arc<dyn Disk>, path: &Path) -> anyhow::Result<Self> {
        let log = Summary::read(&*disk, path).and_then(|summary| Log::open(&*disk, path, summary));
        let log = log.with_context(|| format!("cannot use {}", path.display()))?;
        Ok(Self { disk, path: path.into(), syncing: Mutex::new(()), log: Mutex::new(Ok(log)) })
    }

    /// Returns once each of `lines` is durable. A duplicate waits too, since its original may not be.
    pub fn store(&self, device: &str, lines: &Lines) -> anyhow::Result<()> {
        let write_failed = || format!("cannot write to {}", self.path.display());
        self.with_log(|log| log.append(device, lines).with_context(write_failed))?;
        let _syncing = lock(&self.syncing);
        let unsynced = self.with_log(|log| {
            if log.was_changed || log.length >= log.summary.length + SUMMARY_INTERVAL {
                log.summarise(&*self.disk, &self.path)?;
            }
            Ok((log.synced_writes < log.writes).then(|| (log.file.clone(), log.writes)))
        })?;
        let Some((file, writes)) = unsynced else { return Ok(()) };
        // Other sessions append meanwhile.
        let synced = file.sync();
        self.with_log(|log| {
            synced.context("cannot sync the output")?;
            log.synced_writes = writes;
            Ok(())
        })
    }

    /// Goes on in whichever file has the name now.
    pub fn reopen(&self) -> anyhow::Result<()> {
        let _syncing = lock(&self.syncing);
        self.with_log(|log| log.summarise(&*self.disk, &self.path))?;
        let mut slot = lock(&self.log);
        let failure = format!("cannot open {} anew", self.path.display());
        let mut old =
            std::mem::replace(&mut *slot, Err(failure.clone())).map_err(|it| anyhow!(it))?;
        // Lines may have come since the summary. The name may still be this file's, and its lock.
        old.file.sync().context("cannot sync the output")?;
        let summary = std::mem::take(&mut old.summary);
        drop(old);
        *slot = Ok(Log::open(&*self.disk, &self.path, summary).context(failure)?);
        log::info!("opened {} anew", self.path.display());
        Ok(())
    }

    /// Any later `store` waits for ever, so that nothing is acknowledged while the process ends.
    pub fn close(&self) -> anyhow::Result<()> {
        std::mem::forget(lock(&self.syncing));
        let mut slot = lock(&self.log);
        let log = slot.as_mut().map_err(|failure| anyhow!(failure.clone()));
        let summarised = log.and_then(|log| log.summarise(&*self.disk, &self.path));
        std::mem::forget(slot);
        summarised
    }

    fn with_log<T>(&self, act: impl FnOnce(&mut Log) -> anyhow::Result<T>) -> anyhow::Result<T> {
        let mut slot = lock(&self.log);
        let log = slot.as_mut().map_err(|failure| anyhow!(failure.clone()))?;
        act(log).inspect_err(|error| *slot = Err(format!("{error:#}")))
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Log {
    fn open(disk: &dyn Disk, path: &Path, mut summary: Summary) -> anyhow::Result<Self> {
        let is_regular = disk.metadata(path).map_or(true, |found| found.is_file);
        ensure!(is_regular, "it is not a regular file");
        let file = disk.open(path, Access::Append).map_err(|error| match error.kind() {
            io::ErrorKind::WouldBlock => anyhow!("another collector is writing to it"),
            _ => error.into(),
        })?;
        let found = file.metadata()?;
        if found.inode != summary.inode
            && let Some(renamed) = with_inode(disk, path, summary.inode)?
        {
            let sums = Sums::read(disk, path, summary.inode)?;
            let old = disk.open(&renamed, Access::Read)?;
            read_on(&*old, &renamed, summary.length, &sums, &mut summary.seen)?;
        }
        let is_summed_up = found.inode == summary.inode && found.length >= summary.length;
        let from = if is_summed_up { summary.length } else { 0 };
        let sums = Sums::read(disk, path, found.inode)?;
        let (length, rest) = read_on(&*file, path, from, &sums, &mut summary.seen)?;
        // After a power cut, some file systems show zeroes for what had not been synced.
        let is_ours = rest.iter().zip(LINE_START).all(|(byte, ours)| byte == ours || *byte == 0);
        ensure!(is_ours, "its last line has no end, and is not a collector's");
        file.truncate(length)?;
        let sums = write_summary(disk, path, &*file, &mut summary)?;
        Ok(Self {
            file: file.into(),
            length: summary.length,
            summary,
            sums,
            writes: 0,
            synced_writes: 0,
            was_changed: false,
            duplicates: LogThrottle::default(),
        })
    }

    /// Under the lock, so that nobody takes a record that was not written for a duplicate.
    fn append(&mut self, device: &str, lines: &Lines) -> io::Result<()> {
        let length = self.file.length()?;
        self.was_changed |= length != self.length;
        let mut fresh = Vec::with_capacity(lines.text.len());
        let mut start = 0;
        let mut dropped = 0;
        for (end, id) in &lines.ends {
            let line = &lines.text[start..*end];
            start = *end;
            if let Some((domain, id)) = id {
                if !self.summary.seen.insert(device, domain, *id) {
                    dropped += 1;
                    continue;
                }
                self.sums.add(length + fresh.len() as u64, line);
            }
            fresh.extend_from_slice(line);
        }
        if dropped > 0 {
            let cause = format!("dropped {dropped} records that are stored already");
            self.duplicates.warn(&quoted(device), &cause);
        }
        if !fresh.is_empty() {
            self.sums.flush()?;
            self.file.write_at(&fresh, length)?;
            self.writes += 1;
        }
        self.length = length + fresh.len() as u64;
        Ok(())
    }

    fn summarise(&mut self, disk: &dyn Disk, path: &Path) -> anyhow::Result<()> {
        self.sums = write_summary(disk, path, &*self.file, &mut self.summary)?;
        self.length = self.summary.length;
        self.synced_writes = self.writes;
        self.was_changed = false;
        Ok(())
    }
}

/// Syncs the file, replaces the summary, and starts the sums anew.
fn write_summary(
    disk: &dyn Disk,
    path: &Path,
    file: &dyn DiskFile,
    summary: &mut Summary,
) -> anyhow::Result<SumsWriter> {
    file.sync().context("cannot sync the output")?;
    let found = file.metadata()?;
    summary.inode = found.inode;
    summary.length = found.length;
    // The file's name first, or a power cut could leave a summary of lines that are gone.
    disk.sync_names(directory_of(path))?;
    summary.write(disk, path)?;
    SumsWriter::create(disk, path, found.inode).context("cannot write the checksums of its lines")
}

/// Learns the records from `from` on. Returns where the whole lines end, and what comes after them.
fn read_on(
    file: &dyn DiskFile,
    path: &Path,
    from: u64,
    sums: &Sums,
    seen: &mut Seen,
) -> io::Result<(u64, Vec<u8>)> {
    // After a sync that failed, the cache has lines that the disk has not and never will.
    file.sync()?;
    file.drop_cache();
    let mut input = BufReader::new(Rest { file, offset: from, end: file.length()? });
    let mut text = Vec::new();
    let mut length = from;
    let mut foreign = 0u64;
    while input.read_until(b'\n', &mut text)? > 0 && text.ends_with(b"\n") {
        match serde_json::from_slice(&text).ok().filter(|_| !sums.is_damaged(length, &text)) {
            Some(Line { device, domain: Some(domain), id: Some(id) }) => {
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
struct Rest<'a> {
    file: &'a dyn DiskFile,
    offset: u64,
    end: u64,
}

impl Read for Rest<'_> {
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
fn with_inode(disk: &dyn Disk, output: &Path, inode: u64) -> io::Result<Option<PathBuf>> {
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
