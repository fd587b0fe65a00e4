//! A disk in memory that fails on demand, and that loses, tears and reorders what was not synced.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};

use homeward_yang::time::Timestamp;
use nix::libc::{EIO, ENOSPC};

use super::disk::Metadata;
use super::{Access, Disk, DiskFile, directory_of};

/// The unit that reaches the medium whole or not at all. It is small, so that small files tear too.
const SECTOR: usize = 64;

/// Owns each file's cached and synced contents; clones share them. A test uses it as a [`Disk`],
/// and injects faults with `fail`, `damage` and `cut_power`.
#[derive(Clone, Default)]
pub struct SimulatedDisk(Arc<Mutex<State>>);

#[derive(Clone, Default)]
struct State {
    files: Vec<Contents>,
    names: BTreeMap<PathBuf, usize>,
    synced_names: BTreeMap<PathBuf, usize>,
    faults: Option<Faults>,
    /// Reads that touch this offset of this file fail.
    bad_spot: Option<(usize, u64)>,
}

/// A run of failing calls.
#[derive(Clone, Copy, Debug)]
pub struct Faults {
    pub kind: Fault,
    /// How many of the calls that could fail succeed first.
    pub after: u32,
    pub count: u32,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// ENOSPC from the calls that need room: creating, writing and syncing a file.
    Full,
    /// EIO from every call that changes the disk.
    Write,
    /// EIO from every call.
    Any,
}

impl Fault {
    pub const ALL: [Self; 3] = [Self::Full, Self::Write, Self::Any];
}

#[derive(Clone, Copy, PartialEq)]
enum Call {
    Read,
    /// A call that changes the disk, and needs no free space.
    Change,
    Grow,
}

#[derive(Clone, Default)]
struct Contents {
    cached: Vec<u8>,
    synced: Vec<u8>,
    /// The sectors that the next sync writes.
    dirty: BTreeSet<usize>,
}

impl Contents {
    fn touch(&mut self, bytes: Range<usize>) {
        self.dirty.extend(bytes.start / SECTOR..bytes.end.div_ceil(SECTOR));
    }

    /// Gives the medium `length` bytes, with those dirty sectors that `is_written` picks.
    fn write_back(&mut self, length: usize, mut is_written: impl FnMut(usize) -> bool) {
        self.synced.resize(length, 0);
        let end = length.min(self.cached.len());
        for sector in std::mem::take(&mut self.dirty) {
            let bytes = end.min(sector * SECTOR)..end.min((sector + 1) * SECTOR);
            if is_written(sector) {
                self.synced[bytes.clone()].copy_from_slice(&self.cached[bytes]);
            }
        }
    }
}

impl SimulatedDisk {
    /// An independent copy of this disk.
    pub fn fork(&self) -> Self {
        Self(Arc::new(Mutex::new(self.state().clone())))
    }

    pub fn fail(&self, faults: Faults) {
        self.state().faults = Some(faults);
    }

    /// Ends the faults. Returns whether enough calls were made to reach them.
    pub fn mend(&self) -> bool {
        let faults = self.state().faults.take();
        faults.is_some_and(|faults| faults.after == 0)
    }

    /// Makes one place in a file unreadable, or with `None` readable again.
    pub fn set_bad_spot(&self, spot: Option<(&Path, u64)>) {
        let state = &mut *self.state();
        state.bad_spot = spot.map(|(path, offset)| (state.names[path], offset));
    }

    pub fn paths(&self) -> Vec<PathBuf> {
        self.state().names.keys().cloned().collect()
    }

    pub fn contents(&self, path: &Path) -> Vec<u8> {
        let state = self.state();
        state.files[state.names[path]].cached.clone()
    }

    /// Changes a file directly on the medium, as corruption would.
    pub fn damage(&self, path: &Path, change: impl FnOnce(&mut Vec<u8>)) {
        let state = &mut *self.state();
        let file = &mut state.files[state.names[path]];
        change(&mut file.cached);
        file.synced = file.cached.clone();
    }

    pub fn lose(&self, path: &Path) {
        let state = &mut *self.state();
        state.names.remove(path);
        state.synced_names.remove(path);
    }

