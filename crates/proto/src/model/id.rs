//! The number of a subscription, and the paths that it makes.

use std::fmt;

use homeward_yang::schema::module::SN;
use homeward_yang::{Name, Node, Path};

use super::leaf::parsed;

/// RFC 8639's `subscription-id`. Configured and dynamic subscriptions share one range of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SubscriptionId(pub u32);

impl SubscriptionId {
    /// The key of a validated `<subscription>`.
    pub fn of(entry: &Node) -> Self {
        Self(parsed(Some(entry), SN, "id").unwrap_or_default())
    }

    /// The path of the subscription's entry, for an error about it.
    pub fn path(self) -> Path {
        Path::default()
            .child(&Name::new(SN, "subscriptions"))
            .child(&Name::new(SN, "subscription"))
            .with_key(&Name::new(SN, "id"), &self.to_string())
    }

    /// The path of one of its receivers.
    pub fn receiver_path(self, name: &str) -> Path {
        (self.path().child(&Name::new(SN, "receivers")))
            .child(&Name::new(SN, "receiver"))
            .with_key(&Name::new(SN, "name"), name)
    }
}

impl fmt::Display for SubscriptionId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}
