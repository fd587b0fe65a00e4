//! Building the parts from what the state directory holds, starting their tasks, and shutting down.

use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

use homeward_proto::access::Policy;
use homeward_proto::config::{Datastore, DeviceCapabilities, Live};
use homeward_proto::limits::Limits;
use homeward_proto::publisher::{Devices, Publisher, StreamId};
use homeward_system::clock;
use homeward_yang::Schema;
use homeward_yang::schema::module::HAS_PUSH;
use homeward_yang::time::Now;
use tokio::sync::mpsc;

use super::access_control::AccessControl;
use super::announcements::Announcements;
use super::checkpointer::{Checkpointer, StoredProgress};
use super::configuration::{Configuration, ConfigurationSetup};
use super::datastores::Datastores;
use super::delivery::{CallHome, Delivery, DeliverySetup};
use super::library::{Library, ModuleFiles};
use super::operational::{Operational, OperationalSetup, OwnerFile};
use super::sample_schedule::SampleSchedule;
use super::save_requests::SaveRequests;
use super::sessions::Sessions;
use super::streams::{Stream, StreamSettings, Streams};
use super::subscriptions::Subscriptions;
use super::tasks::Tasks;
use crate::journal::BootId;
use crate::store::Store;

/// How long each step of shutting down waits for peers.
const BRIEFLY: Duration = Duration::from_millis(500);

/// What the runtime needs from the settings and from the device.
pub(crate) struct Setup {
    pub state_directory: PathBuf,
    pub streams: Vec<StreamSettings>,
    pub limits: Limits,
    pub boot: BootId,
    pub devices: Devices,
    pub save_interval: Duration,
    pub administrators: Vec<String>,
    pub schema: Rc<Schema>,
    pub module_files: ModuleFiles,
    pub netconf_events: bool,
    pub device_capabilities: DeviceCapabilities,
    pub host_name: Option<String>,
}

/// The parts of the runtime, connected. It has no state of its own, and no part refers to it.
///
/// The daemon calls `start`, hands each source and transport the parts that it needs, and calls
/// `shut_down` at the end. Only the management protocols take the whole, since an RPC may concern
/// any part.
pub(crate) struct Engine {
    pub limits: Limits,
    pub schema: Rc<Schema>,
    pub tasks: Rc<Tasks>,
    pub streams: Rc<Streams>,
    pub access: Rc<AccessControl>,
    pub datastores: Rc<Datastores>,
    pub library: Rc<Library>,
    pub announcements: Rc<Announcements>,
    pub delivery: Rc<Delivery>,
    pub sessions: Rc<Sessions>,
    pub operational: Rc<Operational>,
    pub subscriptions: Subscriptions,
    pub configuration: Configuration,
    checkpointer: Rc<Checkpointer>,
}

/// What start-up makes of the state directory.
struct Restored {
    owner_file: OwnerFile,
    store: Store,
    datastore: Datastore,
    streams: Streams,
    policy: Rc<Policy>,
    publisher: Publisher,
}

impl Restored {
    /// Opens the store and the journals, and applies the stored configuration to a new publisher
    /// through the same sections as an edit.
    fn open(setup: &Setup, now: Now) -> anyhow::Result<Self> {
        let Setup { state_directory, schema, limits, .. } = setup;
        let owner_file = if HAS_PUSH {
            OwnerFile::open(state_directory, schema, limits)
        } else {
            OwnerFile::default()
        };
        let store = Store::open(state_directory)?;
        let mut datastore =
            Datastore::new(schema.clone(), limits.clone()).with(setup.device_capabilities);
        let change = datastore.restore(store.config())?;
        datastore.commit(&change, false);
        let streams = Streams::open(
            setup.streams.clone(),
            state_directory,
            limits,
            &store,
            setup.boot,
            now.wall,
        )?;

        let mut policy =
            Policy::new(schema.clone(), &setup.administrators).with_config(datastore.running());
        let infos = streams.all().iter().map(Stream::info).collect();
        let seed = fastrand::u64(..) ^ setup.boot.seed();
        let mut publisher =
            Publisher::new(infos, setup.devices.clone(), policy.clone(), limits.clone(), seed);
        let progress = &StoredProgress(&store);
        datastore.apply(
            change,
            &mut Live { publisher: &mut publisher, policy: &mut policy, progress, now },
        );
        if HAS_PUSH {
            publisher.note_restart();
        }
        Ok(Self { owner_file, store, datastore, streams, policy, publisher })
    }
}