    /// Simulates a power cut: each unsynced name and sector is kept or lost independently.
    pub fn cut_power(&self, random: &mut fastrand::Rng) {
        let state = &mut *self.state();
        let mut names = BTreeMap::new();
        for name in state.names.keys().chain(state.synced_names.keys()) {
            let source = if random.bool() { &state.names } else { &state.synced_names };
            // A rename is atomic, so it leaves no file with two names.
            let file = source.get(name).filter(|file| !names.values().any(|it| it == *file));
            names.extend(file.map(|file| (name.clone(), *file)));
        }
        state.synced_names = names.clone();
        state.names = names;
        state.faults = None;
        for file in &mut state.files {
            let short = file.cached.len().min(file.synced.len());
            let long = file.cached.len().max(file.synced.len());
            file.write_back(random.usize(short..=long), |_| random.u8(..4) > 0);
            file.cached = file.synced.clone();
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    /// Counts a call, and fails it if its turn has come.
    fn call(&self, call: Call) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.state();
        let can_fail = |faults: &&mut Faults| match faults.kind {
            Fault::Full => call == Call::Grow,
            Fault::Write => call != Call::Read,
            Fault::Any => true,
        };
        match state.faults.as_mut().filter(can_fail) {
            Some(Faults { after: after @ 1.., .. }) => *after -= 1,
            Some(Faults { count: count @ 1.., kind, .. }) => {
                *count -= 1;
                let code = if *kind == Fault::Full { ENOSPC } else { EIO };
                return Err(io::Error::from_raw_os_error(code));
            }
            _ => {}
        }
        Ok(state)
    }
}

impl State {
    fn find(&self, path: &Path) -> io::Result<usize> {
        Ok(*self.names.get(path).ok_or(io::ErrorKind::NotFound)?)
    }

    fn metadata(&self, file: usize) -> Metadata {
        let length = self.files[file].cached.len() as u64;
        Metadata { is_file: true, inode: file as u64 + 1, length, modified: Timestamp(0) }
    }
}

impl Disk for SimulatedDisk {
    fn list(&self, directory: &Path) -> io::Result<Vec<PathBuf>> {
        let state = self.call(Call::Read)?;
        Ok(state.names.keys().filter(|path| directory_of(path) == directory).cloned().collect())
    }

    fn metadata(&self, path: &Path) -> io::Result<Metadata> {
        let state = self.call(Call::Read)?;
        Ok(state.metadata(state.find(path)?))
    }

    fn open(&self, path: &Path, access: Access) -> io::Result<Box<dyn DiskFile>> {
        let creates = matches!(access, Access::Create | Access::Append);
        let state = &mut *self.call(if creates { Call::Grow } else { Call::Read })?;
        if creates && !state.names.contains_key(path) {
            state.names.insert(path.into(), state.files.len());
            state.files.push(Contents::default());
        }
        let index = state.find(path)?;
        if access == Access::Create {
            state.files[index].cached.clear();
        }
        Ok(Box::new(SimulatedFile { disk: self.clone(), index, access }))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let state = &mut *self.call(Call::Change)?;
        let file = state.find(from)?;
        state.names.remove(from);
        state.names.insert(to.into(), file);
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<bool> {
        Ok(self.call(Call::Change)?.names.remove(path).is_some())
    }

    fn sync_names(&self, directory: &Path) -> io::Result<()> {
        let state = &mut *self.call(Call::Change)?;
        state.synced_names.retain(|path, _| directory_of(path) != directory);
        for (path, file) in state.names.iter().filter(|(path, _)| directory_of(path) == directory) {
            state.synced_names.insert(path.clone(), *file);
        }
        Ok(())
    }
}

struct SimulatedFile {
    disk: SimulatedDisk,
    index: usize,
    access: Access,
}

impl DiskFile for SimulatedFile {
    fn metadata(&self) -> io::Result<Metadata> {
        Ok(self.disk.call(Call::Read)?.metadata(self.index))
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let state = self.disk.call(Call::Read)?;
        let range = offset..offset + buffer.len() as u64;
        if state.bad_spot.is_some_and(|(file, spot)| file == self.index && range.contains(&spot)) {
            return Err(io::Error::from_raw_os_error(EIO));
        }
        let bytes = state.files[self.index].cached.get(range.start as usize..range.end as usize);
        buffer.copy_from_slice(bytes.ok_or(io::ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        // A write that fails has written a part.
        let result = self.disk.call(Call::Grow).map(drop);
        let bytes = &bytes[..if result.is_ok() { bytes.len() } else { bytes.len() / 2 }];
        let file = &mut self.disk.state().files[self.index];
        let old_length = file.cached.len();
        let start = if self.access == Access::Append { old_length } else { offset as usize };
        let end = start + bytes.len();
        file.cached.resize(old_length.max(end), 0);
        file.cached[start..end].copy_from_slice(bytes);
        file.touch(start.min(old_length)..end);
        result
    }

    fn truncate(&self, length: u64) -> io::Result<()> {
        self.disk.call(Call::Change)?.files[self.index].cached.truncate(length as usize);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        // As on Linux, a sync that fails has written a part, and no later one writes the rest.
        let result = self.disk.call(Call::Grow).map(drop);
        let file = &mut self.disk.state().files[self.index];
        file.write_back(file.cached.len(), |sector| result.is_ok() || sector % 4 != 3);
        result
    }

    fn drop_cache(&self) {
        let Contents { cached, synced, dirty } = &mut self.disk.state().files[self.index];
        for (at, (cached, synced)) in cached.iter_mut().zip(synced).enumerate() {
            if !dirty.contains(&(at / SECTOR)) {
                *cached = *synced;
            }
        }
    }
}
