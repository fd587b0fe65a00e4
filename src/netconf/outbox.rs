//! What a session has to write, and which of its notifications the peer's TCP has.

use std::io;
use std::rc::Rc;

use heapless::Deque;
use tokio::io::{AsyncWrite, AsyncWriteExt};

use super::framing::Framing;
use crate::datastore::model::{Encoding, Terms};
use crate::engine::Feed;
use crate::journal::{Block, Sequence};
use crate::publisher::{StreamId, Wire};
use crate::yang::Node;

/// Notifications are taken from the publisher until this much is ready to write.
const BATCH_BYTES: usize = 64 << 10;
/// With this much of replies unwritten, the peer's requests are left unread.
const MAX_REPLY_BYTES: usize = 256 << 10;

/// RFC 5277 section 4.
const BEFORE_TIME: &[u8] =
    b"<notification xmlns=\"urn:ietf:params:xml:ns:netconf:notification:1.0\"><eventTime>";
const AROUND_XML: [&[u8]; 2] = [b"</eventTime>", b"</notification>"];
/// draft-gonzalez-netconf-event-notifications-00. Our JSON has nothing that XML must escape.
const AROUND_JSON: [&[u8]; 2] = [
    b"</eventTime><notification-contents-json>{",
    b"}</notification-contents-json></notification>",
];

/// Writes go in batches: first the replies that are waiting, then notifications. So neither can
/// starve the other.
pub(super) struct Outbox {
    pub framing: Framing,
    pub feed: Feed,
    batch: Vec<u8>,
    written: usize,
    /// How much of the batch is replies.
    reply_bytes: usize,
    replies: Vec<u8>,
    /// The notification messages put into batches so far, and into those that have been flushed.
    notifications: u64,
    flushed: u64,
    /// When the peer's TCP has this many bytes, it has this many notification messages.
    marks: Deque<(u64, u64), 32>,
}

impl Outbox {
    pub fn new(feed: Feed) -> Self {
        let (batch, replies, marks) = Default::default();
        Self {
            framing: Framing::EndOfMessage,
            feed,
            batch,
            written: 0,
            reply_bytes: 0,
            replies,
            notifications: 0,
            flushed: 0,
            marks,
        }
    }

    pub fn queue(&mut self, message: &Node) {
        self.framing.encode(&[message.to_xml().as_bytes()], &mut self.replies);
    }

    pub fn takes_replies(&self) -> bool {
        self.replies.len() < MAX_REPLY_BYTES
    }

    pub fn is_writing(&self) -> bool {
        !self.batch.is_empty()
    }

    /// Starts the next batch, to which `transmit` adds notifications.
    pub fn refill(&mut self, transmit: impl FnOnce(&mut Self)) {
        if self.is_writing() {
            return;
        }
        if !self.replies.is_empty() {
            self.batch = std::mem::take(&mut self.replies);
        }
        self.reply_bytes = self.batch.len();
        transmit(self);
        if self.batch.is_empty() {
            self.batch = Vec::new();
            self.feed.release();
        }
    }

    /// Notes that the batch is in the kernel, which has now been given `socket_bytes` in all.
    /// Returns how many notification messages it held.
    pub fn flushed(&mut self, socket_bytes: u64) -> u32 {
        self.batch.clear();
        self.written = 0;
        let count = self.notifications - std::mem::replace(&mut self.flushed, self.notifications);
        if count > 0 {
            if self.marks.is_full() {
                self.marks.pop_back();
            }
            let _ = self.marks.push_back((socket_bytes, self.notifications));
        }
        count as u32
    }

    pub fn awaits_delivery(&self) -> bool {
        !self.marks.is_empty()
    }

    /// How many notification messages the first `socket_bytes` hold, if that is more than before.
    pub fn delivered(&mut self, socket_bytes: u64) -> Option<u64> {
        let mut count = None;
        while self.marks.front().is_some_and(|(bytes, _)| *bytes <= socket_bytes) {
            count = self.marks.pop_front().map(|(_, messages)| messages);
        }
        count
    }

    /// Resolves with `true` once the batch has been written and flushed, or with `false` once a
    /// block has been fetched. It may be cancelled and called anew.
    pub async fn advance(&mut self, output: &mut (impl AsyncWrite + Unpin)) -> io::Result<bool> {
        let Self { batch, written, feed, .. } = self;
        let write = async {
            while *written < batch.len() {
                match output.write(&batch[*written..]).await? {
                    0 => return Err(io::ErrorKind::WriteZero.into()),
                    count => *written += count,
                }
            }
            output.flush().await
        };
        tokio::select! {
            // The block first: a session that always has something to write must still get it.
            biased;
            () = feed.fetched() => Ok(false),
            result = write, if !batch.is_empty() => result.map(|()| true),
        }
    }
}

impl Wire for Outbox {
    fn block(&mut self, stream: StreamId, from: Sequence) -> Option<Rc<Block>> {
        self.feed.block(stream, from)
    }

    fn is_reading(&self) -> bool {
        self.feed.is_reading()
    }

    fn is_full(&self) -> bool {
        self.batch.len() - self.reply_bytes >= BATCH_BYTES
    }

    fn send_record(&mut self, terms: &Terms, time: &[u8], content: &[u8]) {
        let [before, after] = match terms.encoding {
            Encoding::Xml => AROUND_XML,
            Encoding::Json => AROUND_JSON,
        };
        self.notifications += 1;
        self.framing.encode(&[BEFORE_TIME, time, before, content, after], &mut self.batch);
    }

    fn send_state_change(&mut self, terms: &Terms, content: &Node) {
        let [time, content] = self.feed.encode(terms.encoding, content);
        self.send_record(terms, time.as_bytes(), content.as_bytes());
    }
}
