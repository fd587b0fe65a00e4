//! Saving cursors, losses, heads and conclusions: in batches, and only when something has changed.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use homeward_proto::config::{Change, Progress};
use homeward_proto::model::{SubscriptionId, SubscriptionParams};
use homeward_proto::publisher::{Conclusion, Cursor, Losses, Publisher};
use homeward_proto::record::Sequence;
use homeward_system::logging::LogThrottle;
use homeward_system::sys;
use tokio::sync::{Mutex, OwnedMutexGuard};
use tokio::task::spawn_blocking;

use super::delivery::Delivery;
use super::save_requests::SaveRequests;
use super::streams::{Stream, Streams};
use crate::store::{Soundness, Store, Transaction};

/// With nothing new for this long after a save, the agent is idle.
const QUIET: Duration = Duration::from_millis(500);

/// Saves the publisher's progress, and owns the knowledge of what the store has already.
///
/// Its task, `run`, is woken through `SaveRequests`. It shares the store with `Configuration`, and
/// the store's lock puts saves and edits in one order.
pub(super) struct Checkpointer {
    /// The head that the store has for each stream.
    saved_heads: RefCell<Vec<Sequence>>,
    /// The store may lack any cursor, because it was damaged or the last save failed.
    needs_all_cursors: Cell<bool>,
    store: Arc<Mutex<Store>>,
    requests: Rc<SaveRequests>,
    streams: Rc<Streams>,
    delivery: Rc<Delivery>,
}

impl Checkpointer {
    pub fn new(
        store: Store,
        requests: Rc<SaveRequests>,
        streams: Rc<Streams>,
        delivery: Rc<Delivery>,
    ) -> Self {
        let has_lost_cursors = store.progress_soundness() != Soundness::Whole;
        if has_lost_cursors {
            requests.at_once()
        } else {
            requests.soon()
        }
        let heads = streams.all().iter().map(|stream| Sequence(store.head(stream.name())));
        Self {
            saved_heads: RefCell::new(heads.collect()),
            needs_all_cursors: has_lost_cursors.into(),
            store: Arc::new(store.into()),
            requests,
            streams,
            delivery,
        }
    }

    pub fn store(&self) -> Arc<Mutex<Store>> {
        self.store.clone()
    }

    /// The task that saves, at most once in `interval` unless a request is urgent.
    pub async fn run(&self, interval: Duration) {
        let mut failures = LogThrottle::default();
        loop {
            if tokio::time::timeout(QUIET, self.requests.requested()).await.is_err() {
                sys::release_free_memory();
                self.requests.requested().await;
            }
            let _ = tokio::time::timeout(interval, self.requests.requested_urgently()).await;
            self.delivery.update_unreported(Publisher::drop_caches);
            match self.save_progress().await {
                Ok(()) if failures.clear() > 0 => log::info!("cursors are being saved again"),
                Ok(()) => {}
                Err(error) => {
                    failures.warn("a restart now would send records again", &format!("{error:#}"));
                    self.requests.soon();
                }
            }
        }
    }

    /// Saves all that has changed, and leaves the journals and the store as a clean stop does.
    pub async fn finish(&self) -> anyhow::Result<()> {
        let saved = self.save_progress().await;
        for stream in self.streams.all() {
            stream.settle().await;
        }
        let mut store = self.store.clone().lock_owned().await;
        spawn_blocking(move || store.settle()).await?;
        saved
    }

    async fn save_progress(&self) -> anyhow::Result<()> {
        let store = self.store.clone().lock_owned().await;
        let mut transaction = Transaction::default();
        // Set until the save is known to have worked.
        let all = self.needs_all_cursors.replace(true);
        let cursors = self.delivery.update_unreported(|publisher| publisher.take_cursors(all));
        for cursor in cursors.iter() {
            note_cursor(&mut transaction, cursor);
        }
        let losses = self.delivery.update_unreported(|publisher| publisher.take_losses(all));
        for (id, receiver, losses) in losses {
            let Losses { skipped, skipped_until, left_behind, withheld, stream } = &losses;
            let counts = [*skipped, skipped_until.0, *left_behind, *withheld];
            transaction.losses(id.0, &receiver, Some((counts, stream)));
        }
        let concluded = self.requests.take_conclusions();
        for &id in &concluded {
            let conclusion = self.delivery.inspect(|publisher| publisher.conclusion(id));
            note_conclusion(&mut transaction, id, conclusion);
        }
        let heads: Vec<_> = self.streams.all().iter().map(Stream::head).collect();
        for (index, stream) in self.streams.all().iter().enumerate() {
            if heads[index] != self.saved_heads.borrow()[index] {
                transaction.head(stream.name(), heads[index].0);
            }
        }
        let saved = commit(store, transaction).await;
        if saved.is_ok() {
            self.needs_all_cursors.set(false);
            self.saved_heads.replace(heads);
        } else {
            self.requests.return_conclusions(concluded);
        }
        saved.map(drop).context("cannot save the cursors")
    }
}

