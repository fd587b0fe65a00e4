//! Subscriptions to datastores: taking the snapshots that the publisher asks for, when it asks.
//!
//! A change to running or to the device's state is shown to it at once, so that none is missed. The
//! agent's own state changes with nearly everything that it does, and is looked at shortly after.

mod owners;
mod supplying;

use std::cell::{Cell, Ref, RefCell};
use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::time::Duration;

use homeward_proto::limits::Limits;
use homeward_proto::model::push::{PushError, Trigger};
use homeward_proto::model::{SubscriptionId, SubscriptionParams, UPDATES};
use homeward_proto::operational::device::DeviceState;
use homeward_proto::operational::interfaces::Counters;
use homeward_proto::publisher::{Round, Snapshot, SubscribeError};
use homeward_proto::record::Event;
use homeward_system::clock;
use homeward_system::logging::LogThrottle;
use homeward_yang::schema::module::{HAS_PUSH, INTERFACES};
use homeward_yang::{Error, Name, Schema};
use tokio::sync::{Mutex, Notify};
use tokio::task::{spawn_blocking, yield_now};

use super::subscribing::explain;
use super::{Engine, Session};
use supplying::Supplying;

/// How long after any activity the agent's own state is looked at.
const OWN_STATE_DELAY: Duration = Duration::from_millis(50);

/// It blocks.
type CounterReader = fn() -> io::Result<BTreeMap<u32, Counters>>;

#[derive(Default)]
pub(super) struct Pushing {
    state: RefCell<DeviceState>,
    read_counters: Cell<Option<CounterReader>>,
    /// One reading at a time, so that many requests cannot start many threads.
    counter_faults: Mutex<LogThrottle>,
    supplying: Supplying,
    /// A generator may need a snapshot before anything changes.
    has_news: Cell<bool>,
    /// Some on-change subscription looks at the agent's own state, and that may have changed.
    watches_own: Cell<bool>,
    is_dirty: Cell<bool>,
    reschedule: Notify,
    pub unwritten: Notify,
}

impl Pushing {
    /// It blocks, and must come before anything else is made in the state directory.
    pub fn open(state_directory: &Path, schema: &Schema, limits: &Limits) -> Self {
        let supplying = HAS_PUSH.then(|| Supplying::open(state_directory, schema, limits));
        Self { supplying: supplying.unwrap_or_default(), ..Self::default() }
    }

    pub fn reschedule(&self) {
        self.has_news.set(true);
        self.reschedule.notify_one();
    }

    pub fn mark_dirty(&self) {
        if self.watches_own.get() && !self.is_dirty.replace(true) {
            self.reschedule.notify_one();
        }
    }
}

