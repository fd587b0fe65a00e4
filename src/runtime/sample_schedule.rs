//! Telling the sampling task that it has work, and state that does so whenever it is changed.

use std::cell::{Cell, Ref, RefCell, RefMut};
use std::rc::Rc;

use tokio::sync::Notify;

/// The signal from the other parts to the tasks of `Operational`.
#[derive(Default)]
pub(super) struct SampleSchedule {
    /// An update generator may need a snapshot before anything changes.
    needs_baseline: Cell<bool>,
    /// Some on-change subscription selects the agent's own state.
    watches_own_state: Cell<bool>,
    /// That state may have changed since it was last sampled.
    is_dirty: Cell<bool>,
    woken: Notify,
    unwritten_updates: Notify,
}

impl SampleSchedule {
    /// The publisher's update generators have changed, and may want a sample at another time.
    pub fn reschedule(&self) {
        self.needs_baseline.set(true);
        self.wake();
    }

    pub fn wake(&self) {
        self.woken.notify_one();
    }

    pub async fn woken(&self) {
        self.woken.notified().await;
    }

    pub fn needs_baseline(&self) -> bool {
        self.needs_baseline.get()
    }

    /// The on-change subscriptions are being sampled, and this is what they select.
    pub fn begin_sample(&self, watches_own_state: bool) {
        self.needs_baseline.set(false);
        self.watches_own_state.set(watches_own_state);
    }

    pub fn is_dirty(&self) -> bool {
        self.is_dirty.get()
    }

    pub fn mark_clean(&self) {
        self.is_dirty.set(false);
    }

    /// The publisher has updates for their journal.
    pub fn request_journalling(&self) {
        self.unwritten_updates.notify_one();
    }

    pub async fn journalling_requested(&self) {
        self.unwritten_updates.notified().await;
    }

    fn mark_dirty(&self) {
        if self.watches_own_state.get() && !self.is_dirty.replace(true) {
            self.wake();
        }
    }
}

/// A `RefCell` for state that the operational datastore reports.
///
/// Borrowing it mutably schedules a sample, so no change can be kept from an on-change
/// subscription by oversight.
pub(super) struct Watched<T> {
    value: RefCell<T>,
    schedule: Rc<SampleSchedule>,
}

impl<T> Watched<T> {
    pub fn new(value: T, schedule: Rc<SampleSchedule>) -> Self {
        Self { value: value.into(), schedule }
    }

    pub fn borrow(&self) -> Ref<'_, T> {
        self.value.borrow()
    }

    pub fn borrow_mut(&self) -> RefMut<'_, T> {
        self.schedule.mark_dirty();
        self.value.borrow_mut()
    }

    /// For a change that no report shows. The sampling task uses it so as not to wake itself.
    pub fn borrow_mut_unreported(&self) -> RefMut<'_, T> {
        self.value.borrow_mut()
    }
}
