//! `FILE.seen`: which records the output had up to some offset.
//!
//! A start reads only the lines after that offset, and records stay known after a rotation.

use std::path::Path;

use anyhow::{Context, ensure};
use homeward_system::file::{Disk, with_suffix};
use serde::{Deserialize, Serialize};

use super::seen::Seen;

const VERSION: u32 = 1;
/// How the last member starts. Its value is the checksum of all the text before it.
const CHECKSUM: &str = ",\"checksum\":";

/// The contents of `FILE.seen`, as JSON. In memory, `seen` runs ahead of `length` between writes.
#[derive(Default, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Summary {
    version: u32,
    /// When it was written, it covered this much of the file with this inode.
    pub inode: u64,
    pub length: u64,
    pub seen: Seen,
    /// Summaries from the first release have none.
    #[serde(skip_serializing)]
    checksum: Option<u32>,
}

impl Summary {
    /// A damaged summary is taken for none, since a wrong bit in it would drop a new record.
    pub fn read(disk: &dyn Disk, output: &Path) -> anyhow::Result<Self> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
            checksum: Option<u32>,
        }
        let path = with_suffix(output, ".seen");
        let text = disk.read(&path).with_context(|| format!("cannot read {}", path.display()))?;
        let Some(text) = text else { return Ok(Self::default()) };
        if let Ok(Versioned { version, checksum }) = serde_json::from_slice(&text)
            && checksum_matches(&text, checksum)
        {
            ensure!(
                version <= VERSION,
                "{} has format version {version}; run a newer release",
                path.display()
            );
        }
        Ok(Self::decode(&text).unwrap_or_else(|error| {
            let path = path.display();
            log::warn!("{path} is damaged ({error}), so only the output itself is known");
            Self::default()
        }))
    }

    fn decode(text: &[u8]) -> anyhow::Result<Self> {
        let summary: Self = serde_json::from_slice(text)?;
        ensure!(checksum_matches(text, summary.checksum), "its checksum is wrong");
        Ok(summary)
    }

    pub fn write(&mut self, disk: &dyn Disk, output: &Path) -> anyhow::Result<()> {
        let path = with_suffix(output, ".seen");
        self.version = VERSION;
        let mut text = serde_json::to_vec(self)?;
        // The checksum goes in before the closing brace.
        text.pop();
        text.extend(format!("{CHECKSUM}{}}}", crc32fast::hash(&text)).bytes());
        disk.replace(&path, &text).with_context(|| format!("cannot write {}", path.display()))
    }
}

fn checksum_matches(text: &[u8], checksum: Option<u32>) -> bool {
    let end = memchr::memmem::rfind(text, CHECKSUM.as_bytes());
    checksum.is_none() || checksum == end.map(|end| crc32fast::hash(&text[..end]))
}
