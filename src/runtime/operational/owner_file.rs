//! The file that lists who supplies the device's state, so that a restart can wait for them.
//!
//! State is held in memory only, so a restart empties it, and that must not pass for the truth. A
//! small file lists who had supplied what. Until each of them is back, or the time is up, the nodes
//! concerned are partial. If the file is lost or damaged, every node is.

use std::cell::{RefCell, RefMut};
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use homeward_proto::limits::Limits;
use homeward_system::file::{Disk, SystemDisk};
use homeward_system::logging::LogThrottle;
use homeward_yang::Schema;
use tokio::sync::Mutex;
use tokio::task::spawn_blocking;

use super::owners::Owners;

const FILE_NAME: &str = "state-owners";
/// More than the longest list takes.
const MAX_FILE_BYTES: u64 = 4 << 20;

/// Owns the list of owners, in memory and on disk. Change it through `owners`, then await `save`.
#[derive(Default)]
pub(in crate::runtime) struct OwnerFile {
    directory: PathBuf,
    owners: RefCell<Owners>,
    /// It is held while the file is being written.
    write_faults: Mutex<LogThrottle>,
}

impl OwnerFile {
    /// It blocks on the disk, and must come before anything else is made in the state directory.
    pub fn open(directory: &Path, schema: &Schema, limits: &Limits) -> Self {
        let mut owners = match read_owners(directory, schema) {
            Ok(owners) => owners,
            // No agent has run here yet.
            Err(_) if matches!(directory.join("journal").try_exists(), Ok(false)) => {
                let owners = Owners::default();
                if let Err(error) = write_owners(directory, &owners.to_text(schema)) {
                    log::warn!("cannot write {}: {error}", directory.join(FILE_NAME).display());
                }
                owners
            }
            Err(error) => {
                let path = directory.join(FILE_NAME);
                log::info!("cannot read {}, so any state may be missing: {error}", path.display());
                Owners::unknown(schema)
            }
        };
        if limits.state_wait().is_zero() {
            owners.give_up(schema);
        }
        Self { directory: directory.into(), owners: owners.into(), ..Self::default() }
    }

    pub fn awaited_tops(&self) -> Vec<usize> {
        self.owners.borrow().awaited_tops()
    }

    pub(super) fn owners(&self) -> RefMut<'_, Owners> {
        self.owners.borrow_mut()
    }

    /// Stores the list of owners if it has changed. A failure is logged, and stops nothing.
    pub async fn save(&self, schema: &Schema) {
        let mut faults = self.write_faults.lock().await;
        if !std::mem::take(&mut self.owners.borrow_mut().is_unsaved) {
            return;
        }
        let text = self.owners.borrow().to_text(schema);
        let directory = self.directory.clone();
        let written = spawn_blocking(move || write_owners(&directory, &text)).await;
        if let Err(error) = written.unwrap_or_else(|panic| Err(io::Error::other(panic))) {
            let path = self.directory.join(FILE_NAME);
            faults.warn(&format!("cannot write {}", path.display()), &error.to_string());
        }
    }
}

fn read_owners(directory: &Path, schema: &Schema) -> io::Result<Owners> {
    let mut text = String::new();
    File::open(directory.join(FILE_NAME))?.take(MAX_FILE_BYTES).read_to_string(&mut text)?;
    Owners::parse(&text, schema).ok_or_else(|| io::Error::other("it is damaged"))
}

/// Replaces the file. If that fails the old one is removed, since it may lack an owner.
fn write_owners(directory: &Path, text: &str) -> io::Result<()> {
    let path = directory.join(FILE_NAME);
    let disk: &dyn Disk = &SystemDisk;
    disk.replace(&path, text.as_bytes()).inspect_err(|_| _ = disk.remove_durably(&path))
}
