//! The few things that the journal asks of a disk, so that tests can give it a cruel one.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::PathBuf;

use super::Sequence;
use crate::base::file::{create_directory, sync_directory};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Access {
    Read,
    Write,
    /// Starts the file empty, whether or not it exists.
    Create,
}

/// A set of segment files, each named by the number of its first record.
pub(crate) trait Disk: Send + Sync {
    fn list(&self) -> io::Result<Vec<Sequence>>;
    fn open(&self, segment: Sequence, access: Access) -> io::Result<Box<dyn SegmentFile>>;
    fn remove(&self, segment: Sequence) -> io::Result<()>;
    /// Makes creations and removals durable.
    fn sync_names(&self) -> io::Result<()>;
}

pub(crate) trait SegmentFile: Send {
    fn length(&self) -> io::Result<u64>;
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()>;
    fn truncate(&self, length: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
}

/// Segment files in a real directory.
pub(crate) struct Directory(pub PathBuf);

impl Directory {
    fn path(&self, segment: Sequence) -> PathBuf {
        self.0.join(format!("{:020}.seg", segment.0))
    }
}

impl Disk for Directory {
    fn list(&self) -> io::Result<Vec<Sequence>> {
        let entries = match fs::read_dir(&self.0) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries?,
        };
        let mut segments = Vec::new();
        for entry in entries {
            let path = entry?.path();
            let number = path.file_stem().and_then(|stem| stem.to_str()?.parse::<u64>().ok());
            let segment = number.filter(|number| *number < 1 << 62).map(Sequence);
            segments.extend(segment.filter(|segment| self.path(*segment) == path));
        }
        Ok(segments)
    }

    fn open(&self, segment: Sequence, access: Access) -> io::Result<Box<dyn SegmentFile>> {
        let create = access == Access::Create;
        if create {
            create_directory(&self.0)?;
        }
        let mut options = File::options();
        options
            .read(true)
            .write(access != Access::Read)
            .create(create)
            .truncate(create)
            .mode(0o600);
        Ok(Box::new(options.open(self.path(segment))?))
    }

    fn remove(&self, segment: Sequence) -> io::Result<()> {
        match fs::remove_file(self.path(segment)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            result => result,
        }
    }

    fn sync_names(&self) -> io::Result<()> {
        sync_directory(&self.0)
    }
}

impl SegmentFile for File {
    fn length(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.read_exact_at(buffer, offset)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn truncate(&self, length: u64) -> io::Result<()> {
        self.set_len(length)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }
}
