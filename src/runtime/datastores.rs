//! The configuration datastores in memory, shared by the parts that read them.

use std::cell::{Cell, Ref, RefCell};
use std::rc::Rc;

use homeward_proto::config::{Change, Datastore};
use homeward_yang::Node;
use homeward_yang::time::Timestamp;

/// Owns running and the candidate. Any part may read them, but only `Configuration` commits.
///
/// It stands apart from `Configuration` because an edit drives parts that read the datastores.
pub(crate) struct Datastores {
    datastore: RefCell<Datastore>,
    /// When running was last changed, or when the agent started if that is later.
    edited: Cell<Timestamp>,
}

impl Datastores {
    pub(super) fn new(datastore: Datastore, started: Timestamp) -> Self {
        Self { datastore: datastore.into(), edited: started.into() }
    }

    /// The result must not be held across an `await`.
    pub fn read(&self) -> Ref<'_, Datastore> {
        self.datastore.borrow()
    }

    #[cfg(feature = "restconf")]
    pub fn last_edited(&self) -> Timestamp {
        self.edited.get()
    }

    /// `None` discards the candidate's changes.
    pub(super) fn set_candidate(&self, tree: Option<Rc<Node>>) {
        self.datastore.borrow_mut().set_candidate(tree);
    }

    pub(super) fn commit(&self, change: &Change, candidate_is_locked: bool) {
        self.datastore.borrow_mut().commit(change, candidate_is_locked);
    }

    pub(super) fn set_last_edited(&self, time: Timestamp) {
        self.edited.set(time);
    }
}
