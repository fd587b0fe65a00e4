//! A message as the collector has read it, whatever its form and encoding.

use std::ops::Range;

use homeward_proto::model::Encoding;

#[derive(Debug, Default)]
pub(super) struct Message {
    /// From an envelope.
    pub host: Option<String>,
    pub notifications: Vec<Notification>,
    pub signature: Option<Signature>,
}

#[derive(Debug, Default)]
pub(super) struct Notification {
    pub time: String,
    pub module: Option<String>,
    pub name: Option<String>,
    pub subscriptions: Vec<u32>,
    /// `observation-domain-id` and `notification-id`, if it has both.
    pub id: Option<(String, u32)>,
    pub encoding: Encoding,
    /// An element that is complete in itself, or an object.
    pub content: String,
    /// How many records it announces the loss of.
    pub skipped: Option<u64>,
    /// `at-most` or `at-least`, if that count is not exact.
    pub skipped_bound: Option<String>,
    pub signature: Option<Signature>,
}

#[derive(Debug)]
pub(super) struct Signature {
    pub algorithm: String,
    pub value: String,
    /// The bytes of the message that it covers.
    pub covers: Range<usize>,
}

impl Message {
    pub fn alone(notification: Notification, host: Option<String>) -> Self {
        Self { host, notifications: vec![notification], signature: None }
    }
}
