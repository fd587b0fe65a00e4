//! The event streams and the journal of updates: opening them, and finding one by name or id.

mod stream;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use homeward_proto::limits::Limits;
use homeward_proto::model::UPDATES;
use homeward_proto::publisher::StreamId;
use homeward_proto::record::Sequence;
use homeward_system::file::SystemDisk;
use homeward_yang::schema::module::HAS_PUSH;
use homeward_yang::time::Timestamp;

use crate::journal::{BootId, Files, Saved, SizeLimits, Writer};
use crate::store::{Soundness, Store};
pub(crate) use stream::{Commit, Stream, StreamSettings};

/// Owns every [`Stream`]: the event streams in the order of the settings, and then the journal of
/// updates. A `StreamId` is a position in that order. The set does not change after start-up.
pub(crate) struct Streams(Vec<Stream>);

impl Streams {
    /// Opens and recovers each journal. It blocks on the disk.
    pub(super) fn open(
        event_streams: Vec<StreamSettings>,
        state_directory: &Path,
        limits: &Limits,
        store: &Store,
        boot: BootId,
        now: Timestamp,
    ) -> anyhow::Result<Self> {
        let has_lost_cursors = store.progress_soundness() != Soundness::Whole;
        let mut streams = Vec::new();
        let updates = HAS_PUSH.then(|| StreamSettings {
            name: UPDATES.into(),
            description: None,
            journal_bytes: Some(limits.update_journal_bytes),
            replay: false,
        });
        for settings in event_streams.into_iter().chain(updates) {
            let files = Files::new(Arc::new(SystemDisk), state_directory, &settings.name);
            let size_limits =
                SizeLimits { cap: settings.journal_bytes.unwrap_or(limits.journal_bytes) };
            let saved = Saved { head: Sequence(store.head(&settings.name)), has_lost_cursors };
            let writer =
                Writer::open(files.clone(), size_limits, boot, saved, now).with_context(|| {
                    format!("cannot open the journal {}", files.directory.display())
                })?;
            streams.push(Stream::new(settings, size_limits, writer));
        }
        Ok(Self(streams))
    }

    /// The event stream with this name.
    pub fn named(&self, name: &str) -> Option<&Stream> {
        self.event_streams().find(|stream| stream.name() == name)
    }

    pub fn event_streams(&self) -> impl Iterator<Item = &Stream> {
        self.0.iter().filter(|stream| stream.name() != UPDATES)
    }

    /// The journal of datastore updates, in a build with YANG-Push.
    pub(super) fn updates(&self) -> Option<&Stream> {
        self.0.iter().find(|stream| stream.name() == UPDATES)
    }

    pub(super) fn get(&self, id: StreamId) -> Option<&Stream> {
        self.0.get(id.0)
    }

    pub(super) fn all(&self) -> &[Stream] {
        &self.0
    }

    /// Has every batch synced without delay. Returns whether nothing is left to sync.
    pub(super) fn flush(&self) -> bool {
        for stream in &self.0 {
            stream.sync_within(Duration::ZERO);
        }
        self.0.iter().all(Stream::is_idle)
    }
}
