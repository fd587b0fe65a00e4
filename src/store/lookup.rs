//! Reading back what the store holds, key by key.

use homeward_yang::time::Timestamp;

use super::Store;
use super::entry::split_number;
use super::keys::{CONCLUDED, CONFIG, CURSOR, HEAD, LOSSES, Losses};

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
