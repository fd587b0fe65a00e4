//! sled as the store's [`Database`]. This module touches only sled's directory, and the files and
//! directories beside it that are named after it.
//!
//! On a failing disk sled can panic, or wait for ever. So it runs on a thread of its own, and the
//! store waits a bounded time for its answers.

mod open;

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};
use homeward_system::file::{directory_of, with_suffix};

use super::entry::{Changes, Pairs};
use super::replica::{Database, Failure};
use open::OpenSled;

const ANSWER_TIME: Duration = Duration::from_secs(30);
/// What sled may need beside the data itself: a new segment, a snapshot, and the pages that it
/// rewrites. If it runs out of room in the middle of a write, it can never be closed.
const SPARE_BYTES: u64 = 160 << 10;
const CLOSING_TIME: Duration = Duration::from_secs(2);

/// Owns sled's thread and the channels to it. `open` starts the thread, and each `write` waits for
/// its answer.
pub(super) struct Sled {
    path: PathBuf,
    /// `None` while the database is closed. Dropping the sender closes it.
    channels: Option<(Sender<Changes>, Receiver<io::Result<()>>)>,
    /// The latest thread. No other is started until it has ended, so at most one can hang.
    thread: Option<JoinHandle<()>>,
    has_hung: bool,
}

impl Sled {
    pub fn new(directory: &Path) -> Self {
        Self { path: directory.join("sled"), channels: None, thread: None, has_hung: false }
    }

    /// Closes the database, and returns whether its thread has ended. A thread that has hung once
    /// is not waited for again.
    fn close(&mut self) -> bool {
        self.channels = None;
        let is_running = || self.thread.as_ref().is_some_and(|thread| !thread.is_finished());
        let start = Instant::now();
        while is_running() && !self.has_hung && start.elapsed() < CLOSING_TIME {
            thread::sleep(Duration::from_millis(1));
        }
        self.has_hung = is_running();
        !self.has_hung
    }

    fn start_thread(&mut self) -> Result<Pairs, Failure> {
        let (opened_sender, opened) = mpsc::channel();
        let (writes, write_queue) = mpsc::channel();
        let (answer_sender, answers) = mpsc::channel();
        let path = self.path.clone();
        let serve = move || match OpenSled::open(&path) {
            Ok((mut sled, pairs)) => {
                let _ = opened_sender.send(Ok(pairs));
                for changes in write_queue {
                    let _ = answer_sender.send(sled.write(changes));
                }
            }
            Err(failure) => drop(opened_sender.send(Err(failure))),
        };
        // The name tells the panic hook that the process can go on.
        let thread = thread::Builder::new().name("sled-caller".into()).spawn(serve);
        self.thread = Some(thread.map_err(|error| Failure::Unavailable(error.to_string()))?);
        let pairs = answer(&opened).map_err(|cause| Failure::Damaged(cause.into()))??;
        self.channels = Some((writes, answers));
        Ok(pairs)
    }
}

fn answer<T>(answers: &Receiver<T>) -> Result<T, &'static str> {
    answers.recv_timeout(ANSWER_TIME).map_err(|error| match error {
        RecvTimeoutError::Timeout => "sled does not answer",
        RecvTimeoutError::Disconnected => "sled panicked",
    })
}

impl Database for Sled {
    fn path(&self) -> &Path {
        &self.path
    }

    fn exists(&self) -> bool {
        self.path.try_exists().unwrap_or(true)
    }

    #[allow(clippy::useless_conversion, reason = "the types are narrower on 32-bit targets")]
    fn has_room(&self, bytes: usize) -> bool {
        let found = nix::sys::statvfs::statvfs(directory_of(&self.path));
        // Some file systems report no size, and are assumed to have room.
        let Some(found) = found.ok().filter(|found| found.blocks() > 0) else { return true };
        let is_root = nix::unistd::geteuid().is_root();
        let blocks = if is_root { found.blocks_free() } else { found.blocks_available() };
        let free = u64::from(blocks).saturating_mul(found.fragment_size().into());
        free >= SPARE_BYTES + 2 * bytes as u64
    }

    /// Damage can make sled end the process instead of returning, where panics abort or it asks
    /// for too much memory. So each attempt leaves a mark until it has returned, and two marks in a
    /// row count as damage; one may be a power cut.
    fn open(&mut self) -> Result<Pairs, Failure> {
        if !self.close() {
            return Err(Failure::Unavailable("sled has hung, and needs a restart".into()));
        }
        let marks = [".opening-1", ".opening-2"].map(|suffix| with_suffix(&self.path, suffix));
        let opened = match marks.iter().find(|mark| !mark.exists()) {
            Some(mark) => {
                let _ = File::create(mark);
                self.start_thread()
            }
            None => Err(Failure::Damaged("the agent died twice while opening it".into())),
        };
        for mark in marks {
            let _ = fs::remove_file(mark);
        }
        opened
    }

    fn write(&mut self, changes: Changes) -> anyhow::Result<()> {
        let (writes, answers) = self.channels.take().context("the database is closed")?;
        // If the thread has ended, `answer` reports that below.
        let _ = writes.send(changes);
        answer(&answers).map_err(|cause| anyhow!(cause))??;
        self.channels = Some((writes, answers));
        Ok(())
    }

    /// Moves the database to `sled.damaged`, in place of any earlier one. If it cannot be moved, it
    /// is removed.
    fn set_aside(&mut self) -> io::Result<Option<PathBuf>> {
        let aside = with_suffix(&self.path, ".damaged");
        let _ = remove_tree(&aside);
        let is_kept = move_tree(&self.path, &aside).is_ok();
        remove_tree(&self.path)?;
        Ok(is_kept.then_some(aside))
    }
}

impl Drop for Sled {
    fn drop(&mut self) {
        self.close();
    }
}

/// Renames a tree, file by file if need be: overlayfs refuses to rename a directory of its lower
/// layer (EXDEV), but moves the files in it.
fn move_tree(from: &Path, to: &Path) -> io::Result<()> {
    match fs::rename(from, to) {
        Err(_) if from.is_dir() => {
            fs::create_dir_all(to)?;
            for entry in fs::read_dir(from)? {
                let entry = entry?;
                move_tree(&entry.path(), &to.join(entry.file_name()))?;
            }
            Ok(())
        }
        renamed => renamed,
    }
}

/// Removes what has this name, whether it is a directory, a file or nothing.
fn remove_tree(path: &Path) -> io::Result<()> {
    let removed = if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) };
    removed
        .or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
}
