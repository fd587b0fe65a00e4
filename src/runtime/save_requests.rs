//! Telling the checkpointer that there is progress to save, and how soon.

use std::cell::RefCell;
use std::collections::BTreeSet;

use homeward_proto::model::SubscriptionId;
use tokio::sync::Notify;

/// The signal from `Delivery` to the task of `Checkpointer`.
#[derive(Default)]
pub(super) struct SaveRequests {
    any: Notify,
    urgent: Notify,
    conclusions: RefCell<BTreeSet<SubscriptionId>>,
}

impl SaveRequests {
    /// A cursor or a head may have moved, and is to be saved within the usual interval.
    pub fn soon(&self) {
        self.any.notify_one();
    }

    /// Something has happened that a crash should not undo.
    pub fn at_once(&self) {
        self.any.notify_one();
        self.urgent.notify_one();
    }

    /// The subscription has reached its stop-time.
    pub fn concluded(&self, id: SubscriptionId) {
        self.conclusions.borrow_mut().insert(id);
        self.at_once();
    }

    pub async fn requested(&self) {
        self.any.notified().await;
    }

    pub async fn requested_urgently(&self) {
        self.urgent.notified().await;
    }

    pub fn take_conclusions(&self) -> BTreeSet<SubscriptionId> {
        self.conclusions.take()
    }

    /// Keeps conclusions that could not be saved for the next attempt.
    pub fn return_conclusions(&self, ids: BTreeSet<SubscriptionId>) {
        self.conclusions.borrow_mut().extend(ids);
    }
}
