//! Subscriptions to datastores: taking the snapshots that the publisher asks for, when it asks.
//!
//! A change to running or to the device's state is shown to it at once, so that none is missed. The
//! agent's own state changes with nearly everything that it does, and is looked at shortly after.

use std::time::Duration;

use homeward_proto::publisher::{Round, Snapshot};
use homeward_proto::record::Event;
use homeward_system::clock;
use homeward_yang::Name;
use homeward_yang::schema::module::{HAS_PUSH, INTERFACES};
use tokio::task::yield_now;

use super::Operational;

/// How long after any activity the agent's own state is looked at.
const OWN_STATE_DELAY: Duration = Duration::from_millis(50);

impl Operational {
    /// Shows the on-change subscriptions what `change` does to the datastores.
    pub(in crate::runtime) fn changing<T>(&self, change: impl FnOnce() -> T) -> T {
        if HAS_PUSH && self.schedule.needs_baseline() {
            self.sample_changes();
        }
        let result = change();
        if HAS_PUSH && self.sample_changes() {
            self.schedule.wake();
        }
        result
    }

    /// Running, and the top-level nodes of the operational datastore whose rank `is_needed`.
    pub(in crate::runtime) fn snapshot(
        &self,
        is_needed: &dyn Fn(usize) -> bool,
        with_counters: bool,
    ) -> Snapshot {
        let running = self.datastores.read().running().children.clone();
        let operational = self.operational(is_needed, with_counters);
        Snapshot { running, operational, partial: self.owner_file.awaited_tops() }
    }

    /// Samples for the on-change subscriptions. Returns whether there is any such subscription.
    fn sample_changes(&self) -> bool {
        let now = clock::now();
        let needs =
            self.delivery.update_unreported(|publisher| publisher.needs_of(Round::Changes, now));
        self.schedule.begin_sample(needs.iter().flatten().take(self.schema.own_tops).any(|it| *it));
        let Some(needs) = needs else { return false };
        let snapshot = self.snapshot(&|rank| needs[rank], false);
        self.delivery
            .update(|publisher, now| publisher.sample(Round::Changes, &snapshot, now, now));
        self.schedule.mark_clean();
        true
    }

    async fn sample_periods(&self) {
        let due = clock::now();
        let root = &self.schema.root;
        let Some(needs) =
            self.delivery.update_unreported(|publisher| publisher.needs_of(Round::Periods, due))
        else {
            return;
        };
        let interfaces = root.find(&Name::new(INTERFACES, "interfaces")).map(|(rank, _)| rank);
        let has_counters = interfaces.is_some_and(|rank| needs[rank]);
        let lacks_counters = has_counters && !self.read_counters().await;
        // Subscriptions may have come and gone meanwhile.
        let Some(needs) =
            self.delivery.update_unreported(|publisher| publisher.needs_of(Round::Periods, due))
        else {
            return;
        };
        let mut snapshot = self.snapshot(&|rank| needs[rank], true);
        snapshot.partial.extend(interfaces.filter(|_| lacks_counters));
        self.delivery
            .update(|publisher, now| publisher.sample(Round::Periods, &snapshot, due, now));
    }

    pub(in crate::runtime) async fn run_sampling(&self) {
        tokio::join!(self.sample_when_due(), self.stop_awaiting_owners());
    }

    async fn sample_when_due(&self) {
        let mut own_due = None;
        while !self.tasks.is_stopping() {
            let now = clock::now();
            let [periods, changes] =
                self.delivery.update_unreported(|publisher| publisher.next_rounds(now));
            own_due =
                self.schedule.is_dirty().then(|| own_due.unwrap_or(now.uptime + OWN_STATE_DELAY));
            let changes = changes.into_iter().chain(own_due).min();
            match periods.into_iter().chain(changes).min().map(|due| due.saturating_sub(now.uptime))
            {
                None => self.schedule.woken().await,
                Some(Duration::ZERO) => {
                    if changes.is_some_and(|due| due <= now.uptime) {
                        own_due = None;
                        self.schedule.mark_clean();
                        self.sample_changes();
                    }
                    self.sample_periods().await;
                    yield_now().await;
                }
                Some(wait) => _ = tokio::time::timeout(wait, self.schedule.woken()).await,
            }
        }
    }

    /// Appends the updates of the subscriptions that journal them.
    pub(in crate::runtime) async fn run_journalling(&self) {
        let Some(journal) = self.streams.updates() else {
            return;
        };
        loop {
            self.schedule.journalling_requested().await;
            let updates =
                self.delivery.update_unreported(|publisher| publisher.take_unwritten(clock::now()));
            let mut commits = Vec::new();
            self.schedule.reschedule();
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
            self.delivery.update(|publisher, now| publisher.updates_written(&refused, now));
        }
    }
}
