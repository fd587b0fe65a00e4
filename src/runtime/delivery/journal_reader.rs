//! A session's view of the journals: the shared tails, and one block of its own from the disk.

use std::rc::Rc;
use std::time::Duration;

use homeward_proto::publisher::BlockSource;
use homeward_proto::publisher::StreamId;
use homeward_proto::record::{Block, Sequence};
use tokio::task::{JoinHandle, spawn_local};

use super::Delivery;

const RETRY_READ: Duration = Duration::from_secs(1);

type Loaded = Option<(StreamId, Rc<Block>)>;

/// One connection's source of blocks for `Delivery::transmit`. It owns at most one block, and one
/// read from the disk.
///
/// A block that is not in memory is read in the background. The connection's task awaits
/// `fetched`, and then transmits again.
pub(crate) struct JournalReader {
    delivery: Rc<Delivery>,
    loaded: Loaded,
    loading: Option<JoinHandle<Loaded>>,
    /// The last read failed.
    failing: bool,
}

impl JournalReader {
    pub fn new(delivery: Rc<Delivery>) -> Self {
        Self { delivery, loaded: None, loading: None, failing: false }
    }

    pub fn delivery(&self) -> &Rc<Delivery> {
        &self.delivery
    }

    /// Resolves when it is worth asking for a block again. It is cancel-safe.
    pub async fn fetched(&mut self) {
        match &mut self.loading {
            Some(loading) => self.loaded = loading.await.ok().flatten(),
            None => std::future::pending().await,
        }
        self.loading = None;
        self.failing = self.loaded.is_none();
    }

    /// Takes up the block that has been fetched, if one has.
    #[cfg(any(feature = "https", feature = "udp"))]
    pub async fn catch_up(&mut self) {
        if self.loading.as_ref().is_some_and(JoinHandle::is_finished) {
            self.fetched().await;
        }
    }

    /// The session has nothing to send, so its block is of no more use.
    pub fn release(&mut self) {
        self.loaded = None;
    }
}

impl BlockSource for JournalReader {
    fn block_at_hand(&self, id: StreamId, from: Sequence) -> Option<Rc<Block>> {
        let own = self.loaded.as_ref().filter(|(owner, block)| *owner == id && block.covers(from));
        let shared = || self.delivery.streams.get(id)?.block_in_memory(from);
        own.map(|(_, block)| block.clone()).or_else(shared)
    }

    /// A block that covers `from`. If none is in memory, `fetched` gets it, unless it is busy.
    fn block(&mut self, id: StreamId, from: Sequence) -> Option<Rc<Block>> {
        let found = self.block_at_hand(id, from);
        if found.is_none() && self.loading.is_none() {
            // A task of its own, so that a session which is busy elsewhere holds up no other's
            // read.
            let streams = self.delivery.streams.clone();
            self.loading = Some(spawn_local(async move {
                let block = streams.all()[id.0].read(from).await;
                if block.is_none() {
                    tokio::time::sleep(RETRY_READ).await;
                }
                Some((id, block?))
            }));
        }
        found
    }

    /// Whether a block is on its way from a disk that works.
    fn is_reading(&self) -> bool {
        self.loading.is_some() && !self.failing
    }
}
