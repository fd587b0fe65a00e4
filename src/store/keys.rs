//! What the store holds, key by key (docs/storage.md): the changes to it, and how it is read back.

use homeward_yang::time::Timestamp;

use super::Store;
use super::entry::{Changes, split_number};

const CONFIG: &str = "config/";
const CONCLUDED: &str = "concluded/";
const CURSOR: &str = "cursor/";
const HEAD: &str = "head/";
const LOSSES: &str = "losses/";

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

impl Store {
    /// The stored entries of the configuration, as XML.
    pub fn config(&self) -> impl Iterator<Item = &[u8]> {
        let pairs = self.copy.config().pairs.iter();
        pairs.filter(|(key, _)| key.starts_with(CONFIG)).map(|(_, xml)| xml.as_slice())
    }

    pub fn concluded(&self, subscription: u32) -> Option<(Timestamp, u64)> {
        let value = self.copy.config().pairs.get(&format!("{CONCLUDED}{subscription}"))?;
        let (time, rest) = split_number(value)?;
        Some((Timestamp(time.cast_signed()), split_number(rest)?.0))
    }

    pub fn cursor(&self, subscription: u32, receiver: &str) -> Option<(&str, u64)> {
        let value = self.log.progress().pairs.get(&format!("{CURSOR}{subscription}/{receiver}"))?;
        let (next, stream) = split_number(value)?;
        Some((str::from_utf8(stream).ok()?, next))
    }

    pub fn losses(&self, subscription: u32, receiver: &str) -> Option<Losses<'_>> {
        let value = self.log.progress().pairs.get(&format!("{LOSSES}{subscription}/{receiver}"))?;
        let mut rest = value.as_slice();
        let mut counts = [0; 4];
        for count in &mut counts {
            (*count, rest) = split_number(rest)?;
        }
        Some((counts, str::from_utf8(rest).ok()?))
    }

    /// A head that the stream's journal is known to have reached. Cursors count as well, since
    /// one may be stored while its stream's head is not.
    pub fn head(&self, stream: &str) -> u64 {
        let head_key = format!("{HEAD}{stream}");
        let numbers = self.log.progress().pairs.iter().filter_map(|(key, value)| {
            let (number, rest) = split_number(value)?;
            let is_cursor = key.starts_with(CURSOR) && rest == stream.as_bytes();
            (*key == head_key || is_cursor).then_some(number)
        });
        numbers.max().unwrap_or(0)
    }
}
