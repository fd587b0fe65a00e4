//! An index over a run of records, by which each of many filters finds the few records that it
//! could pass.
//!
//! A key is a hash of an element's local name and its value. A collision costs only an evaluation
//! that was not needed.

use super::tree_pattern::{TreePattern, unprefixed};
use crate::xml::flat::flatten;

/// The most keys that one filter looks up.
const MAX_INDEX_KEYS: usize = 4;
/// Stands for the value in the key of a record's top element. No value can be mistaken for it,
/// since `unprefixed` never has a colon.
const TOP: &str = ":top";
/// Stands for the value in the key of an element that has children.
const INTERIOR: &str = ":";

/// The keys of a run of records, sorted. Each entry has a key in its upper half, and the position
/// of the key's record in its lower half.
pub struct Index(Vec<u64>);

impl Index {
    /// Indexes the XML of each record. `None` if one of them is not well formed.
    pub fn of<'a>(bodies: impl Iterator<Item = &'a [u8]>) -> Option<Self> {
        let mut entries = Vec::new();
        for (body, place) in bodies.zip(0u32..) {
            let elements = flatten(body)?;
            let keys = elements.iter().map(|it| {
                key(it.local, if it.is_leaf() { unprefixed(&it.text) } else { INTERIOR })
            });
            let keys = keys.chain([key(elements.first()?.local, TOP)]);
            entries.extend(keys.map(|key| u64::from(key) << 32 | u64::from(place)));
        }
        entries.sort_unstable();
        Some(Self(entries))
    }

    /// A position before which no record from `from` on has a key of every pair. `None` if no later
    /// record can have them all.
    pub(super) fn first_with(&self, index_keys: &[[u32; 2]], from: u32) -> Option<u32> {
        let next = |key: &u32| {
            let wanted = u64::from(*key) << 32 | u64::from(from);
            let found = self.0.get(self.0.partition_point(|entry| *entry < wanted))?;
            (found >> 32 == wanted >> 32).then_some(*found as u32)
        };
        index_keys
            .iter()
            .try_fold(from, |at, pair| Some(at.max(pair.iter().filter_map(next).min()?)))
    }
}

impl TreePattern {
    /// The keys to look up. A record that fits the pattern has at least one key of each pair.
    pub fn index_keys(&self) -> Vec<[u32; 2]> {
        let mut index_keys: Vec<_> =
            self.children.iter().map(|top| [key(&top.local, TOP); 2]).collect();
        let mut open = vec![self];
        while let Some(pattern) = open.pop() {
            let of = |value: &str| [unprefixed(value), INTERIOR].map(|it| key(&pattern.local, it));
            index_keys.extend(pattern.values.iter().map(|value| of(value)));
            open.extend(&pattern.children);
        }
        // The keys of values were added last, and rule out more records than those of names.
        index_keys.into_iter().rev().take(MAX_INDEX_KEYS).collect()
    }
}

/// FNV-1a, over the length and the last 16 bytes of each string.
fn key(local: &str, value: &str) -> u32 {
    [local, value].into_iter().fold(0x811c_9dc5, |hash, text| {
        let end = &text.as_bytes()[text.len().saturating_sub(16)..];
        let hash = hash ^ (text.len() as u32) << 8;
        end.iter().fold(hash, |hash, byte| (hash ^ u32::from(*byte)).wrapping_mul(0x0100_0193))
    })
}
