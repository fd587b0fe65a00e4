//! What users may do (RFC 8341), and the key that the device signs with.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use homeward_net::signature::Signer;
use homeward_proto::access::{Policy, Rights, User};
use homeward_yang::Node;

/// Owns the access rules in force, and the signer of notification messages.
///
/// An edit of `/nacm` replaces the rules, here and in the publisher. The daemon replaces the
/// signer whenever it loads the credentials.
pub(crate) struct AccessControl {
    policy: RefCell<Rc<Policy>>,
    signer: RefCell<Option<Arc<Signer>>>,
}

impl AccessControl {
    pub(super) fn new(policy: Rc<Policy>) -> Self {
        Self { policy: policy.into(), signer: RefCell::default() }
    }

    /// The user's rights under the present rules. A request keeps them to its end.
    pub fn rights(&self, user: &User) -> Rights {
        self.policy.borrow().rights(user)
    }

    pub fn signer(&self) -> Option<Arc<Signer>> {
        self.signer.borrow().clone()
    }

    pub fn set_signer(&self, signer: Option<Arc<Signer>>) {
        self.signer.replace(signer);
    }

    /// Lends the rules to an edit, which may replace them.
    pub(super) fn update_policy(&self, update: impl FnOnce(&mut Rc<Policy>)) {
        update(&mut self.policy.borrow_mut());
    }

    /// `/nacm`, with its counters.
    pub(super) fn report(&self) -> Node {
        self.policy.borrow().report()
    }
}
