//! `FILE.seen.sums`: a checksum of each record's line that has been written since the summary.
//!
//! A start learns ids from those lines. One that damage has changed could name a record that is yet
//! to come, which would then be dropped. This file is never synced: a line that has no checksum is
//! trusted.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};

use homeward_system::file::{Access, Disk, DiskFile, with_suffix};

/// The line's offset (8), its checksum (4), and a checksum of those and of the output's inode (4).
const ENTRY: usize = 16;

fn path(output: &Path) -> PathBuf {
    with_suffix(output, ".seen.sums")
}

fn entry(inode: u64, offset: u64, checksum: u32) -> [u8; ENTRY] {
    let mut entry = [0; ENTRY];
    entry[..8].copy_from_slice(&offset.to_be_bytes());
    entry[8..12].copy_from_slice(&checksum.to_be_bytes());
    let mut entry_checksum = crc32fast::Hasher::new();
    entry_checksum.update(&entry[..12]);
    entry_checksum.update(&inode.to_be_bytes());
    entry[12..].copy_from_slice(&entry_checksum.finalize().to_be_bytes());
    entry
}

/// The checksums of one file's lines, by their offsets.
pub(super) struct Checksums(BTreeMap<u64, u32>);

impl Checksums {
    /// Reads the entries for the file with this inode, which is the output or was it before a
    /// rotation.
    pub fn read(disk: &dyn Disk, output: &Path, inode: u64) -> io::Result<Self> {
        let bytes = disk.read(&path(output))?.unwrap_or_default();
        let sound = bytes.as_chunks::<ENTRY>().0.iter().filter_map(|stored| {
            let (offset, rest) = stored.split_first_chunk()?;
            let offset = u64::from_be_bytes(*offset);
            let checksum = u32::from_be_bytes(*rest.first_chunk()?);
            (*stored == entry(inode, offset, checksum)).then_some((offset, checksum))
        });
        Ok(Self(sound.collect()))
    }

    pub fn is_damaged(&self, offset: u64, line: &[u8]) -> bool {
        self.0.get(&offset).is_some_and(|checksum| *checksum != crc32fast::hash(line))
    }
}

/// Appends to the file of checksums. `add` queues an entry, and `flush` writes the queue.
pub(super) struct ChecksumWriter {
    file: Box<dyn DiskFile>,
    inode: u64,
    length: u64,
    unwritten: Vec<u8>,
}

impl ChecksumWriter {
    /// Starts the file empty, durably, so that no old checksum is held against a new line.
    pub fn create(disk: &dyn Disk, output: &Path, inode: u64) -> io::Result<Self> {
        let file = disk.open(&path(output), Access::Create)?;
        file.sync()?;
        Ok(Self { file, inode, length: 0, unwritten: Vec::new() })
    }

    pub fn add(&mut self, offset: u64, line: &[u8]) {
        self.unwritten.extend(entry(self.inode, offset, crc32fast::hash(line)));
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.file.write_at(&self.unwritten, self.length)?;
        self.length += self.unwritten.len() as u64;
        self.unwritten.clear();
        Ok(())
    }
}
