//! Which records the output has, by device and domain: a bit for each, in pages.
//!
//! At a limit the oldest are forgotten. That can let a duplicate through, but never drops a record.

use std::collections::BTreeMap;

use base64ct::{Base64, Encoding};
use serde::{Deserialize, Serialize};

const PAGE_BYTES: usize = 512;
const PAGE_BITS: u32 = 8 * PAGE_BYTES as u32;
/// This remembers 4,194,304 records of each domain.
const DOMAIN_PAGES: usize = 1024;
/// This keeps the pages of all domains within 64 MiB.
const ALL_PAGES: usize = 128 * 1024;
/// A domain with a longer name is not remembered, so each of its records counts as new.
const MAX_NAME: usize = 256;

/// The set of the records that are stored, as a sparse bitmap for each device and domain.
#[derive(Default, Deserialize, Serialize)]
pub(super) struct Seen {
    devices: BTreeMap<String, BTreeMap<String, Domain>>,
    /// Counts the records, to tell which domain has been quiet for longest.
    clock: u64,
    /// How many pages there are in all, or `None` if they must be counted again.
    #[serde(skip)]
    pages: Option<usize>,
}

#[derive(Default, Deserialize, Serialize)]
struct Domain {
    /// The `clock` at its latest record.
    used: u64,
    pages: BTreeMap<u32, Page>,
}

#[derive(Clone, Deserialize, Serialize)]
#[serde(try_from = "String", into = "String")]
struct Page(Box<[u8; PAGE_BYTES]>);

impl TryFrom<String> for Page {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let bytes = Base64::decode_vec(&text).ok().and_then(|bytes| bytes.try_into().ok());
        bytes.map(Self).ok_or("not a page")
    }
}

impl From<Page> for String {
    fn from(page: Page) -> Self {
        Base64::encode_string(&*page.0)
    }
}

impl Seen {
    /// Returns whether the record is new.
    pub fn insert(&mut self, device: &str, domain: &str, id: u32) -> bool {
        if domain.len() > MAX_NAME {
            return true;
        }
        self.clock = self.clock.wrapping_add(1);
        let domain =
            self.devices.entry(device.into()).or_default().entry(domain.into()).or_default();
        let number = id / PAGE_BITS;
        let before = domain.pages.len();
        domain.used = self.clock;
        if before >= DOMAIN_PAGES && !domain.pages.contains_key(&number) {
            domain.pages.pop_first();
        }
        let page = domain.pages.entry(number).or_insert_with(|| Page(Box::new([0; PAGE_BYTES])));
        let byte = &mut page.0[(id % PAGE_BITS / 8) as usize];
        let bit = 1 << (id % 8);
        let is_new = std::mem::replace(byte, *byte | bit) & bit == 0;
        if domain.pages.len() > before {
            self.count_new_page();
        }
        is_new
    }

    /// Past `ALL_PAGES`, forgets the domains that have been quiet for longest.
    fn count_new_page(&mut self) {
        let domains = || self.devices.values().flat_map(BTreeMap::values);
        let counted = || domains().map(|domain| domain.pages.len()).sum();
        let pages = self.pages.map_or_else(counted, |pages| pages + 1);
        self.pages = Some(pages).filter(|pages| *pages <= ALL_PAGES);
        if self.pages.is_none() {
            // An eighth of the domains go at once, so that this scan is rare.
            let mut times: Vec<_> = domains().map(|domain| domain.used).collect();
            let eighth = times.len() / 8;
            let cut = *times.select_nth_unstable(eighth).1;
            for all in self.devices.values_mut() {
                all.retain(|_, domain| domain.used > cut);
            }
            self.devices.retain(|_, all| !all.is_empty());
        }
    }
}
