//! Where lines go: standard output, or a file that gets each record once.
//!
//! The file is its own memory. A line names its record, so that what has been stored and what is
//! known to be stored cannot differ, however the collector ends. `FILE.seen` only sums up the lines
//! before some place, for a quick start and for rotation.

use std::fs::{self, File, OpenOptions};
use std::io::{self, BufRead, BufReader, BufWriter, Seek, SeekFrom, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Context, anyhow, ensure};
use serde::{Deserialize, Serialize};

use super::collector::Lines;
use super::seen::Seen;
use crate::base::file::sync_directory;
use crate::base::logging::Repeats;
use crate::base::text::quoted;
use crate::cli::complain;

const VERSION: u32 = 1;
/// How much of the file a start may have to read.
const SUMMARY_INTERVAL: u64 = 64 << 20;
const LINE_START: &[u8] = b"{\"device\":";

pub(super) struct Output(Option<Mutex<Log>>);

struct Log {
    path: PathBuf,
    file: Arc<File>,
    length: u64,
    summary: Summary,
    duplicates: Repeats,
}

/// `FILE.seen`.
#[derive(Default, Deserialize, Serialize)]
struct Summary {
    version: u32,
    /// When it was written, it covered this much of the file with this inode.
    inode: u64,
    length: u64,
    seen: Seen,
}

#[derive(Deserialize)]
struct Line {
    device: String,
    domain: Option<String>,
    id: Option<u32>,
}

impl Output {
    pub fn open(path: Option<&Path>) -> anyhow::Result<Self> {
        let open = |path: &Path| {
            let log = read_summary(path).and_then(|summary| Log::open(path, summary));
            log.map(Mutex::new).with_context(|| format!("cannot use {}", path.display()))
        };
        path.map(open).transpose().map(Self)
    }

    /// Returns once `lines` may be acknowledged. What cannot be stored must not be, by this session
    /// or by any other, so that ends the process.
    pub fn store(&self, device: &str, lines: &mut Lines) {
        let stored = match self.log() {
            _ if lines.text.is_empty() => Ok(()),
            None => {
                let mut output = io::stdout().lock();
                (output.write_all(&lines.text).and_then(|()| output.flush()))
                    .context("cannot write to standard output")
            }
            Some(mut log) => {
                // Under the lock, so that nobody takes a record that was not written for a duplicate.
                log.append(device, lines).unwrap_or_else(|error| fail(&error));
                let file = log.file.clone();
                drop(log);
                // A duplicate waits for this too, since its original may not be on the disk yet.
                file.sync_data().context("cannot sync the output")
            }
        };
        stored.unwrap_or_else(|error| fail(&error));
        lines.text.clear();
        lines.ends.clear();
    }

    /// Goes on in whichever file has the name now. Returns whether there is one.
    pub fn reopen(&self) -> anyhow::Result<bool> {
        let Some(mut log) = self.log() else { return Ok(false) };
        log.summarise()?;
        log.file.unlock()?;
        let (path, summary) = (log.path.clone(), std::mem::take(&mut log.summary));
        *log = Log::open(&path, summary)
            .with_context(|| format!("cannot open {} anew", path.display()))
            .unwrap_or_else(|error| fail(&error));
        log::info!("opened {} anew", path.display());
        Ok(true)
    }

    /// Nothing is written after this.
    pub fn close(&self) -> anyhow::Result<()> {
        std::mem::forget(io::stdout().lock());
        let Some(mut log) = self.log() else { return Ok(()) };
        let summarised = log.summarise();
        std::mem::forget(log);
        summarised
    }

