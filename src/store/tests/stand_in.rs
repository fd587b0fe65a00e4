//! What stands in for sled on the simulated disk. Like sled, it is a log that is read up to the
//! first damage without a word, and it cannot be opened without room to write.

use std::io;
use std::path::{Path, PathBuf};

use homeward_system::file::simulated::SimulatedDisk;
use homeward_system::file::{Access, Disk};

use crate::store::entry::{Changes, Entry, Log, Pairs, apply};
use crate::store::replica::{Database, Failure};

pub const PATH: &str = "state/sled";
const MAGIC: &[u8] = b"stand-in";

pub struct StandIn {
    disk: SimulatedDisk,
    /// While it is open: how many entries it has, and where they end.
    end: Option<(u64, u64)>,
}

impl StandIn {
    pub fn new(disk: &SimulatedDisk) -> Self {
        Self { disk: disk.clone(), end: None }
    }
}

fn classify(error: io::Error) -> Failure {
    match error.raw_os_error() {
        Some(nix::libc::ENOSPC) => Failure::Unavailable(error.to_string()),
        _ => Failure::Damaged(error.to_string()),
    }
}

impl Database for StandIn {
    fn path(&self) -> &Path {
        Path::new(PATH)
    }

    fn exists(&self) -> bool {
        self.disk.paths().iter().any(|path| path == Path::new(PATH))
    }

    fn has_room(&self, _: usize) -> bool {
        true
    }

    fn open(&mut self) -> Result<Pairs, Failure> {
        let disk: &dyn Disk = &self.disk;
        let bytes = disk.read(self.path()).map_err(classify)?.unwrap_or(MAGIC.into());
        let log = bytes.strip_prefix(MAGIC).ok_or(Failure::Damaged("its start is wrong".into()))?;
        let mut pairs = Pairs::new();
        let mut kept = MAGIC.to_vec();
        let mut count = 0;
        for entry in Log::decode(log).entries {
            if entry.number != count {
                break;
            }
            kept.extend(Entry::encode(count, &entry.changes));
            apply(&mut pairs, entry.changes);
            count += 1;
        }
        disk.replace(self.path(), &kept).map_err(classify)?;
        self.end = Some((count, kept.len() as u64));
        Ok(pairs)
    }

    fn write(&mut self, changes: Changes) -> anyhow::Result<()> {
        let (count, end) = self.end.take().unwrap();
        let entry = Entry::encode(count, &changes);
        let file = self.disk.open(self.path(), Access::Write)?;
        file.write_at(&entry, end)?;
        file.sync()?;
        self.end = Some((count + 1, end + entry.len() as u64));
        Ok(())
    }

    fn set_aside(&mut self) -> io::Result<Option<PathBuf>> {
        self.disk.remove(self.path()).map(|_| None)
    }
}
