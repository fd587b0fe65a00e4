//! Runs the publisher and the datastore against real journals, the store and the clock.
//!
//! The engine lives on the event loop's thread and is shared by `Rc`. It is all that sources and
//! protocol bindings talk to. Its disk work runs on tokio's blocking threads.

mod announcements;
mod capabilities;
mod configuration;
mod control;
#[cfg(feature = "restconf")]
mod fetching;
mod journal_reader;
mod messaging;
mod monitoring;
mod progress;
mod pushing;
mod retrieval;
mod sessions;
mod sources;
mod startup;
mod stream;
mod subscribing;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use homeward_net::signature::Signer;
use homeward_proto::access::User;
use homeward_proto::config::Datastore;
use homeward_proto::limits::Limits;
use homeward_proto::model::{Destination, Keepalive, UPDATES};
use homeward_proto::publisher::{
    Action, BlockSource, ConnectionId, Devices, NotificationSink, Publisher, StreamId,
};
use homeward_system::clock;
use homeward_system::logging::LogThrottle;
use homeward_yang::Schema;
use homeward_yang::text::quoted;
use homeward_yang::time::{Now, Timestamp};
use tokio::sync::{Notify, SetOnce, mpsc};

use crate::store::Store;
use announcements::Announcements;
pub(crate) use configuration::Edit;
pub(crate) use control::{Control, Stop};
pub(crate) use journal_reader::JournalReader;
pub(crate) use messaging::host_name;
pub(crate) use monitoring::Counter;
use monitoring::Counters;
use progress::Unsaved;
use pushing::Pushing;
pub(crate) use retrieval::Source;
use sessions::Sessions;
pub(crate) use sessions::{ClientInfo, DscpPolicy, Session, SessionId, TerminationReason};
pub(crate) use sources::{ModuleFiles, read_module};
pub(crate) use startup::{Setup, StreamSettings};
pub(crate) use stream::{Commit, Stream};
pub(crate) use subscribing::Reason;

/// How long shutting down waits for peers.
const BRIEFLY: Duration = Duration::from_millis(500);

pub(crate) struct Engine {
    pub limits: Limits,
    pub schema: Rc<Schema>,
    /// Events that no module describes are refused.
    pub strict_events: bool,
    module_files: ModuleFiles,
    /// From the settings. Without one, the kernel is asked.
    host_name: Option<String>,
    signer: RefCell<Option<Arc<Signer>>>,
    started: Timestamp,
    /// When running was last changed; or the start, if that is later.
    edited: Cell<Timestamp>,
    statistics: Counters,
    announcements: Announcements,
    /// The event streams, and then the journal of updates.
    streams: Vec<Stream>,
    publisher: RefCell<Publisher>,
    datastore: RefCell<Datastore>,
    /// Held from working out a change until it has been applied, so that changes have one order.
    store: Arc<tokio::sync::Mutex<Store>>,
    unsaved: Unsaved,
    pushing: Pushing,
    sessions: RefCell<Sessions>,
    connections: RefCell<BTreeMap<ConnectionId, Rc<Control>>>,
    /// A connection has one call at a time, which bounds this queue.
    calls: mpsc::UnboundedSender<Call>,
    /// The uptime that the timer is set for.
    alarm: Cell<Option<Duration>>,
    alarm_changed: Notify,
    /// The agent is shutting down: no more is dialled, taken in or sent.
    stopping: SetOnce<()>,
    /// Each clone is a source that has a last word to say before the journals are left.
    busy_sources: Rc<()>,
    gaps: RefCell<LogThrottle>,
}

/// The engine's request to call a receiver home.
pub(crate) struct Call {
    pub connection_id: ConnectionId,
    pub destination: Destination,
    pub keepalive: Keepalive,
    pub control: Rc<Control>,
}

impl Engine {
    pub fn stream(&self, name: &str) -> Option<&Stream> {
        self.event_streams().find(|stream| stream.name() == name)
    }

    pub fn stream_names(&self) -> impl Iterator<Item = &str> {
        self.event_streams().map(Stream::name)
    }

    pub fn journal_name(&self, id: StreamId) -> &str {
        self.streams[id.0].name()
    }

    fn event_streams(&self) -> impl Iterator<Item = &Stream> {
        self.streams.iter().filter(|stream| stream.name() != UPDATES)
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.initialized()
    }

    /// Resolves once the agent is shutting down.
    pub async fn stopped(&self) {
        self.stopping.wait().await;
    }

    /// Shutting down waits, briefly, until this is dropped.
    pub fn hold_shutdown(&self) -> Rc<()> {
        self.busy_sources.clone()
    }

    pub fn devices_changed(&self, devices: Devices) {
        self.update(|publisher, now| publisher.devices_changed(devices, now));
    }

    pub fn connected(&self, connection_id: ConnectionId, user: &User) {
        self.update(|publisher, now| publisher.connected(connection_id, user, now));
    }

    pub fn lost(&self, connection_id: ConnectionId, cause: &str) {
        self.connections.borrow_mut().remove(&connection_id);
        self.update(|publisher, now| publisher.lost(connection_id, cause, now));
    }

