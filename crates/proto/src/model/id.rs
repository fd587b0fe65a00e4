//! The number of a subscription, and the paths that it makes.

use std::fmt;

use homeward_yang::schema::module::SN;
use homeward_yang::{Name, Node, Path};

use super::leaf::parsed;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SubscriptionId(pub u32);

impl SubscriptionId {
    /// The key of a validated `<subscription>`.
    pub fn of(entry: &Node) -> Self {
        Self(parsed(Some(entry), SN, "id").unwrap_or_default())
    }

    pub fn path(self) -> Path {
        Path::default()
            .child(&Name::new(SN, "subscriptions"))
            .child(&Name::new(SN, "subscription"))
            .with_key(&Name::new(SN, "id"), &self.to_string())
    }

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
