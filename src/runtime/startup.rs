//! Building the engine from what the state directory holds.

use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use homeward_proto::access::Policy;
use homeward_proto::config::{Datastore, DeviceCapabilities};
use homeward_proto::limits::Limits;
use homeward_proto::model::UPDATES;
use homeward_proto::publisher::{self, Devices, Publisher, StreamId};
use homeward_proto::record::Sequence;
use homeward_system::clock;
use homeward_system::file::SystemDisk;
use homeward_system::tasks::essential;
use homeward_yang::Schema;
use homeward_yang::schema::module::HAS_PUSH;
use serde::Deserialize;
use tokio::sync::mpsc;
use tokio::task::spawn_local;

use super::progress::restore_subscription;
use super::{Announcements, Call, Engine, ModuleFiles, Pushing, Stream};
use crate::journal::{BootId, Files, Saved, SizeLimits, Writer};
use crate::store::{Soundness, Store};

/// A `[[streams]]` table of the settings.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(crate) struct StreamSettings {
    pub name: String,
    pub description: Option<String>,
    pub journal_bytes: Option<u64>,
    #[serde(default = "yes")]
    pub replay: bool,
}

fn yes() -> bool {
    true
}

pub(crate) struct Setup {
    pub state_directory: PathBuf,
    pub streams: Vec<StreamSettings>,
    pub limits: Limits,
    pub boot: BootId,
    pub devices: Devices,
    pub save_interval: Duration,
    pub administrators: Vec<String>,
    pub schema: Schema,
    pub module_files: ModuleFiles,
    pub strict_events: bool,
    pub netconf_events: bool,
    pub device_capabilities: DeviceCapabilities,
    pub host_name: Option<String>,
}

impl Engine {
    /// Opens the state and starts the engine's tasks. It blocks, so it comes before any other task.
    pub fn start(setup: Setup) -> anyhow::Result<(Rc<Self>, mpsc::UnboundedReceiver<Call>)> {
        let now = clock::now();
        let pushing = Pushing::open(&setup.state_directory, &setup.schema, &setup.limits);
        let store = Store::open(&setup.state_directory)?;
        let has_lost_cursors = store.progress_soundness() != Soundness::Whole;
        let schema = Rc::new(setup.schema);
        let mut datastore =
            Datastore::new(schema.clone(), setup.limits.clone()).with(setup.device_capabilities);
        let restored = datastore.restore(store.config())?;
        datastore.commit(&restored, false);

        let mut streams = Vec::new();
        let mut extents = Vec::new();
        let updates = HAS_PUSH.then(|| StreamSettings {
            name: UPDATES.into(),
            description: None,
            journal_bytes: Some(setup.limits.update_journal_bytes),
            replay: false,
        });
        for settings in setup.streams.into_iter().chain(updates) {
            let files = Files::new(Arc::new(SystemDisk), &setup.state_directory, &settings.name);
            let size_limits =
                SizeLimits { cap: settings.journal_bytes.unwrap_or(setup.limits.journal_bytes) };
            let saved = Saved { head: Sequence(store.head(&settings.name)), has_lost_cursors };
            let writer = Writer::open(files.clone(), size_limits, setup.boot, saved, now.wall)
                .with_context(|| {
                    format!("cannot open the journal {}", files.directory.display())
                })?;
            extents.push(publisher::StreamInfo {
                name: settings.name.clone(),
                extent: writer.extent(),
                replays: settings.replay,
            });
            streams.push(Stream::new(settings, size_limits, writer, saved.head));
        }

        let policy = Policy::new(schema.clone(), &setup.administrators).under(datastore.running());
        let seed = fastrand::u64(..) ^ setup.boot.seed();
        let mut publisher =
            Publisher::new(extents, setup.devices, policy, setup.limits.clone(), seed);
        publisher.use_envelope(datastore.has_envelope(), now);
        for subscription in restored.configured {
            restore_subscription(&mut publisher, &store, subscription, now);
        }
        if HAS_PUSH {
            publisher.note_restart();
        }

        let (calls, call_queue) = mpsc::unbounded_channel();
        let engine = Rc::new(Self {
            limits: setup.limits,
            strict_events: setup.strict_events,
            module_files: setup.module_files,
            host_name: setup.host_name,
            signer: Default::default(),
            edited: now.wall.into(),
            schema,
            started: now.wall,
            statistics: Default::default(),
            announcements: Announcements::new(setup.netconf_events),
            streams,
            publisher: publisher.into(),
            datastore: datastore.into(),
            store: Arc::new(store.into()),
            unsaved: Default::default(),
            pushing,
            sessions: Default::default(),
            connections: Default::default(),
            calls,
            alarm: Default::default(),
            alarm_changed: Default::default(),
            stopping: Default::default(),
            busy_sources: Default::default(),
            gaps: Default::default(),
        });
        engine.update(|_, _| ());
        engine.unsaved.soon();
        if has_lost_cursors {
            engine.unsaved.everything();
        }
        for index in 0..engine.streams.len() {
            let engine = engine.clone();
            spawn_local(essential("a journal", async move {
                engine.commit_batches(StreamId(index)).await
            }));
        }
        let own = engine.clone();
        spawn_local(async move {
            tokio::join!(
                essential("timers", own.keep_time()),
                essential("cursors", own.keep_progress(setup.save_interval))
            )
        });
        if HAS_PUSH {
            let own = engine.clone();
            spawn_local(async move {
                tokio::join!(essential("updates", own.keep_sampling()), own.keep_journalling())
            });
        }
        Ok((engine, call_queue))
    }
}
