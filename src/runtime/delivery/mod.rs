//! Driving the publisher: giving it inputs, and carrying out the actions that it returns.

#[cfg(any(feature = "https", feature = "udp"))]
mod https_and_udp;
mod journal_reader;
mod messages;
mod signals;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use homeward_proto::access::User;
use homeward_proto::limits::Limits;
use homeward_proto::model::{Destination, Keepalive};
use homeward_proto::publisher::{
    Action, BlockSource, ConnectionId, Devices, NotificationSink, Publisher, StreamId,
};
use homeward_proto::record::Extent;
use homeward_system::clock;
use homeward_system::logging::LogThrottle;
use homeward_yang::Schema;
use homeward_yang::text::quoted;
use homeward_yang::time::Now;
use tokio::sync::{Notify, mpsc};

use super::access_control::AccessControl;
use super::datastores::Datastores;
use super::sample_schedule::{SampleSchedule, Watched};
use super::save_requests::SaveRequests;
use super::streams::Streams;
use super::tasks::Tasks;
pub(crate) use journal_reader::JournalReader;
pub(crate) use messages::host_name;
pub(crate) use signals::{ConnectionSignals, StopReason};

/// The publisher's request to call a receiver home. The daemon answers it with a task that dials.
pub(crate) struct CallHome {
    pub connection_id: ConnectionId,
    pub destination: Destination,
    pub keepalive: Keepalive,
    pub signals: Rc<ConnectionSignals>,
}

/// Owns the publisher, the signals of its connections, and its timer. It is all that a transport
/// needs of the runtime.
///
/// A connection's task calls `connected`, then `transmit` whenever it is woken and has room,
/// `delivered` or `acknowledge` as its receiver confirms, and `lost` at the end. Other parts reach
/// the publisher only inside a closure, so it is never borrowed across an `await`.
pub(crate) struct Delivery {
    publisher: Watched<Publisher>,
    connections: RefCell<BTreeMap<ConnectionId, Rc<ConnectionSignals>>>,
    /// A connection has one call at a time, which bounds this queue.
    calls: mpsc::UnboundedSender<CallHome>,
    /// The uptime that the timer is set for.
    alarm: Cell<Option<Duration>>,
    alarm_changed: Notify,
    warnings: RefCell<LogThrottle>,
    /// From the settings. Without one, the kernel is asked.
    host_name: Option<String>,
    limits: Limits,
    schema: Rc<Schema>,
    tasks: Rc<Tasks>,
    streams: Rc<Streams>,
    access: Rc<AccessControl>,
    datastores: Rc<Datastores>,
    saves: Rc<SaveRequests>,
    schedule: Rc<SampleSchedule>,
}

/// What `Delivery` is built from.
pub(super) struct DeliverySetup {
    pub publisher: Publisher,
    pub calls: mpsc::UnboundedSender<CallHome>,
    pub host_name: Option<String>,
    pub limits: Limits,
    pub schema: Rc<Schema>,
    pub tasks: Rc<Tasks>,
    pub streams: Rc<Streams>,
    pub access: Rc<AccessControl>,
    pub datastores: Rc<Datastores>,
    pub saves: Rc<SaveRequests>,
    pub schedule: Rc<SampleSchedule>,
}

impl Delivery {
    pub(super) fn new(setup: DeliverySetup) -> Self {
        let delivery = Self {
            publisher: Watched::new(setup.publisher, setup.schedule.clone()),
            connections: RefCell::default(),
            calls: setup.calls,
            alarm: Cell::default(),
            alarm_changed: Notify::new(),
            warnings: RefCell::default(),
            host_name: setup.host_name,
            limits: setup.limits,
            schema: setup.schema,
            tasks: setup.tasks,
            streams: setup.streams,
            access: setup.access,
            datastores: setup.datastores,
            saves: setup.saves,
            schedule: setup.schedule,
        };
        // The restored subscriptions have left actions to carry out.
        delivery.update(|_, _| ());
        delivery
    }

    pub fn limits(&self) -> &Limits {
        &self.limits
    }

    pub fn schema(&self) -> &Schema {
        &self.schema
    }

    /// Whether the connection is still dialled, up, or waiting to be dialled again.
    pub fn has_connection(&self, connection_id: ConnectionId) -> bool {
        self.publisher.borrow().has_connection(connection_id)
    }

    pub fn devices_changed(&self, devices: Devices) {
        self.update(|publisher, now| publisher.devices_changed(devices, now));
    }

    /// The connection is up, and its receiver has the rights of `user`.
    pub fn connected(&self, connection_id: ConnectionId, user: &User) {
        self.update(|publisher, now| publisher.connected(connection_id, user, now));
    }

    pub fn lost(&self, connection_id: ConnectionId, cause: &str) {
        self.connections.borrow_mut().remove(&connection_id);
        self.update(|publisher, now| publisher.lost(connection_id, cause, now));
    }

    /// Has the publisher fill `sink` with what the connection is to send next.
    pub fn transmit(
        &self,
        connection_id: ConnectionId,
        blocks: &mut dyn BlockSource,
        sink: &mut dyn NotificationSink,
    ) {
        if !self.tasks.is_stopping() {
            self.update(|publisher, now| publisher.transmit(connection_id, blocks, sink, now));
            self.saves.soon();
        }
    }