impl Engine {
    pub fn device_state(&self) -> Ref<'_, DeviceState> {
        self.pushing.state.borrow()
    }

    /// Gives the device the state that it starts with. No subscription sees it without that.
    pub fn initialize_state(&self, fill: impl FnOnce(&mut DeviceState)) {
        fill(&mut self.pushing.state.borrow_mut());
    }

    pub fn change_state<T>(&self, change: impl FnOnce(&mut DeviceState) -> T) -> T {
        self.changing(|| change(&mut self.pushing.state.borrow_mut()))
    }

    /// Some changes to the device's state have gone unseen.
    pub fn changes_lost(&self) {
        self.update(|publisher, _| publisher.note_unseen_changes());
    }

    /// Shows the on-change subscriptions what `change` does to the datastores.
    pub(super) fn changing<T>(&self, change: impl FnOnce() -> T) -> T {
        if HAS_PUSH && self.pushing.has_news.get() {
            self.sample_changes();
        }
        let result = change();
        if HAS_PUSH && self.sample_changes() {
            self.pushing.reschedule.notify_one();
        }
        result
    }

    pub fn read_counters_with(&self, reader: CounterReader) {
        self.pushing.read_counters.set(Some(reader));
    }

    /// Brings the interfaces' counters up to date. Returns `false` if they cannot be had.
    pub async fn read_counters(&self) -> bool {
        let Some(reader) = self.pushing.read_counters.get().filter(|_| HAS_PUSH) else {
            return true;
        };
        let mut faults = self.pushing.counter_faults.lock().await;
        let read =
            spawn_blocking(reader).await.unwrap_or_else(|panic| Err(io::Error::other(panic)));
        let read = read.map_err(|error| {
            faults.warn("cannot read the interfaces' counters", &error.to_string())
        });
        let is_read = read.is_ok();
        self.pushing.state.borrow_mut().counters = read.unwrap_or_default();
        is_read
    }

    /// Refuses terms that the agent could not keep. Any hints go into `error_info`.
    pub fn check_push(
        &self,
        session: &Session,
        params: &SubscriptionParams,
        error_info: &'static str,
    ) -> Result<(), Error> {
        let Some(push) = params.push() else { return Ok(()) };
        let fit = push.check(params.filter.as_deref(), &self.limits);
        fit.map_err(|(push_error, message)| push_error.hinting(message, error_info))?;
        let is_needed = |rank| {
            push.is_operational
                && params.filter.as_ref().is_none_or(|filter| filter.reach().needs(rank))
        };
        let snapshot = self.snapshot(&is_needed, !push.is_on_change());
        let fit = self.publisher.borrow().check_size(params, &session.client.user, &snapshot);
        fit.map_err(|refusal| match refusal {
            SubscribeError::Push(push_error) => push_error
                .hinting("the filter selects more than limits.update-bytes".into(), error_info),
            other => explain(other, params),
        })
    }

    /// RFC 8641 4.4.4.
    pub fn resync(&self, session: &Session, id: SubscriptionId) -> Result<(), Error> {
        let (Ok(params), Some(connection_id)) =
            (self.established(session, id), self.owning_connection(session, id))
        else {
            let message = format!("this subscriber has established no subscription {id}");
            return Err(PushError::NoSuchSubscription.error(message));
        };
        if !matches!(
            params.push().map(|push| &push.trigger),
            Some(Trigger::OnChange { sync: true, .. })
        ) {
            let message =
                "only an on-change subscription with sync-on-start is sent full updates on request";
            return Err(PushError::NoSync.error(message));
        }
        self.check_push(session, &params, "resync-subscription-error")?;
        self.update(|publisher, _| publisher.resync(connection_id, id));
        Ok(())
    }

    fn snapshot(&self, is_needed: &dyn Fn(usize) -> bool, with_counters: bool) -> Snapshot {
        let running = self.datastore().running().children.clone();
        let operational = self.operational(is_needed, with_counters);
        Snapshot { running, operational, partial: self.pushing.supplying.awaited_tops() }
    }

    /// Returns whether there is any on-change subscription.
    fn sample_changes(&self) -> bool {
        let now = clock::now();
        let needs = self.publisher.borrow_mut().needs_of(Round::Changes, now);
        self.pushing.has_news.set(false);
        self.pushing
            .watches_own
            .set(needs.iter().flatten().take(self.schema.own_tops).any(|it| *it));
        let Some(needs) = needs else { return false };
        let snapshot = self.snapshot(&|rank| needs[rank], false);
        self.update(|publisher, now| publisher.sample(Round::Changes, &snapshot, now, now));
        self.pushing.is_dirty.set(false);
        true
    }

    async fn sample_periods(&self) {
        let due = clock::now();
        let root = &self.schema.root;
        let Some(needs) = self.publisher.borrow_mut().needs_of(Round::Periods, due) else { return };
        let interfaces = root.find(&Name::new(INTERFACES, "interfaces")).map(|(rank, _)| rank);
        let has_counters = interfaces.is_some_and(|rank| needs[rank]);
        let lacks_counters = has_counters && !self.read_counters().await;
        // Subscriptions may have come and gone meanwhile.
        let Some(needs) = self.publisher.borrow_mut().needs_of(Round::Periods, due) else { return };
        let mut snapshot = self.snapshot(&|rank| needs[rank], true);
        snapshot.partial.extend(interfaces.filter(|_| lacks_counters));
        self.update(|publisher, now| publisher.sample(Round::Periods, &snapshot, due, now));
    }

    pub(super) async fn keep_sampling(&self) {
        tokio::join!(self.sample_when_due(), self.stop_awaiting_owners());
    }

    async fn sample_when_due(&self) {
        let pushing = &self.pushing;
        let mut own_due = None;
        while !self.is_stopping() {
            let now = clock::now();
            let [periods, changes] = self.publisher.borrow_mut().next_rounds(now);
            own_due =
                pushing.is_dirty.get().then(|| own_due.unwrap_or(now.uptime + OWN_STATE_DELAY));
            let changes = changes.into_iter().chain(own_due).min();
            match periods.into_iter().chain(changes).min().map(|due| due.saturating_sub(now.uptime))
            {
                None => pushing.reschedule.notified().await,
                Some(Duration::ZERO) => {
                    if changes.is_some_and(|due| due <= now.uptime) {
                        own_due = None;
                        pushing.is_dirty.set(false);
                        self.sample_changes();
                    }
                    self.sample_periods().await;
                    yield_now().await;
                }
                Some(wait) => _ = tokio::time::timeout(wait, pushing.reschedule.notified()).await,
            }
        }
    }

    /// Appends the updates of the subscriptions that journal them.
    pub(super) async fn keep_journalling(&self) {
        let Some(journal) = self.streams.iter().find(|stream| stream.name() == UPDATES) else {
            return;
        };
        loop {
            self.pushing.unwritten.notified().await;
            let updates = self.publisher.borrow_mut().take_unwritten(clock::now());
            let mut commits = Vec::new();
            self.pushing.reschedule();
            for update in updates {
                let time = update.time.to_string();
                let body = update.xml.as_bytes();
                let event =
                    Event { time: update.time, time_text: time.as_bytes(), body, json: b"" };
                commits.push((update.subscription, journal.append(event, Duration::ZERO).await));
            }
            let mut refused = Vec::new();
            for (id, commit) in commits {
                if commit.outcome().await.is_err() {
                    refused.push(id);
                }
            }
            self.update(|publisher, now| publisher.updates_written(&refused, now));
        }
    }
}
