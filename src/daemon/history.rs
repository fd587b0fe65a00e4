//! What one call to a receiver leaves for the next.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use homeward_proto::model::Destination;
use homeward_proto::publisher::ConnectionId;

use crate::runtime::{CallHome, Delivery};
use crate::sockets::failover::Failover;

/// What earlier calls to one destination have learned, and the counters that outlast them.
#[derive(Default)]
pub(super) struct History {
    pub failover: Failover,
    #[cfg(feature = "https")]
    pub unsupported: crate::delivery::https::UnsupportedEncodings,
    #[cfg(feature = "udp")]
    pub numbering: crate::delivery::udp::Numbering,
}

/// Each destination's history, with the connection that dialled it last.
#[derive(Default)]
pub(super) struct Histories {
    all: RefCell<BTreeMap<Destination, (ConnectionId, Rc<History>)>>,
    /// How many entries were left after the last pruning.
    kept: Cell<usize>,
}

impl Histories {
    pub fn of(&self, call: &CallHome, delivery: &Delivery) -> Rc<History> {
        let all = &mut *self.all.borrow_mut();
        // Destinations that are no longer configured would otherwise stay here for ever.
        if all.len() > self.kept.get() + delivery.limits().subscriptions {
            all.retain(|_, (connection_id, _)| delivery.has_connection(*connection_id));
            self.kept.set(all.len());
        }
        // A device that comes back under a new index still leads to the same receiver.
        let destination = Destination { device_index: None, ..call.destination.clone() };
        let (connection_id, history) =
            all.entry(destination).or_insert_with(|| (call.connection_id, Rc::default()));
        *connection_id = call.connection_id;
        history.clone()
    }
}
