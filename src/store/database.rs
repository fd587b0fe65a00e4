//! sled itself: opening it small, making its writes durable, and telling its failures apart.

use std::fs::{self, File};
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, anyhow};

use super::ledger::Ledger;
use super::{CONCLUDED, CONFIG, Changes, FORMAT, Progress};
use crate::base::file::sync_directory;

const FORMAT_KEY: &str = "format";
const GENERATION_KEY: &str = "generation";

pub(super) enum Failure {
    /// The contents are at fault.
    Damaged(String),
    /// The disk is at fault: it is full, read-only or not ours.
    Unavailable(String),
    Newer(u32),
}

pub(super) struct Database {
    sled: sled::Db,
    /// sled's log file. sled "flushes" with `sync_file_range`, which neither commits the file's
    /// length nor empties the disk's cache, so we sync the file ourselves.
    log: File,
}

pub(super) fn path(directory: &Path) -> PathBuf {
    directory.join("sled")
}

/// Moves a damaged database out of the way, in place of any earlier one.
pub(super) fn set_aside(directory: &Path, cause: &str) -> anyhow::Result<()> {
    let aside = directory.join("sled.damaged");
    let _ = fs::remove_dir_all(&aside).or_else(|_| fs::remove_file(&aside));
    if path(directory).exists() {
        fs::rename(path(directory), &aside).context("cannot set the damaged database aside")?;
    }
    log::error!(
        "the database is damaged ({cause}); it is now {}. The configuration is restored from its \
         copy, and receivers may be sent again what they had confirmed",
        aside.display()
    );
    Ok(())
}

impl Database {
    /// Damage can make sled end the process instead of returning, where panics abort or it asks
    /// for too much memory. So each attempt leaves a mark until it has returned, and two marks in a
    /// row count as damage; one may be a power cut.
    pub fn open(directory: &Path) -> Result<(Self, Ledger, Progress), Failure> {
        let marks = [1, 2].map(|attempt| directory.join(format!("sled.opening-{attempt}")));
        let opened = match marks.iter().find(|mark| !mark.exists()) {
            Some(mark) => {
                let _ = File::create(mark);
                Self::open_and_read(directory)
            }
            None => Err(Failure::Damaged("the agent died twice while opening it".into())),
        };
        marks.iter().for_each(|mark| _ = fs::remove_file(mark));
        opened
    }

    fn open_and_read(directory: &Path) -> Result<(Self, Ledger, Progress), Failure> {
        let path = path(directory);
        let attempt = || -> sled::Result<_> {
            wait_until_released(&path);
            let config =
                sled::Config::new().path(&path).cache_capacity(256 << 10).flush_every_ms(None);
            let sled = config.segment_size(64 << 10).open()?;
            let pairs = sled.iter().collect::<sled::Result<Vec<_>>>()?;
            // sled does not sync the files that it has just made, or their names.
            File::open(path.join("conf"))?.sync_all()?;
            sync_directory(&path)?;
            sync_directory(directory)?;
            Ok((Self { sled, log: File::open(path.join("db"))? }, pairs))
        };
        let (database, pairs) = match catch_unwind(AssertUnwindSafe(attempt)) {
            Ok(Ok(opened)) => opened,
            Ok(Err(error)) => return Err(classify(&error)),
            Err(_) => return Err(Failure::Damaged("sled panicked".into())),
        };
        let (mut ledger, mut progress) = (Ledger::default(), Progress::default());
        for (key, value) in pairs {
            let key = String::from_utf8_lossy(&key).into_owned();
            if key == FORMAT_KEY {
                let version = value.first_chunk().map_or(0, |bytes| u32::from_be_bytes(*bytes));
                if version != FORMAT {
                    return Err(Failure::Newer(version));
                }
            } else if key == GENERATION_KEY {
                ledger.generation =
                    value.first_chunk().map_or(0, |bytes| u64::from_be_bytes(*bytes));
            } else if key.starts_with(CONFIG) || key.starts_with(CONCLUDED) {
                ledger.entries.insert(key, value.to_vec());
            } else {
                progress.0.insert(key, value.to_vec());
            }
        }
        Ok((database, ledger, progress))
    }

    /// Writes the changes atomically and durably.
    pub fn write(&self, changes: Changes, generation: Option<u64>) -> anyhow::Result<()> {
        let mut batch = sled::Batch::default();
        for (key, value) in changes {
            match value {
                Some(value) => batch.insert(key.as_bytes(), value),
                None => batch.remove(key.as_bytes()),
            }
        }
        if let Some(generation) = generation {
            batch.insert(FORMAT_KEY, &FORMAT.to_be_bytes());
            batch.insert(GENERATION_KEY, &generation.to_be_bytes());
        }
        let write = || self.sled.apply_batch(batch).and_then(|()| self.sled.flush());
        catch_unwind(AssertUnwindSafe(write))
            .map_err(|_| anyhow!("sled panicked"))?
            .map_err(|error| plainly(&error))?;
        Ok(self.log.sync_data()?)
    }
}

/// sled's threads keep its lock for a moment after it has been closed.
fn wait_until_released(path: &Path) {
    use nix::fcntl::{Flock, FlockArg};
    for _ in 0..200 {
        match File::open(path.join("db"))
            .map(|file| Flock::lock(file, FlockArg::LockExclusiveNonblock))
        {
            Ok(Err(_)) => std::thread::sleep(Duration::from_millis(5)),
            _ => return,
        }
    }
}

/// The system's error behind one of sled's, which it copies between its threads as debug text.
fn plainly(error: &sled::Error) -> io::Error {
    let text = error.to_string();
    let digits = ["os error ", "Os { code: "].iter().find_map(|before| text.split_once(before));
    let code = digits.and_then(|(_, rest)| rest.split([')', ',']).next()?.parse().ok());
    code.map_or_else(|| io::Error::other(text.clone()), io::Error::from_raw_os_error)
}

fn classify(error: &sled::Error) -> Failure {
    use nix::libc::{EACCES, EDQUOT, EFBIG, EMFILE, ENFILE, ENOMEM, ENOSPC, EPERM, EROFS};
    let plain = plainly(error);
    match plain.raw_os_error() {
        Some(ENOSPC | EDQUOT | EFBIG | EROFS | EACCES | EPERM | EMFILE | ENFILE | ENOMEM) => {
            Failure::Unavailable(plain.to_string())
        }
        _ if error.to_string().contains("could not acquire lock") => {
            Failure::Unavailable("it is locked".into())
        }
        _ => Failure::Damaged(plain.to_string()),
    }
}
