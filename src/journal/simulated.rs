//! A disk in memory that fails on demand, and that loses, tears and reorders what was not synced.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard};

use super::Sequence;
use super::disk::{Access, Disk, SegmentFile};

#[derive(Clone, Default)]
pub(super) struct SimulatedDisk(Arc<Mutex<State>>);

#[derive(Default)]
pub(super) struct State {
    pub files: Vec<Contents>,
    pub names: BTreeMap<Sequence, usize>,
    synced_names: BTreeMap<Sequence, usize>,
    /// How many calls that change the disk will succeed, and how many will fail after those.
    pub faults: Option<(u32, u32)>,
    /// Reads that touch this offset of this file fail.
    pub bad_spot: Option<(usize, u64)>,
}

#[derive(Default)]
pub(super) struct Contents {
    pub cached: Vec<u8>,
    synced: Vec<u8>,
}

impl SimulatedDisk {
    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    /// Each unsynced name and sector reaches the medium or does not, by itself.
    pub fn cut_power(&self, random: &mut fastrand::Rng) {
        let state = &mut *self.state();
        let mut names = BTreeMap::new();
        for name in state.names.keys().chain(state.synced_names.keys()) {
            let source = if random.bool() { &state.names } else { &state.synced_names };
            names.extend(source.get(name).map(|file| (*name, *file)));
        }
        (state.names, state.synced_names, state.faults) = (names.clone(), names, None);
        for Contents { cached, synced } in &mut state.files {
            let (short, long) = (cached.len().min(synced.len()), cached.len().max(synced.len()));
            synced.resize(random.usize(short..=long), 0);
            for (new, old) in cached.chunks(64).zip(synced.chunks_mut(64)) {
                if random.u8(..4) > 0 {
                    let length = new.len().min(old.len());
                    old[..length].copy_from_slice(&new[..length]);
                }
            }
            cached.clone_from(synced);
        }
    }

    fn change(&self) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.state();
        match &mut state.faults {
            Some((0, failing @ 1..)) => {
                *failing -= 1;
                return Err(io::Error::from_raw_os_error(nix::libc::ENOSPC));
            }
            Some((working @ 1.., _)) => *working -= 1,
            _ => {}
        }
        Ok(state)
    }
}

impl Disk for SimulatedDisk {
    fn list(&self) -> io::Result<Vec<Sequence>> {
        Ok(self.state().names.keys().copied().collect())
    }

    fn open(&self, segment: Sequence, access: Access) -> io::Result<Box<dyn SegmentFile>> {
        if access == Access::Create {
            let state = &mut *self.change()?;
            let file = *state.names.entry(segment).or_insert(state.files.len());
            state.files.resize_with(state.files.len().max(file + 1), Contents::default);
            state.files[file].cached.clear();
        }
        let file = *self.state().names.get(&segment).ok_or(io::ErrorKind::NotFound)?;
        Ok(Box::new((self.clone(), file)))
    }

    fn remove(&self, segment: Sequence) -> io::Result<()> {
        self.change()?.names.remove(&segment);
        Ok(())
    }

    fn sync_names(&self) -> io::Result<()> {
        let state = &mut *self.change()?;
        state.synced_names = state.names.clone();
        Ok(())
    }
}

impl SegmentFile for (SimulatedDisk, usize) {
    fn length(&self) -> io::Result<u64> {
        Ok(self.0.state().files[self.1].cached.len() as u64)
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let state = self.0.state();
        let range = offset..offset + buffer.len() as u64;
        if state.bad_spot.is_some_and(|(file, spot)| file == self.1 && range.contains(&spot)) {
            return Err(io::Error::from_raw_os_error(nix::libc::EIO));
        }
        buffer.copy_from_slice(&state.files[self.1].cached[offset as usize..][..buffer.len()]);
        Ok(())
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        // A write that fails has written a part.
        let result = self.0.change().map(drop);
        let bytes = &bytes[..if result.is_ok() { bytes.len() } else { bytes.len() / 2 }];
        let (cached, offset) = (&mut self.0.state().files[self.1].cached, offset as usize);
        cached.resize(cached.len().max(offset + bytes.len()), 0);
        cached[offset..][..bytes.len()].copy_from_slice(bytes);
        result
    }

    fn truncate(&self, length: u64) -> io::Result<()> {
        self.0.change()?.files[self.1].cached.truncate(length as usize);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let file = &mut self.0.change()?.files[self.1];
        file.synced = file.cached.clone();
        Ok(())
    }
}