    fn log(&self) -> Option<MutexGuard<'_, Log>> {
        self.0.as_ref().map(|log| log.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

impl Log {
    fn open(path: &Path, mut summary: Summary) -> anyhow::Result<Self> {
        ensure!(
            fs::metadata(path).map_or(true, |found| found.is_file()),
            "it is not a regular file"
        );
        let file = OpenOptions::new().read(true).append(true).create(true).open(path)?;
        file.try_lock().map_err(|error| match error {
            fs::TryLockError::WouldBlock => anyhow!("another collector is writing to it"),
            fs::TryLockError::Error(error) => error.into(),
        })?;
        let found = file.metadata()?;
        if found.ino() != summary.inode
            && let Some(renamed) = with_inode(path, summary.inode)
        {
            read_on(&File::open(&renamed)?, &renamed, summary.length, &mut summary.seen)?;
        }
        let is_summed_up = found.ino() == summary.inode && found.len() >= summary.length;
        let from = if is_summed_up { summary.length } else { 0 };
        let (length, rest) = read_on(&file, path, from, &mut summary.seen)?;
        // After a power cut, some file systems show zeroes for what had not been synced.
        let is_ours = rest.iter().zip(LINE_START).all(|(byte, ours)| byte == ours || *byte == 0);
        ensure!(is_ours, "its last line has no end, and is not a collector's");
        file.set_len(length)?;
        let (path, duplicates) = (path.into(), Repeats::default());
        let mut log = Self { path, file: file.into(), length, summary, duplicates };
        log.summarise()?;
        Ok(log)
    }

    fn append(&mut self, device: &str, lines: &Lines) -> anyhow::Result<()> {
        let (mut fresh, mut start, mut dropped) = (Vec::with_capacity(lines.text.len()), 0, 0);
        for (end, id) in &lines.ends {
            let line = &lines.text[std::mem::replace(&mut start, *end)..*end];
            if id.as_ref().is_none_or(|(domain, id)| self.summary.seen.insert(device, domain, *id))
            {
                fresh.extend_from_slice(line);
            } else {
                dropped += 1;
            }
        }
        if dropped > 0 {
            self.duplicates.warn(
                &quoted(device),
                &format!("dropped {dropped} records that are stored already"),
            );
        }
        let written = (&*self.file).write_all(&fresh);
        written.with_context(|| format!("cannot write to {}", self.path.display()))?;
        self.length += fresh.len() as u64;
        if self.length >= self.summary.length + SUMMARY_INTERVAL {
            self.summarise()?;
        }
        Ok(())
    }

    /// Syncs the file, and then replaces the summary.
    fn summarise(&mut self) -> anyhow::Result<()> {
        let (path, fresh) = (beside(&self.path, ".seen"), beside(&self.path, ".seen.new"));
        let mut write = || {
            self.file.sync_data()?;
            // Another program may have cut the file short.
            let found = self.file.metadata()?;
            self.length = found.len();
            (self.summary.version, self.summary.inode, self.summary.length) =
                (VERSION, found.ino(), found.len());
            let mut file = BufWriter::new(File::create(&fresh)?);
            serde_json::to_writer(&mut file, &self.summary)?;
            file.into_inner()?.sync_all()?;
            fs::rename(&fresh, &path)?;
            sync_directory(&directory_of(&path))
        };
        write().with_context(|| format!("cannot write {}", path.display()))
    }
}

/// Learns the records from `from` on. Returns where the whole lines end, and what comes after them.
fn read_on(file: &File, path: &Path, from: u64, seen: &mut Seen) -> io::Result<(u64, Vec<u8>)> {
    let (mut input, mut text, mut foreign) = (BufReader::new(file), Vec::new(), 0u64);
    let mut length = input.seek(SeekFrom::Start(from))?;
    while input.read_until(b'\n', &mut text)? > 0 && text.ends_with(b"\n") {
        match serde_json::from_slice(&text) {
            Ok(Line { device, domain: Some(domain), id: Some(id) }) => {
                _ = seen.insert(&device, &domain, id)
            }
            Ok(_) => {}
            Err(_) => foreign += 1,
        }
        length += text.len() as u64;
        text.clear();
    }
    if foreign > 0 {
        log::warn!("{} has {foreign} lines that are not a collector's", path.display());
    }
    Ok((length, text))
}

/// Where the output has been rotated to, if its new name starts with its old one.
fn with_inode(output: &Path, inode: u64) -> Option<PathBuf> {
    let stem = output.file_stem()?.as_encoded_bytes();
    let mut entries = fs::read_dir(directory_of(output)).ok()?.flatten();
    let is_it = |entry: &fs::DirEntry| {
        entry.file_name().as_encoded_bytes().starts_with(stem)
            && entry.metadata().is_ok_and(|found| found.is_file() && found.ino() == inode)
    };
    entries.find(is_it).map(|entry| entry.path())
}

fn directory_of(path: &Path) -> PathBuf {
    Path::new(".").join(path).with_file_name(".")
}

fn read_summary(output: &Path) -> anyhow::Result<Summary> {
    #[derive(Deserialize)]
    struct Versioned {
        version: u32,
    }
    let path = beside(output, ".seen");
    let text = match fs::read(&path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Summary::default()),
        other => other.with_context(|| format!("cannot read {}", path.display()))?,
    };
    if let Ok(Versioned { version }) = serde_json::from_slice(&text) {
        ensure!(
            version <= VERSION,
            "{} has format version {version}; run a newer release",
            path.display()
        );
    }
    Ok(serde_json::from_slice(&text).unwrap_or_else(|error| {
        log::warn!("{} is damaged ({error}), so only the output itself is known", path.display());
        Summary::default()
    }))
}

fn beside(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

fn fail(error: &anyhow::Error) -> ! {
    complain(&format!("{error:#}"));
    std::process::exit(1)
}
