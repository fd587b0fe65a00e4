//! Keys with their values, and the checksummed entry in which both logs store changes to them.

use std::collections::BTreeMap;

pub(super) type Pairs = BTreeMap<String, Vec<u8>>;

/// Keys with their new values, or `None` to remove them.
pub(super) type Changes = BTreeMap<String, Option<Vec<u8>>>;

/// In an entry, the length of a value that has been removed.
const REMOVED: u32 = u32::MAX;

/// Applies the changes, and returns the changes that would undo them.
pub(super) fn apply(pairs: &mut Pairs, changes: Changes) -> Changes {
    let mut undo = Changes::new();
    for (key, value) in changes {
        if pairs.get(&key) != value.as_ref() {
            let old = match value {
                Some(value) => pairs.insert(key.clone(), value),
                None => pairs.remove(&key),
            };
            undo.insert(key, old);
        }
    }
    undo
}

/// Changes that are stored atomically, and their number in their log.
pub(super) struct Entry {
    pub number: u64,
    pub changes: Changes,
}

impl Entry {
    pub fn encode(number: u64, changes: &Changes) -> Vec<u8> {
        Self::encode_all(
            number,
            changes.iter().map(|(key, value)| (key.as_str(), value.as_deref())),
        )
    }

    pub fn encode_all<'a>(
        number: u64,
        changes: impl Iterator<Item = (&'a str, Option<&'a [u8]>)>,
    ) -> Vec<u8> {
        let mut entry = number.to_be_bytes().to_vec();
        for (key, value) in changes {
            put_part(key.as_bytes(), &mut entry);
            match value {
                Some(value) => put_part(value, &mut entry),
                None => entry.extend(REMOVED.to_be_bytes()),
            }
        }
        entry.extend(crc32fast::hash(&entry).to_be_bytes());
        let mut framed = Vec::new();
        put_part(&entry, &mut framed);
        framed
    }

    /// Takes the entry at the start of `log`, if it is sound.
    fn take(log: &mut &[u8]) -> Option<Self> {
        let mut after = *log;
        let (entry, checksum) = take_part(&mut after)?.split_last_chunk()?;
        let (number, mut rest) = entry.split_first_chunk()?;
        let mut changes = Changes::new();
        while !rest.is_empty() {
            let key = str::from_utf8(take_part(&mut rest)?).ok()?.to_owned();
            if let Some(after_mark) = rest.strip_prefix(&REMOVED.to_be_bytes()) {
                rest = after_mark;
                changes.insert(key, None);
            } else {
                changes.insert(key, Some(take_part(&mut rest)?.into()));
            }
        }
        if *checksum != crc32fast::hash(entry).to_be_bytes() {
            return None;
        }
        *log = after;
        Some(Self { number: u64::from_be_bytes(*number), changes })
    }
}

/// The sound entries of a log, and what else was in it.
pub(super) struct Log {
    pub entries: Vec<Entry>,
    /// Broken bytes come before a sound entry. A power cut can tear only the last one.
    pub is_damaged: bool,
    /// Broken bytes come after the last sound entry.
    pub is_torn: bool,
}

impl Log {
    pub fn decode(mut bytes: &[u8]) -> Self {
        let mut log = Self { entries: Vec::new(), is_damaged: false, is_torn: false };
        while !bytes.is_empty() {
            if let Some(entry) = Entry::take(&mut bytes) {
                log.entries.push(entry);
                log.is_damaged |= std::mem::take(&mut log.is_torn);
            } else {
                log.is_torn = true;
                bytes = &bytes[1..];
            }
        }
        log
    }
}

/// Takes a four-byte length and that many bytes from the start of `rest`.
pub(super) fn take_part<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = u32::from_be_bytes(*rest.split_off(..4)?.first_chunk()?);
    rest.split_off(..length as usize)
}

pub(super) fn put_part(part: &[u8], out: &mut Vec<u8>) {
    out.extend((part.len() as u32).to_be_bytes());
    out.extend(part);
}

/// The number that a value starts with, and what follows it.
pub(super) fn split_number(value: &[u8]) -> Option<(u64, &[u8])> {
    let (number, rest) = value.split_first_chunk()?;
    Some((u64::from_be_bytes(*number), rest))
}
