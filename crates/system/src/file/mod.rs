//! File operations whose result must survive a power cut. Nothing here knows what the files hold,
//! and every call blocks on the disk.

mod disk;
#[cfg(any(test, feature = "testing"))]
#[allow(clippy::unwrap_used)]
pub mod simulated;

use std::fs::{DirBuilder, File};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::Context;
use homeward_yang::text::read_text;

pub use disk::{Access, Disk, DiskFile, SystemDisk};

/// The directory that holds `path`.
pub fn directory_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// `path`, with `suffix` added to its name.
pub fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

/// Makes the names in a directory durable.
pub fn sync_directory(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

/// Creates a directory, and its missing parents, for this user alone.
pub fn create_directory(path: &Path) -> io::Result<()> {
    if path.is_dir() {
        return Ok(());
    }
    let parent = directory_of(path);
    create_directory(parent)?;
    DirBuilder::new().recursive(true).mode(0o700).create(path)?;
    sync_directory(parent)
}

/// Reads a small file of the device's own: settings, certificates, keys.
pub fn read_text_file(path: &Path) -> anyhow::Result<String> {
    let text = File::open(path).map_err(Into::into).and_then(|file| read_text(file, 1 << 20));
    text.with_context(|| format!("cannot read {}", path.display()))
}
