//! The event streams (RFC 8639 2.1), and how far each one's journal reaches.

use super::ids::StreamId;
use crate::model::{SubscriptionParams, UPDATES};
use crate::record::Extent;

/// What the publisher knows of one stream.
pub struct StreamInfo {
    pub name: String,
    pub extent: Extent,
    /// Whether subscribers may ask for a replay (RFC 8639 2.4.2.1).
    pub replays: bool,
}

/// The streams. The list is fixed at the start, and only the extents change.
pub(crate) struct Streams(Vec<StreamInfo>);

impl Streams {
    pub fn new(streams: Vec<StreamInfo>) -> Self {
        Self(streams)
    }

    pub fn get(&self, stream: StreamId) -> &StreamInfo {
        &self.0[stream.0]
    }

    pub fn named(&self, name: &str) -> Option<StreamId> {
        self.0.iter().position(|stream| stream.name == name).map(StreamId)
    }

    /// The stream that a subscription with these parameters reads. Only a subscription to a
    /// datastore may read the journal of updates.
    pub fn read_by(&self, params: &SubscriptionParams) -> Option<StreamId> {
        self.named(&params.stream).filter(|_| params.push().is_some() || params.stream != UPDATES)
    }

    /// The extent of a receiver's journal. A receiver with none is always at the end of an empty
    /// one.
    pub fn extent(&self, stream: Option<StreamId>) -> &Extent {
        stream.map_or(&Extent::NONE, |stream| &self.get(stream).extent)
    }

    /// Returns whether the journal has dropped records since its last extent.
    pub fn set_extent(&mut self, stream: StreamId, extent: Extent) -> bool {
        let before = std::mem::replace(&mut self.0[stream.0].extent, extent);
        extent.oldest > before.oldest
    }
}
