//! Where a journal's files are, and what they are called.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use homeward_proto::record::Sequence;
use homeward_system::file::{Access, Disk, DiskFile};

/// One stream's segment files, each named by the number of its first record, and its high-water
/// mark.
#[derive(Clone)]
pub(crate) struct Files {
    pub(super) disk: Arc<dyn Disk>,
    pub directory: Arc<Path>,
    /// The high-water mark is in another directory, so that it outlives the loss of this one.
    pub(super) mark: Arc<Path>,
}

impl Files {
    pub fn new(disk: Arc<dyn Disk>, state_directory: &Path, stream: &str) -> Self {
        Self {
            disk,
            directory: state_directory.join("journal").join(stream).into(),
            mark: state_directory.join("marks").join(stream).into(),
        }
    }

    pub(super) fn path(&self, segment: Sequence) -> PathBuf {
        self.directory.join(format!("{:020}.seg", segment.0))
    }

    /// The segments, oldest first.
    pub(super) fn list(&self) -> io::Result<Vec<Sequence>> {
        let mut segments = Vec::new();
        for path in self.disk.list(&self.directory)? {
            let number = path.file_stem().and_then(|stem| stem.to_str()?.parse::<u64>().ok());
            let segment = number.filter(|number| *number < 1 << 62).map(Sequence);
            segments.extend(segment.filter(|segment| self.path(*segment) == path));
        }
        segments.sort_unstable();
        Ok(segments)
    }

    pub(super) fn open(&self, segment: Sequence, access: Access) -> io::Result<Box<dyn DiskFile>> {
        self.disk.open(&self.path(segment), access)
    }

    pub(super) fn remove(&self, segment: Sequence) -> io::Result<()> {
        self.disk.remove(&self.path(segment)).map(drop)
    }

    /// Makes creations and removals of segments durable.
    pub(super) fn sync_names(&self) -> io::Result<()> {
        self.disk.sync_names(&self.directory)
    }
}
