//! A message that has been parsed, and whose signatures are yet to be checked.

use std::ops::Range;

use crate::record::Notification;

/// A message of any form and encoding. Only a bundle has signatures, or several notifications.
#[derive(Debug, Default)]
pub(super) struct Message {
    pub notifications: Vec<ParsedNotification>,
    /// From the `message-footer`.
    pub signature: Option<Signature>,
}

#[derive(Debug, Default)]
pub(super) struct ParsedNotification {
    pub notification: Notification,
    /// From the `notification-footer`.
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
    /// A message that is no bundle.
    pub fn single(notification: Notification) -> Self {
        let only = ParsedNotification { notification, signature: None };
        Self { notifications: vec![only], signature: None }
    }
}
