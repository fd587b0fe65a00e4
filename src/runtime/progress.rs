//! Saving cursors, losses, heads and conclusions: in batches, and only when something has changed.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::Context;
use homeward_proto::model::{Subscription, SubscriptionId};
use homeward_proto::publisher::{Conclusion, Cursor, Losses, Publisher};
use homeward_proto::record::Sequence;
use homeward_system::logging::LogThrottle;
use homeward_system::sys;
use homeward_yang::time::Now;
use tokio::sync::{Notify, OwnedMutexGuard};
use tokio::task::spawn_blocking;

use super::Engine;
use crate::store::{Soundness, Store, Transaction};

/// With nothing new for this long after a save, the agent is idle.
const QUIET: Duration = Duration::from_millis(500);

#[derive(Default)]
pub(super) struct Unsaved {
    something: Notify,
    urgent: Notify,
    conclusions: RefCell<BTreeSet<SubscriptionId>>,
    /// The last save failed, so which cursors the store has is not known.
    all_cursors: Cell<bool>,
}

impl Unsaved {
    /// The store may lack any cursor.
    pub fn everything(&self) {
        self.all_cursors.set(true);
        self.at_once();
    }

    /// A cursor or a head may have moved.
    pub fn soon(&self) {
        self.something.notify_one();
    }

    pub fn concluded(&self, id: SubscriptionId) {
        self.conclusions.borrow_mut().insert(id);
        self.at_once();
    }

    /// Something has happened that a crash should not undo.
    pub fn at_once(&self) {
        self.something.notify_one();
        self.urgent.notify_one();
    }
}

impl Engine {
    pub(super) async fn keep_progress(&self, interval: Duration) {
        let mut failures = LogThrottle::default();
        loop {
            if tokio::time::timeout(QUIET, self.unsaved.something.notified()).await.is_err() {
                sys::release_free_memory();
                self.unsaved.something.notified().await;
            }
            let _ = tokio::time::timeout(interval, self.unsaved.urgent.notified()).await;
            self.publisher.borrow_mut().drop_caches();
            match self.save_progress().await {
                Ok(()) if failures.clear() > 0 => log::info!("cursors are being saved again"),
                Ok(()) => {}
                Err(error) => {
                    failures.warn("a restart now would send records again", &format!("{error:#}"));
                    self.unsaved.soon();
                }
            }
        }
    }

    /// Saves all that has changed, and leaves the journals and the store as a clean stop does.
    pub(super) async fn save_for_the_last_time(&self) -> anyhow::Result<()> {
        let saved = self.save_progress().await;
        for stream in &self.streams {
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
        let all = self.unsaved.all_cursors.replace(true);
        let cursors = self.publisher.borrow_mut().take_cursors(all);
        for cursor in cursors.iter() {
            note_cursor(&mut transaction, cursor);
        }
        for (id, receiver, losses) in self.publisher.borrow_mut().take_losses(all) {
            let Losses { skipped, skipped_until, left_behind, withheld, stream } = &losses;
            let counts = [*skipped, skipped_until.0, *left_behind, *withheld];
            transaction.losses(id.0, &receiver, Some((counts, stream)));
        }
        let concluded = self.unsaved.conclusions.take();
        for &id in &concluded {
            note_conclusion(&mut transaction, id, self.publisher.borrow().conclusion(id));
        }
        let heads: Vec<_> = self.streams.iter().map(|stream| (stream, stream.head())).collect();
        for (stream, head) in heads.iter().filter(|(stream, head)| stream.saved_head.get() != *head)
        {
            transaction.head(stream.name(), head.0);
        }
        let saved = commit(store, transaction).await;
        if saved.is_ok() {
            self.unsaved.all_cursors.set(false);
            for (stream, head) in heads.iter() {
                stream.saved_head.set(*head);
            }
        } else {
            self.unsaved.conclusions.borrow_mut().extend(concluded);
        }
        saved.map(drop).context("cannot save the cursors")
    }
}

/// Gives the publisher a stored subscription, with all the progress that it had made.
pub(super) fn restore_subscription(
    publisher: &mut Publisher,
    store: &Store,
    subscription: Subscription,
    now: Now,
) {
    let params = subscription.params.clone();
    let cursor = |receiver: &str| {
        // A receiver whose cursor is lost may lack any record, so all that are gone are announced.
        let is_damaged = store.progress_soundness() == Soundness::Damaged;
        let first = is_damaged.then_some((params.stream.as_str(), 0));
        let (stream, next) = store.cursor(params.id.0, receiver).or(first)?;
        Some((stream.to_owned(), Sequence(next)))
    };
    let conclusion = store.concluded(params.id.0);
    let conclusion =
        conclusion.map(|(stop_time, end)| Conclusion { stop_time, end: Sequence(end) });
    publisher.configure(subscription, &cursor, conclusion, now);
    publisher.restore_losses(params.id, &|receiver| {
        let ([skipped, until, left_behind, withheld], stream) =
            store.losses(params.id.0, receiver)?;
        let skipped_until = Sequence(until);
        Some(Losses { skipped, skipped_until, left_behind, withheld, stream: stream.into() })
    });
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

pub(super) fn note_cursor(transaction: &mut Transaction, cursor: &Cursor) {
    let position = cursor.position.as_ref().map(|(stream, next)| (stream.as_str(), next.0));
    transaction.cursor(cursor.subscription.0, &cursor.receiver, position);
}

pub(super) fn note_conclusion(
    transaction: &mut Transaction,
    id: SubscriptionId,
    conclusion: Option<Conclusion>,
) {
    transaction.concluded(id.0, conclusion.map(|reached| (reached.stop_time, reached.end.0)));
}
