//! Taking state from producers, and waiting for them after a restart.
//!
//! State is held in memory only, so a restart empties it, and that must not pass for the truth. A
//! small file lists who had supplied what. Until each of them is back, or the time is up, the nodes
//! concerned are partial. If the file is lost or damaged, every node is.

use std::cell::{Cell, RefCell};
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use homeward_proto::limits::Limits;
use homeward_proto::operational::device::Owner;
use homeward_system::file::{Disk, SystemDisk};
use homeward_system::logging::LogThrottle;
use homeward_yang::data::supplied::Supplied;
use homeward_yang::{Name, Schema};
use tokio::sync::Mutex;
use tokio::task::spawn_blocking;

use super::owners::Owners;
use crate::runtime::Engine;

const FILE_NAME: &str = "state-owners";
/// More than the longest list takes.
const MAX_FILE_BYTES: u64 = 4 << 20;
/// How many of the owners that have not come back are named in the log.
const MAX_LOGGED: usize = 8;

#[derive(Default)]
pub(super) struct Supplying {
    directory: PathBuf,
    owners: RefCell<Owners>,
    last_connection: Cell<u64>,
    /// It is held while the file is being written.
    write_faults: Mutex<LogThrottle>,
}

impl Supplying {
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
}

impl Engine {
    pub fn new_owner(&self) -> Owner {
        let last = &self.pushing.supplying.last_connection;
        last.update(|last| last + 1);
        Owner::Connection(last.get())
    }

    /// Replaces an owner's layer, after a request about the top-level nodes `tops`, or about all.
    /// The caller then awaits `save_owners`.
    pub fn supply_state(
        &self,
        owner: &Owner,
        layer: Supplied,
        tops: Option<&[Name]>,
    ) -> Result<(), String> {
        self.change_state(|state| {
            state.set_layer(owner, layer, &self.limits)?;
            let owners = &mut *self.pushing.supplying.owners.borrow_mut();
            let Some(tops) = tops else {
                owners.claim_all(owner);
                return Ok(());
            };
            let ranks = tops.iter().filter_map(|top| Some(self.schema.root.find(top)?.0));
            for rank in ranks.filter(|rank| *rank >= self.schema.own_tops) {
                owners.claim(owner, rank);
            }
            Ok(())
        })
    }

    /// A connection has ended, and its layer goes with it.
    pub fn withdraw_state(&self, connection: &Owner) {
        self.pushing.supplying.owners.borrow_mut().disconnect(connection);
        // Only growth can be refused.
        let _ = self
            .change_state(|state| state.set_layer(connection, Supplied::default(), &self.limits));
    }

    /// Stores the list of owners if it has changed. A failure is logged, and stops nothing.
    pub async fn save_owners(&self) {
        let supplying = &self.pushing.supplying;
        let mut faults = supplying.write_faults.lock().await;
        if !std::mem::take(&mut supplying.owners.borrow_mut().is_unsaved) {
            return;
        }
        let text = supplying.owners.borrow().to_text(&self.schema);
        let directory = supplying.directory.clone();
        let written = spawn_blocking(move || write_owners(&directory, &text)).await;
        if let Err(error) = written.unwrap_or_else(|panic| Err(io::Error::other(panic))) {
            let path = supplying.directory.join(FILE_NAME);
            faults.warn(&format!("cannot write {}", path.display()), &error.to_string());
        }
    }

    /// Once the time is up, the state that there is counts as all of it.
    pub(super) async fn stop_awaiting_owners(&self) {
        let owners = &self.pushing.supplying.owners;
        if owners.borrow().awaited_tops().is_empty() {
            return;
        }
        tokio::time::sleep(self.limits.state_wait()).await;
        if owners.borrow().awaited_tops().is_empty() {
            return;
        }
        let missing = self.changing(|| owners.borrow_mut().give_up(&self.schema));
        self.save_owners().await;
        log::warn!(
            "no longer waiting for state that has not been supplied since the start \
             (limits.state-wait-seconds): {}{}",
            missing[..missing.len().min(MAX_LOGGED)].join(", "),
            if missing.len() > MAX_LOGGED { ", and more" } else { "" }
        );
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
