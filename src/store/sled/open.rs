//! An open sled: opening it with little memory, making its writes durable, and telling its failures
//! apart.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use homeward_system::file::{directory_of, sync_directory};

use crate::store::entry::{Changes, Pairs};
use crate::store::replica::Failure;

/// An open database, with the files that must be synced for it. Only sled's thread uses it.
pub(super) struct OpenSled {
    path: PathBuf,
    sled: sled::Db,
    /// sled's log file. sled "flushes" with `sync_file_range`, which neither commits the file's
    /// length nor empties the disk's cache, so we sync the file ourselves.
    log: File,
    /// The files under `blobs/` that we have synced. sled puts each large page into one, and never
    /// syncs it.
    synced_blobs: BTreeSet<PathBuf>,
}

impl OpenSled {
    /// Opens the database, and also returns all that it holds.
    pub fn open(path: &Path) -> Result<(Self, Pairs), Failure> {
        Self::try_open(path).map_err(|error| classify(&error))
    }

    fn try_open(path: &Path) -> sled::Result<(Self, Pairs)> {
        wait_until_released(path);
        remove_unfinished_snapshots(path);
        let config = sled::Config::new().path(path).cache_capacity(256 << 10).flush_every_ms(None);
        let sled = config.segment_size(64 << 10).open()?;
        let mut pairs = Pairs::new();
        for pair in sled.iter() {
            let (key, value) = pair?;
            pairs.insert(String::from_utf8_lossy(&key).into_owned(), value.to_vec());
        }
        let log = File::open(path.join("db"))?;
        let mut open = Self { path: path.into(), sled, log, synced_blobs: BTreeSet::new() };
        // sled does not sync the files that it has just made, or their names.
        File::open(path.join("conf"))?.sync_all()?;
        open.sync()?;
        sync_directory(path)?;
        sync_directory(directory_of(path))?;
        Ok((open, pairs))
    }

    /// Writes the changes atomically and durably. After an error, sled refuses everything until it
    /// is opened again.
    pub fn write(&mut self, changes: Changes) -> io::Result<()> {
        let mut batch = sled::Batch::default();
        for (key, value) in changes {
            match value {
                Some(value) => batch.insert(key.as_bytes(), value),
                None => batch.remove(key.as_bytes()),
            }
        }
        let written = self.sled.apply_batch(batch).and_then(|()| self.sled.flush());
        written.map_err(|error| os_error_of(&error))?;
        self.sync()
    }

    /// Makes all that sled has written durable: the blobs first, since the log refers to them.
    fn sync(&mut self) -> io::Result<()> {
        let directory = self.path.join("blobs");
        let listed = fs::read_dir(&directory)?.map(|entry| Ok(entry?.path()));
        let blobs = listed.collect::<io::Result<BTreeSet<_>>>()?;
        for blob in blobs.difference(&self.synced_blobs) {
            match File::open(blob) {
                // sled's own threads remove the blobs that it has replaced.
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                file => file?.sync_data()?,
            }
        }
        if !blobs.is_subset(&self.synced_blobs) {
            sync_directory(&directory)?;
        }
        self.synced_blobs = blobs;
        self.log.sync_data()
    }
}

/// Removes the partial snapshots that sled leaves if it is interrupted while opening, and would
/// then take for damage.
fn remove_unfinished_snapshots(path: &Path) {
    for entry in fs::read_dir(path).into_iter().flatten().flatten() {
        if entry.file_name().as_encoded_bytes().ends_with(b".generating") {
            let _ = fs::remove_file(entry.path());
        }
    }
}

/// Waits up to a second for sled's file lock, which its threads keep for a moment after a close.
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
fn os_error_of(error: &sled::Error) -> io::Error {
    let text = error.to_string();
    let digits = ["os error ", "Os { code: "].iter().find_map(|before| text.split_once(before));
    let code = digits.and_then(|(_, rest)| rest.split([')', ',']).next()?.parse().ok());
    code.map_or_else(|| io::Error::other(text.clone()), io::Error::from_raw_os_error)
}

fn classify(error: &sled::Error) -> Failure {
    use nix::libc::{EACCES, EDQUOT, EFBIG, EMFILE, ENFILE, ENOMEM, ENOSPC, EPERM, EROFS};
    let plain = os_error_of(error);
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
