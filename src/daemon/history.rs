//! What one call to a receiver leaves for the next.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use homeward_proto::model::Destination;
use homeward_proto::publisher::LinkId;

use crate::runtime::{Call, Engine};
use crate::sockets::failover::Failover;

#[derive(Default)]
pub(super) struct History {
    pub failover: Failover,
    #[cfg(feature = "https")]
    pub unsupported: crate::delivery::https::UnsupportedEncodings,
    #[cfg(feature = "udp")]
    pub numbering: crate::delivery::udp::Numbering,
}

/// Each destination's history, with the link that dialled it last.
#[derive(Default)]
pub(super) struct Histories {
    all: RefCell<BTreeMap<Destination, (LinkId, Rc<History>)>>,
    /// How many the last pruning left.
    kept: Cell<usize>,
}

impl Histories {
    pub fn of(&self, call: &Call, engine: &Engine) -> Rc<History> {
        let all = &mut *self.all.borrow_mut();
        // Destinations that are no longer configured would otherwise stay here for ever.
        if all.len() > self.kept.get() + engine.limits.subscriptions {
            all.retain(|_, (link, _)| engine.has_link(*link));
            self.kept.set(all.len());
        }
        // A device that comes back under a new index still leads to the same receiver.
        let destination = Destination { device_index: None, ..call.destination.clone() };
        let (link, history) = all.entry(destination).or_insert_with(|| (call.link, Rc::default()));
        *link = call.link;
        history.clone()
    }
}