/// The progress that the store had at start-up.
pub(super) struct StoredProgress<'a>(pub &'a Store);

impl Progress for StoredProgress<'_> {
    fn cursor(&self, params: &SubscriptionParams, receiver: &str) -> Option<(String, Sequence)> {
        // A receiver whose cursor is lost may lack any record, so all that are gone are announced.
        let is_damaged = self.0.progress_soundness() == Soundness::Damaged;
        let first = is_damaged.then_some((params.stream.as_str(), 0));
        let (stream, next) = self.0.cursor(params.id.0, receiver).or(first)?;
        Some((stream.to_owned(), Sequence(next)))
    }

    fn conclusion(&self, id: SubscriptionId) -> Option<Conclusion> {
        let (stop_time, end) = self.0.concluded(id.0)?;
        Some(Conclusion { stop_time, end: Sequence(end) })
    }

    fn losses(&self, id: SubscriptionId, receiver: &str) -> Option<Losses> {
        let ([skipped, until, left_behind, withheld], stream) = self.0.losses(id.0, receiver)?;
        let skipped_until = Sequence(until);
        Some(Losses { skipped, skipped_until, left_behind, withheld, stream: stream.into() })
    }
}

/// The cursors that an edit gives the receivers of the subscriptions that it configures.
pub(super) struct PlannedProgress(BTreeMap<SubscriptionId, Vec<Cursor>>);

impl PlannedProgress {
    /// Adds to `transaction` what `change` does to cursors, losses and conclusions, so that they
    /// are stored together with the configuration.
    pub fn plan(change: &Change, publisher: &Publisher, transaction: &mut Transaction) -> Self {
        for &id in &change.deleted {
            note_conclusion(transaction, id, None);
            for receiver in publisher.receivers_removed_by(id, None) {
                transaction.losses(id.0, receiver, None);
            }
            for cursor in publisher.plan_cursors(id, None).iter() {
                note_cursor(transaction, cursor);
            }
        }
        let mut planned = BTreeMap::new();
        for subscription in &change.configured {
            let params = &subscription.params;
            let standing = publisher
                .conclusion(params.id)
                .filter(|conclusion| Some(conclusion.stop_time) == params.stop_time);
            note_conclusion(transaction, params.id, standing);
            for receiver in publisher.receivers_removed_by(params.id, Some(subscription)) {
                transaction.losses(params.id.0, receiver, None);
            }
            let cursors = publisher.plan_cursors(params.id, Some(subscription));
            for cursor in cursors.iter() {
                note_cursor(transaction, cursor);
            }
            planned.insert(params.id, cursors);
        }
        Self(planned)
    }
}

impl Progress for PlannedProgress {
    fn cursor(&self, params: &SubscriptionParams, receiver: &str) -> Option<(String, Sequence)> {
        self.0.get(&params.id)?.iter().find(|cursor| cursor.receiver == receiver)?.position.clone()
    }
}

/// Commits off the event loop, and hands the store back still locked.
pub(super) async fn commit(
    mut store: OwnedMutexGuard<Store>,
    transaction: Transaction,
) -> anyhow::Result<OwnedMutexGuard<Store>> {
    if transaction.is_empty() {
        return Ok(store);
    }
    spawn_blocking(move || store.commit(transaction).map(|()| store)).await?
}

fn note_cursor(transaction: &mut Transaction, cursor: &Cursor) {
    let position = cursor.position.as_ref().map(|(stream, next)| (stream.as_str(), next.0));
    transaction.cursor(cursor.subscription.0, &cursor.receiver, position);
}

fn note_conclusion(
    transaction: &mut Transaction,
    id: SubscriptionId,
    conclusion: Option<Conclusion>,
) {
    transaction.concluded(id.0, conclusion.map(|it| (it.stop_time, it.end.0)));
}
