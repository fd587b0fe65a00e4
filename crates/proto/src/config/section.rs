//! What a section of the configuration must do, and what it may touch when it is applied.

use std::rc::Rc;

use homeward_yang::time::Now;
use homeward_yang::{Definition, Error, Name, Node};

use super::change::Change;
use super::environment::Environment;
use crate::access::Policy;
use crate::model::{SubscriptionId, SubscriptionParams};
use crate::publisher::{Conclusion, Losses, Publisher};
use crate::record::Sequence;

/// The rules of one top-level container: how it is validated, stored and put into effect.
///
/// A section has no state. For each edit the datastore calls the methods below in their order,
/// each for every section before the next. Any step before `apply` may refuse, and the [`Change`]
/// is then dropped, which is all that aborting takes. At start-up the stored configuration goes
/// through `validate`, `validate_references` and `apply`, as a change from an empty one.
///
/// A value that the rest of the agent needs, such as a parsed key, goes into `change.views`.
/// `Datastore::view` returns it once the change has been committed.
pub(super) trait Section {
    /// Whether `top` names this section's container.
    fn owns(&self, top: &Name) -> bool;

    /// Refuses a tree that has grown too large. It runs for edits of the candidate as well.
    fn check_size(&self, _before: &Node, _after: &Node) -> Result<(), Error> {
        Ok(())
    }

    /// Validates what has changed in the container `top`, and says how it is stored by calling
    /// `Change::store_whole` or `Change::store_by_entry`.
    fn validate(
        &self,
        top: &Definition,
        change: &mut Change,
        environment: &Environment,
    ) -> Result<(), Error>;

    /// Validates what depends on the changes that other sections have found.
    fn validate_references(
        &self,
        _change: &mut Change,
        _environment: &Environment,
    ) -> Result<(), Error> {
        Ok(())
    }

    /// Refuses a valid change that conflicts with what the publisher is doing now.
    fn prepare(&self, _change: &Change, _publisher: &Publisher) -> Result<(), Error> {
        Ok(())
    }

    /// Puts a change into effect. It has been stored by now, so this cannot fail.
    fn apply(&self, _change: &mut Change, _environment: &Environment, _live: &mut Live<'_>) {}
}

/// The parts of the running agent that a change is applied to.
pub struct Live<'a> {
    pub publisher: &'a mut Publisher,
    /// The access rules that requests are checked against.
    pub policy: &'a mut Rc<Policy>,
    pub progress: &'a dyn Progress,
    pub now: Now,
}

/// Where the receivers of a change's subscriptions stand: as planned for an edit, or as stored
/// before a restart.
pub trait Progress {
    /// The stream, and the first record in it that the receiver has not confirmed.
    fn cursor(&self, params: &SubscriptionParams, receiver: &str) -> Option<(String, Sequence)>;

    /// The stop-time that the subscription had reached before a restart.
    fn conclusion(&self, _id: SubscriptionId) -> Option<Conclusion> {
        None
    }

    /// The records that the receiver had missed before a restart.
    fn losses(&self, _id: SubscriptionId, _receiver: &str) -> Option<Losses> {
        None
    }
}
