//! What the publisher hands to a session.

use std::rc::Rc;

use homeward_yang::Node;

use super::StreamId;
use crate::model::{Encoding, SubscriptionId, Terms};
use crate::record::{Block, Record, Sequence};

/// A session's side of [`super::Publisher::transmit`].
pub trait Wire {
    /// A block that covers `from`, if one is in memory. If not, the session fetches it and
    /// transmits again.
    fn block(&mut self, stream: StreamId, from: Sequence) -> Option<Rc<Block>>;
    /// The same, with no fetch. A session fetches one block at a time, for the flow whose turn it is.
    fn block_at_hand(&self, stream: StreamId, from: Sequence) -> Option<Rc<Block>>;
    /// Whether a fetch is under way, and can be expected to work.
    fn is_reading(&self) -> bool;
    fn is_full(&self) -> bool;
    /// Whether the subscription's own part of the session has room.
    fn takes(&self, _: SubscriptionId) -> bool {
        true
    }
    /// Some sessions have one encoding for all.
    fn encoding(&self, terms: &Terms) -> Encoding {
        terms.encoding
    }
    /// Whether it sends a record once for all the subscriptions that want it.
    fn is_bundle(&self) -> bool {
        false
    }
    fn send_record(&mut self, terms: &Rc<Terms>, outgoing: Outgoing<'_>);
    /// An update that is in no journal. `name` is its notification's, and `content` is encoded.
    fn send_update(&mut self, terms: &Rc<Terms>, name: &'static str, time: &str, content: &str);
    fn send_state_change(&mut self, terms: &Rc<Terms>, content: &Node);
}

pub struct Outgoing<'a> {
    pub stream: StreamId,
    pub record: &'a Record<'a>,
    /// In the wire's encoding: an element, or the member of an object.
    pub content: &'a [u8],
}