impl Engine {
    /// Opens the state and starts the parts' tasks. Returns the engine, and the queue of the calls
    /// that the daemon is to place. It blocks on the disk, so it comes before any other task.
    pub fn start(setup: Setup) -> anyhow::Result<(Rc<Self>, mpsc::UnboundedReceiver<CallHome>)> {
        let now = clock::now();
        let restored = Restored::open(&setup, now)?;
        let save_interval = setup.save_interval;
        let (calls, call_queue) = mpsc::unbounded_channel();
        let engine = Rc::new(Self::connect_parts(setup, restored, calls, now));
        engine.spawn_tasks(save_interval);
        Ok((engine, call_queue))
    }

    fn connect_parts(
        setup: Setup,
        restored: Restored,
        calls: mpsc::UnboundedSender<CallHome>,
        now: Now,
    ) -> Self {
        let Setup { limits, schema, .. } = setup;
        let schedule = Rc::new(SampleSchedule::default());
        let saves = Rc::new(SaveRequests::default());
        let tasks = Rc::new(Tasks::default());
        let streams = Rc::new(restored.streams);
        let access = Rc::new(AccessControl::new(restored.policy));
        let datastores = Rc::new(Datastores::new(restored.datastore, now.wall));
        let library = Rc::new(Library::new(schema.clone(), setup.module_files));
        let announcements = Rc::new(Announcements::new(setup.netconf_events));
        let delivery = Rc::new(Delivery::new(DeliverySetup {
            publisher: restored.publisher,
            calls,
            host_name: setup.host_name,
            limits: limits.clone(),
            schema: schema.clone(),
            tasks: tasks.clone(),
            streams: streams.clone(),
            access: access.clone(),
            datastores: datastores.clone(),
            saves: saves.clone(),
            schedule: schedule.clone(),
        }));
        let checkpointer =
            Rc::new(Checkpointer::new(restored.store, saves, streams.clone(), delivery.clone()));
        let sessions = Rc::new(Sessions::new(
            now.wall,
            &schedule,
            datastores.clone(),
            announcements.clone(),
            delivery.clone(),
        ));
        let operational = Rc::new(Operational::new(OperationalSetup {
            owner_file: restored.owner_file,
            schedule,
            limits: limits.clone(),
            schema: schema.clone(),
            tasks: tasks.clone(),
            streams: streams.clone(),
            access: access.clone(),
            datastores: datastores.clone(),
            library: library.clone(),
            delivery: delivery.clone(),
            sessions: sessions.clone(),
        }));
        let subscriptions = Subscriptions::new(
            streams.clone(),
            delivery.clone(),
            sessions.clone(),
            operational.clone(),
        );
        let configuration = Configuration::new(ConfigurationSetup {
            store: checkpointer.store(),
            schema: schema.clone(),
            access: access.clone(),
            datastores: datastores.clone(),
            announcements: announcements.clone(),
            delivery: delivery.clone(),
            sessions: sessions.clone(),
            operational: operational.clone(),
        });
        Self {
            limits,
            schema,
            tasks,
            streams,
            access,
            datastores,
            library,
            announcements,
            delivery,
            sessions,
            operational,
            subscriptions,
            configuration,
            checkpointer,
        }
    }

    fn spawn_tasks(&self, save_interval: Duration) {
        for index in 0..self.streams.all().len() {
            let streams = self.streams.clone();
            let delivery = self.delivery.clone();
            self.tasks.spawn("a journal", async move {
                let on_commit = |extent| delivery.stream_changed(StreamId(index), extent);
                streams.all()[index].commit_batches(on_commit).await;
            });
        }
        let delivery = self.delivery.clone();
        self.tasks.spawn("timers", async move { delivery.run_timer().await });
        let checkpointer = self.checkpointer.clone();
        self.tasks.spawn("cursors", async move { checkpointer.run(save_interval).await });
        if HAS_PUSH {
            let operational = self.operational.clone();
            self.tasks.spawn("updates", async move {
                tokio::join!(operational.run_sampling(), operational.run_journalling());
            });
        }
    }

    /// Lets what is under way finish for a moment, ends every session, and saves the cursors.
    pub async fn shut_down(&self) -> anyhow::Result<()> {
        self.tasks.stop();
        // Syslog messages that are only in memory would be lost, so a slow disk is waited for.
        let is_stored = || self.streams.flush() && !self.tasks.is_shutdown_held();
        wait_for(is_stored, 10 * BRIEFLY).await;
        wait_for(|| self.delivery.inspect(Publisher::is_settled), BRIEFLY).await;
        self.sessions.stop_all();
        self.delivery.stop_connections();
        wait_for(|| self.sessions.is_empty(), BRIEFLY).await;
        wait_for(|| self.announcements.is_empty() && is_stored(), BRIEFLY).await;
        self.checkpointer.finish().await
    }
}

async fn wait_for(done: impl Fn() -> bool, at_most: Duration) {
    for _ in 0..at_most.as_millis() / 10 {
        // Sleeping first gives producers the answers to their last batch.
        tokio::time::sleep(Duration::from_millis(10)).await;
        if done() {
            return;
        }
    }
}
