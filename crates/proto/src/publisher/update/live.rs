//! Updates that are made for one receiver, and wait in memory for its session.

use std::collections::VecDeque;

use super::content::Update;
use super::generator::UpdateGenerator;

/// A queue takes no more once it has this many updates; or two, and this many bytes.
const MAX_UPDATES: usize = 256;
const MAX_BYTES: usize = 256 << 10;

/// A receiver's own generator, and the updates that it has made and the session has yet to send.
pub(crate) struct Live {
    pub generator: UpdateGenerator,
    pub queue: VecDeque<Update>,
}

impl Live {
    pub fn has_room(&self) -> bool {
        let bytes = || self.queue.iter().map(|update| update.bytes).sum::<usize>();
        self.queue.len() < 2 || (self.queue.len() < MAX_UPDATES && bytes() < MAX_BYTES)
    }
}
