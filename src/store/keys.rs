//! The store's keys (docs/storage.md), and the transaction that changes their values.

use homeward_yang::time::Timestamp;

use super::entry::Changes;

pub(super) const CONFIG: &str = "config/";
pub(super) const CONCLUDED: &str = "concluded/";
pub(super) const CURSOR: &str = "cursor/";
pub(super) const HEAD: &str = "head/";
pub(super) const LOSSES: &str = "losses/";

pub(super) fn is_config_key(key: &str) -> bool {
    key.starts_with(CONFIG) || key.starts_with(CONCLUDED)
}

/// Changes that are stored together or not at all.
#[derive(Default)]
pub(crate) struct Transaction {
    pub(super) config: Changes,
    pub(super) progress: Changes,
}

/// A receiver's counts of the records that it was not sent, and the stream that they end in.
pub(crate) type Losses<'a> = ([u64; 4], &'a str);

impl Transaction {
    pub fn config(&mut self, key: &str, xml: Option<String>) {
        self.config.insert(format!("{CONFIG}{key}"), xml.map(String::into_bytes));
    }

    /// Notes the `stop-time` that a subscription has reached and its stream's head then, or that
    /// it has reached none.
    pub fn concluded(&mut self, subscription: u32, mark: Option<(Timestamp, u64)>) {
        let value = mark.map(|(time, head)| [time.0.to_be_bytes(), head.to_be_bytes()].concat());
        self.config.insert(format!("{CONCLUDED}{subscription}"), value);
    }

    /// Notes the first record of a stream that a receiver has not confirmed.
    pub fn cursor(&mut self, subscription: u32, receiver: &str, position: Option<(&str, u64)>) {
        let value =
            position.map(|(stream, next)| [&next.to_be_bytes(), stream.as_bytes()].concat());
        self.progress.insert(format!("{CURSOR}{subscription}/{receiver}"), value);
    }

    pub fn losses(&mut self, subscription: u32, receiver: &str, losses: Option<Losses<'_>>) {
        let value = losses.map(|(counts, stream)| {
            [counts.map(u64::to_be_bytes).as_flattened(), stream.as_bytes()].concat()
        });
        self.progress.insert(format!("{LOSSES}{subscription}/{receiver}"), value);
    }

    pub fn head(&mut self, stream: &str, head: u64) {
        self.progress.insert(format!("{HEAD}{stream}"), Some(head.to_be_bytes().to_vec()));
    }

    pub fn is_empty(&self) -> bool {
        self.config.is_empty() && self.progress.is_empty()
    }
}