    pub fn transmit(
        &self,
        connection_id: ConnectionId,
        blocks: &mut dyn BlockSource,
        sink: &mut dyn NotificationSink,
    ) {
        if !self.is_stopping() {
            self.update(|publisher, now| publisher.transmit(connection_id, blocks, sink, now));
            self.unsaved.soon();
        }
    }

    pub fn delivered(&self, connection_id: ConnectionId, count: u64) {
        self.update(|publisher, _| publisher.delivered(connection_id, count));
        self.unsaved.soon();
    }

    /// If `count` is more than were sent, returns how many were.
    pub fn acknowledge(&self, connection_id: ConnectionId, count: u64) -> Result<(), u64> {
        self.unsaved.soon();
        self.update(|publisher, _| publisher.acknowledge(connection_id, count))
    }

    /// Lets what is under way finish for a moment, ends every session, and saves the cursors.
    pub async fn shut_down(&self) -> anyhow::Result<()> {
        let _ = self.stopping.set(());
        // Syslog messages that are only in memory would be lost, so a slow disk is waited for.
        let is_stored = || {
            for stream in self.streams.iter() {
                stream.sync_within(Duration::ZERO);
            }
            Rc::strong_count(&self.busy_sources) == 1 && self.streams.iter().all(Stream::is_idle)
        };
        wait_for(is_stored, 10 * BRIEFLY).await;
        wait_for(|| self.publisher.borrow().is_settled(), BRIEFLY).await;
        let sessions: Vec<_> =
            self.sessions.borrow().open.values().map(|session| session.control.clone()).collect();
        for control in sessions.iter().chain(self.connections.borrow().values()) {
            control.stop(Stop::Shutdown);
        }
        wait_for(|| self.sessions.borrow().open.is_empty(), BRIEFLY).await;
        wait_for(|| self.announcements.is_empty() && is_stored(), BRIEFLY).await;
        self.save_for_the_last_time().await
    }

    /// Gives the publisher an input, and carries out what follows from it.
    fn update<T>(&self, input: impl FnOnce(&mut Publisher, Now) -> T) -> T {
        let publisher = &mut *self.publisher.borrow_mut();
        let now = clock::now();
        let result = input(publisher, now);
        while let Some(action) = publisher.poll_action(now) {
            self.perform(action);
        }
        self.pushing.mark_dirty();
        let deadline = publisher.next_deadline(now);
        if deadline.is_some_and(|deadline| self.alarm.get().is_none_or(|alarm| deadline < alarm)) {
            self.alarm.set(deadline);
            self.alarm_changed.notify_one();
        }
        result
    }

    fn perform(&self, action: Action) {
        let connections = &mut *self.connections.borrow_mut();
        match action {
            Action::Dial(..) if self.is_stopping() => {}
            Action::Dial(connection_id, destination, keepalive) => {
                let control = Rc::new(Control::default());
                connections.insert(connection_id, control.clone());
                let _ = self.calls.send(Call { connection_id, destination, keepalive, control });
            }
            Action::Wake(connection_id) => {
                if let Some(control) = connections.get(&connection_id) {
                    control.wake();
                }
            }
            Action::CancelRetryWait(connection_id) => {
                if let Some(control) = connections.get(&connection_id) {
                    control.cancel_retry_wait.notify_waiters();
                }
            }
            Action::SetKeepalive(connection_id, keepalive) => {
                if let Some(control) = connections.get(&connection_id) {
                    control.set_keepalive(keepalive);
                }
            }
            Action::Close(connection_id) => {
                if let Some(control) = connections.remove(&connection_id) {
                    control.stop(Stop::Unused);
                }
            }
            Action::Sample => self.pushing.reschedule(),
            Action::Journal => self.pushing.unwritten.notify_one(),
            Action::Concluded(id) => {
                log::info!("subscription {id} has reached its stop-time");
                self.unsaved.concluded(id);
            }
            Action::Evaluated(id, Ok(())) => log::info!("subscription {id} is valid"),
            Action::Evaluated(id, Err(cause)) => {
                log::warn!("subscription {id} is invalid: {cause}")
            }
            Action::UndeliveredAtStopTime(id, receiver, count) => log::warn!(
                "subscription {id}, receiver {}: {count} records were not delivered by the stop-time; a later stop-time would send them",
                quoted(&receiver)
            ),
            Action::Exhausted(id) => self.gaps.borrow_mut().warn(
                &format!("subscription {id} is suspended"),
                "its filter takes more than limits.filter-steps on a record",
            ),
            Action::UpdateFailed(id, cause) => {
                self.gaps.borrow_mut().warn(&format!("subscription {id} makes no updates"), cause)
            }
            Action::Skipped(id, receiver, count) => {
                self.gaps.borrow_mut().warn(
                    &format!("subscription {id}, receiver {}", quoted(&receiver)),
                    &format!("{count} records can no longer be sent; the receiver is told so"),
                );
                self.unsaved.at_once();
            }
        }
    }

    async fn keep_time(&self) {
        loop {
            let Some(alarm) = self.alarm.get() else {
                self.alarm_changed.notified().await;
                continue;
            };
            let wait = alarm.saturating_sub(clock::now().uptime);
            if tokio::time::timeout(wait, self.alarm_changed.notified()).await.is_err() {
                self.alarm.set(None);
                self.update(Publisher::handle_timeout);
            }
        }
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
