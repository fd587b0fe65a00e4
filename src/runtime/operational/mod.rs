//! The operational datastore (RFC 8342): the device's state, and the agent's own.

mod capabilities;
mod owner_file;
mod owners;
mod retrieval;
mod sampling;
mod supplying;

use std::cell::{Cell, Ref, RefCell};
use std::collections::BTreeMap;
use std::io;
use std::rc::Rc;

use homeward_proto::limits::Limits;
use homeward_proto::operational::device::DeviceState;
use homeward_proto::operational::interfaces::Counters;
use homeward_system::logging::LogThrottle;
use homeward_yang::Schema;
use homeward_yang::schema::module::HAS_PUSH;
use tokio::sync::Mutex;
use tokio::task::spawn_blocking;

use super::access_control::AccessControl;
use super::datastores::Datastores;
use super::delivery::Delivery;
use super::library::Library;
use super::sample_schedule::SampleSchedule;
use super::sessions::Sessions;
use super::streams::Streams;
use super::tasks::Tasks;
pub(super) use owner_file::OwnerFile;
pub(crate) use retrieval::Source;

/// Reads the interfaces' counters from the kernel, by interface index. It may block.
type CounterReader = fn() -> io::Result<BTreeMap<u32, Counters>>;

/// Owns the device's state and the list of who supplies it. It joins that state with running and
/// with the other parts' reports, both for retrievals and for subscriptions to datastores.
///
/// Sources change the state through `change_state` and `supply_state`. The task `run_sampling`
/// gives the publisher its snapshots, and `run_journalling` stores the updates that are journalled.
pub(crate) struct Operational {
    state: RefCell<DeviceState>,
    counter_reader: Cell<Option<CounterReader>>,
    /// It is held during a reading, so that many requests cannot start many threads.
    counter_faults: Mutex<LogThrottle>,
    owner_file: OwnerFile,
    /// The number of the last producer's connection that became an owner.
    last_connection: Cell<u64>,
    limits: Limits,
    schema: Rc<Schema>,
    schedule: Rc<SampleSchedule>,
    tasks: Rc<Tasks>,
    streams: Rc<Streams>,
    access: Rc<AccessControl>,
    datastores: Rc<Datastores>,
    library: Rc<Library>,
    delivery: Rc<Delivery>,
    sessions: Rc<Sessions>,
}

/// What `Operational` is built from.
pub(super) struct OperationalSetup {
    pub owner_file: OwnerFile,
    pub limits: Limits,
    pub schema: Rc<Schema>,
    pub schedule: Rc<SampleSchedule>,
    pub tasks: Rc<Tasks>,
    pub streams: Rc<Streams>,
    pub access: Rc<AccessControl>,
    pub datastores: Rc<Datastores>,
    pub library: Rc<Library>,
    pub delivery: Rc<Delivery>,
    pub sessions: Rc<Sessions>,
}

impl Operational {
    pub(super) fn new(setup: OperationalSetup) -> Self {
        Self {
            state: RefCell::default(),
            counter_reader: Cell::default(),
            counter_faults: Mutex::default(),
            owner_file: setup.owner_file,
            last_connection: Cell::default(),
            limits: setup.limits,
            schema: setup.schema,
            schedule: setup.schedule,
            tasks: setup.tasks,
            streams: setup.streams,
            access: setup.access,
            datastores: setup.datastores,
            library: setup.library,
            delivery: setup.delivery,
            sessions: setup.sessions,
        }
    }

    pub fn limits(&self) -> &Limits {
        &self.limits
    }

    pub fn schema(&self) -> &Rc<Schema> {
        &self.schema
    }

    pub fn device_state(&self) -> Ref<'_, DeviceState> {
        self.state.borrow()
    }

    /// Gives the device the state that it starts with. No subscription sees it without that.
    pub fn initialize_state(&self, fill: impl FnOnce(&mut DeviceState)) {
        fill(&mut self.state.borrow_mut());
    }

    /// Changes the device's state, and shows the change to the on-change subscriptions.
    pub fn change_state<T>(&self, change: impl FnOnce(&mut DeviceState) -> T) -> T {
        self.changing(|| change(&mut self.state.borrow_mut()))
    }

    /// Some changes to the device's state have gone unseen.
    pub fn changes_lost(&self) {
        self.delivery.update(|publisher, _| publisher.note_unseen_changes());
    }

    pub fn read_counters_with(&self, reader: CounterReader) {
        self.counter_reader.set(Some(reader));
    }

    /// Brings the interfaces' counters up to date. Returns `false` if they cannot be had.
    pub async fn read_counters(&self) -> bool {
        let Some(reader) = self.counter_reader.get().filter(|_| HAS_PUSH) else {
            return true;
        };
        let mut faults = self.counter_faults.lock().await;
        let read =
            spawn_blocking(reader).await.unwrap_or_else(|panic| Err(io::Error::other(panic)));
        let read = read.map_err(|error| {
            faults.warn("cannot read the interfaces' counters", &error.to_string())
        });
        let is_read = read.is_ok();
        self.state.borrow_mut().counters = read.unwrap_or_default();
        is_read
    }
}
