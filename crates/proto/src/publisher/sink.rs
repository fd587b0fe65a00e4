//! The two things that a connection gives the publisher to transmit with: a source of records, and
//! a sink for notifications.

use std::rc::Rc;

use homeward_yang::Node;

use super::ids::StreamId;
use crate::model::{Encoding, SubscriptionId, SubscriptionParams};
use crate::record::{Block, Record, Sequence};

/// Where one connection gets the journals' records from. It never waits for a disk.
pub trait BlockSource {
    /// A block that covers `from`, if one is in memory. If not, the session fetches it and
    /// transmits again.
    fn block(&mut self, stream: StreamId, from: Sequence) -> Option<Rc<Block>>;
    /// The same, with no fetch. A session fetches one block at a time, for the flow being served.
    fn block_at_hand(&self, stream: StreamId, from: Sequence) -> Option<Rc<Block>>;
    /// Whether a fetch is under way, and can be expected to work.
    fn is_reading(&self) -> bool;
}

/// Takes the notifications for one connection, and makes its transport's messages of them.
pub trait NotificationSink {
    /// Whether it has enough for now. A full sink still takes whatever it is given.
    fn is_full(&self) -> bool;
    /// Whether the subscription's own part of the session has room.
    fn takes(&self, _: SubscriptionId) -> bool {
        true
    }
    /// The encoding to send in. Some sessions have one for all their subscriptions.
    fn encoding(&self, params: &SubscriptionParams) -> Encoding {
        params.encoding
    }
    /// Whether it sends a record once for all the subscriptions that want it.
    fn is_bundle(&self) -> bool {
        false
    }
    fn send_record(&mut self, params: &Rc<SubscriptionParams>, outgoing: Outgoing<'_>);
    /// An update that is in no journal. `name` is its notification's, and `content` is encoded.
    fn send_update(
        &mut self,
        params: &Rc<SubscriptionParams>,
        name: &'static str,
        time: &str,
        content: &str,
    );
    fn send_state_change(&mut self, params: &Rc<SubscriptionParams>, content: &Node);
}

/// A record on its way to a sink.
pub struct Outgoing<'a> {
    pub stream: StreamId,
    pub record: &'a Record<'a>,
    /// In the sink's encoding: an element, or the member of an object.
    pub content: &'a [u8],
}
