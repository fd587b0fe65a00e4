//! `FILE.seen`: which records the output had up to some place, for a quick start and for rotation.

use std::path::Path;

use anyhow::{Context, ensure};
use homeward_system::file::{Disk, with_suffix};
use serde::{Deserialize, Serialize};

use crate::cli::receive::seen::Seen;

const VERSION: u32 = 1;
/// The last member starts so. Its value is the checksum of all the text before it.
const CHECKSUM: &str = ",\"checksum\":";

#[derive(Default, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Summary {
    version: u32,
    /// When it was written, it covered this much of the file with this inode.
    pub inode: u64,
    pub length: u64,
    pub seen: Seen,
    /// The first release wrote none.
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
            && is_sound(&text, checksum)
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
        ensure!(is_sound(text, summary.checksum), "its checksum is wrong");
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

fn is_sound(text: &[u8], checksum: Option<u32>) -> bool {
    let end = memchr::memmem::rfind(text, CHECKSUM.as_bytes());
    checksum.is_none() || checksum == end.map(|end| crc32fast::hash(&text[..end]))
}
