//! The calls that the journal, the store and the collector make to a file system. They are a trait
//! so that tests can fail each one, and lose what was not synced.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use homeward_yang::time::Timestamp;
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};

use super::{create_directory, directory_of, sync_directory, with_suffix};

#[derive(Clone, Copy, PartialEq)]
pub enum Access {
    Read,
    Write,
    /// Starts the file empty, whether or not it exists. If the file or its directory has to be
    /// created, only this user may access it.
    Create,
    /// Creates the file if need be, and locks it. Every write goes to its end.
    Append,
}

#[derive(Clone, Copy)]
pub struct Metadata {
    pub is_file: bool,
    pub inode: u64,
    pub length: u64,
    pub modified: Timestamp,
}

/// A file system: [`SystemDisk`] in the programs, and a simulated one in tests.
pub trait Disk: Send + Sync {
    /// What is in a directory; nothing if it does not exist.
    fn list(&self, directory: &Path) -> io::Result<Vec<PathBuf>>;
    fn metadata(&self, path: &Path) -> io::Result<Metadata>;
    fn open(&self, path: &Path, access: Access) -> io::Result<Box<dyn DiskFile>>;
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    /// Removes a file, and returns whether it existed.
    fn remove(&self, path: &Path) -> io::Result<bool>;
    /// Makes a directory's creations, renames and removals durable.
    fn sync_names(&self, directory: &Path) -> io::Result<()>;
}

/// A file that a [`Disk`] has opened. What is written is durable only after `sync`.
pub trait DiskFile: Send + Sync {
    fn metadata(&self) -> io::Result<Metadata>;
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()>;
    fn truncate(&self, length: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
    /// Drops the file's clean pages from the page cache, so that later reads come from the medium.
    fn drop_cache(&self);

    /// Syncs the file and drops its cache, so that later reads return only durable data. A killed
    /// process can have left data in the cache alone, and after a failed sync the cache has data
    /// that the disk never will.
    fn settle(&self) {
        let _ = self.sync();
        self.drop_cache();
    }

    fn length(&self) -> io::Result<u64> {
        Ok(self.metadata()?.length)
    }
}

impl dyn Disk + '_ {
    /// A whole file as the medium has it, or `None` if there is none.
    pub fn read(&self, path: &Path) -> io::Result<Option<Vec<u8>>> {
        let file = match self.open(path, Access::Read) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            file => file?,
        };
        file.settle();
        let length = usize::try_from(file.length()?).map_err(io::Error::other)?;
        let mut bytes = Vec::new();
        bytes.try_reserve_exact(length)?;
        bytes.resize(length, 0);
        file.read_at(&mut bytes, 0)?;
        Ok(Some(bytes))
    }

    /// Writes a file's next contents durably to `<path>.new`, and returns that path.
    pub fn stage(&self, path: &Path, bytes: &[u8]) -> io::Result<PathBuf> {
        let staged = with_suffix(path, ".new");
        let file = self.open(&staged, Access::Create)?;
        if let Err(error) = file.write_at(bytes, 0).and_then(|()| file.sync()) {
            let _ = self.remove(&staged);
            return Err(error);
        }
        Ok(staged)
    }

    /// Gives a file new contents, durably. After a failure or a power cut it has the old or the
    /// new.
    pub fn replace(&self, path: &Path, bytes: &[u8]) -> io::Result<()> {
        self.rename(&self.stage(path, bytes)?, path)?;
        self.sync_names(directory_of(path))
    }

    /// Removes a file so that no power cut brings it back.
    pub fn remove_durably(&self, path: &Path) -> io::Result<()> {
        self.remove(path)?;
        match self.sync_names(directory_of(path)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            synced => synced,
        }
    }
}

/// The real file system.
pub struct SystemDisk;

impl Disk for SystemDisk {
    fn list(&self, directory: &Path) -> io::Result<Vec<PathBuf>> {
        match fs::read_dir(directory) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
            entries => entries?.map(|entry| Ok(entry?.path())).collect(),
        }
    }

    fn metadata(&self, path: &Path) -> io::Result<Metadata> {
        fs::metadata(path).map(Metadata::from)
    }

    fn open(&self, path: &Path, access: Access) -> io::Result<Box<dyn DiskFile>> {
        let mut options = File::options();
        match access {
            Access::Read => options.read(true),
            Access::Write => options.read(true).write(true),
            Access::Create => {
                create_directory(directory_of(path))?;
                options.read(true).write(true).create(true).truncate(true).mode(0o600)
            }
            Access::Append => options.read(true).append(true).create(true),
        };
        let file = options.open(path)?;
        if access == Access::Append {
            file.try_lock()?;
        }
        Ok(Box::new(file))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<bool> {
        match fs::remove_file(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
            removed => removed.map(|()| true),
        }
    }

    fn sync_names(&self, directory: &Path) -> io::Result<()> {
        sync_directory(directory)
    }
}

impl DiskFile for File {
    fn metadata(&self) -> io::Result<Metadata> {
        File::metadata(self).map(Metadata::from)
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

    fn drop_cache(&self) {
        let _ = posix_fadvise(self, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
    }
}

impl From<fs::Metadata> for Metadata {
    fn from(found: fs::Metadata) -> Self {
        let micros = found.mtime().saturating_mul(1_000_000);
        Self {
            is_file: found.is_file(),
            inode: found.ino(),
            length: found.len(),
            modified: Timestamp(micros.saturating_add(found.mtime_nsec() / 1000)),
        }
    }
}