    /// The receiver's transport has taken the connection's first `count` notifications.
    pub fn delivered(&self, connection_id: ConnectionId, count: u64) {
        self.update(|publisher, _| publisher.delivered(connection_id, count));
        self.saves.soon();
    }

    /// The receiver has confirmed the first `count` notifications. If that is more than were sent,
    /// the error says how many were.
    pub fn acknowledge(&self, connection_id: ConnectionId, count: u64) -> Result<(), u64> {
        self.saves.soon();
        self.update(|publisher, _| publisher.acknowledge(connection_id, count))
    }

    /// A journal has committed a batch, or failed to.
    pub(super) fn stream_changed(&self, id: StreamId, extent: Extent) {
        self.update(|publisher, now| publisher.stream_changed(id, extent, now));
        self.saves.soon();
    }

    /// Makes a session that a subscriber has opened one of the publisher's connections.
    pub(super) fn adopt(&self, user: &User, signals: Rc<ConnectionSignals>) -> ConnectionId {
        let connection_id = self.update(|publisher, now| publisher.adopt(user, now));
        self.connections.borrow_mut().insert(connection_id, signals);
        connection_id
    }

    pub(super) fn stop_connections(&self) {
        for signals in self.connections.borrow().values() {
            signals.stop(StopReason::Shutdown);
        }
    }

    pub(super) fn inspect<T>(&self, read: impl FnOnce(&Publisher) -> T) -> T {
        read(&self.publisher.borrow())
    }

    /// For the publisher's bookkeeping, which causes no action and changes no reported state.
    /// Anything else goes through `update`.
    pub(super) fn update_unreported<T>(&self, input: impl FnOnce(&mut Publisher) -> T) -> T {
        input(&mut self.publisher.borrow_mut_unreported())
    }

    /// Gives the publisher an input, and carries out what follows from it.
    pub(super) fn update<T>(&self, input: impl FnOnce(&mut Publisher, Now) -> T) -> T {
        let publisher = &mut *self.publisher.borrow_mut();
        let now = clock::now();
        let result = input(publisher, now);
        self.perform_actions(publisher, now);
        result
    }

    fn perform_actions(&self, publisher: &mut Publisher, now: Now) {
        while let Some(action) = publisher.poll_action(now) {
            self.perform(action);
        }
        let deadline = publisher.next_deadline(now);
        if deadline.is_some_and(|deadline| self.alarm.get().is_none_or(|alarm| deadline < alarm)) {
            self.alarm.set(deadline);
            self.alarm_changed.notify_one();
        }
    }

    fn perform(&self, action: Action) {
        let connections = &mut *self.connections.borrow_mut();
        match action {
            Action::Dial(..) if self.tasks.is_stopping() => {}
            Action::Dial(connection_id, destination, keepalive) => {
                let signals = Rc::new(ConnectionSignals::default());
                connections.insert(connection_id, signals.clone());
                let _ =
                    self.calls.send(CallHome { connection_id, destination, keepalive, signals });
            }
            Action::Wake(connection_id) => {
                if let Some(signals) = connections.get(&connection_id) {
                    signals.wake();
                }
            }
            Action::CancelRetryWait(connection_id) => {
                if let Some(signals) = connections.get(&connection_id) {
                    signals.cancel_retry_wait.notify_waiters();
                }
            }
            Action::SetKeepalive(connection_id, keepalive) => {
                if let Some(signals) = connections.get(&connection_id) {
                    signals.set_keepalive(keepalive);
                }
            }
            Action::Close(connection_id) => {
                if let Some(signals) = connections.remove(&connection_id) {
                    signals.stop(StopReason::Unused);
                }
            }
            Action::Sample => self.schedule.reschedule(),
            Action::Journal => self.schedule.request_journalling(),
            Action::Concluded(id) => {
                log::info!("subscription {id} has reached its stop-time");
                self.saves.concluded(id);
            }
            Action::Evaluated(id, Ok(())) => log::info!("subscription {id} is valid"),
            Action::Evaluated(id, Err(cause)) => {
                log::warn!("subscription {id} is invalid: {cause}")
            }
            Action::UndeliveredAtStopTime(id, receiver, count) => log::warn!(
                "subscription {id}, receiver {}: {count} records were not delivered by the stop-time; a later stop-time would send them",
                quoted(&receiver)
            ),
            Action::Exhausted(id) => self.warnings.borrow_mut().warn(
                &format!("subscription {id} is suspended"),
                "its filter takes more than limits.filter-steps on a record",
            ),
            Action::UpdateFailed(id, cause) => self
                .warnings
                .borrow_mut()
                .warn(&format!("subscription {id} makes no updates"), cause),
            Action::Skipped(id, receiver, count) => {
                self.warnings.borrow_mut().warn(
                    &format!("subscription {id}, receiver {}", quoted(&receiver)),
                    &format!("{count} records can no longer be sent; the receiver is told so"),
                );
                self.saves.at_once();
            }
        }
    }

    /// The task that fires the publisher's timers.
    pub(super) async fn run_timer(&self) {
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
