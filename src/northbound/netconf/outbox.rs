//! A session's unwritten output, and which of its notifications the peer's TCP has acknowledged.

use std::io;
use std::rc::Rc;

use heapless::Deque;
use homeward_net::netconf::framing::Framing;
use homeward_proto::model::{Encoding, SubscriptionParams};
use homeward_proto::publisher::{ConnectionId, NotificationSink, Outgoing};
use homeward_yang::Node;
use homeward_yang::Schema;
use tokio::io::{AsyncWrite, AsyncWriteExt};

use crate::delivery::messages::encode_state_change;
use crate::delivery::messages::{Bundler, Carrier, Sealing, Wrapper, gather};
use crate::runtime::JournalReader;

/// Notifications are taken from the publisher until this much is ready to write.
const BATCH_BYTES: usize = 64 << 10;
/// With this many bytes of replies unwritten, the peer's requests are left unread.
const MAX_REPLY_BYTES: usize = 256 << 10;

/// Owns a NETCONF session's unwritten output. The session calls `refill`, awaits `advance`, and
/// then calls `flushed`.
///
/// Writes go in batches: first the replies that are waiting, then notifications. So neither can
/// starve the other.
pub(super) struct Outbox {
    pub framing: Framing,
    reader: JournalReader,
    wrapper: Wrapper,
    /// Set if the peer takes bundles.
    bundler: Option<Bundler>,
    /// The bundle that is to end the batch, while it may still be waiting for its signatures.
    sealing: Option<Sealing>,
    batch: Vec<u8>,
    written: usize,
    /// How much of the batch is replies.
    reply_bytes: usize,
    replies: Vec<u8>,
    /// The notification messages put into batches so far, and into those that have been flushed.
    notifications: u64,
    flushed: u64,
    /// Pairs of a byte count and a notification count: once the peer's TCP has acknowledged that
    /// many bytes, it has that many notifications.
    marks: Deque<(u64, u64), 32>,
}

impl Outbox {
    pub fn new(reader: JournalReader) -> Self {
        Self {
            framing: Framing::EndOfMessage,
            wrapper: Wrapper::new(Carrier::Netconf, reader.delivery()),
            bundler: None,
            sealing: None,
            reader,
            batch: Vec::new(),
            written: 0,
            reply_bytes: 0,
            replies: Vec::new(),
            notifications: 0,
            flushed: 0,
            marks: Deque::new(),
        }
    }

    pub fn use_bundles(&mut self) {
        self.bundler = Some(Bundler::new(self.reader.delivery().clone()));
    }

    pub fn queue(&mut self, message: &Node) {
        self.framing.encode(&[message.to_xml().as_bytes()], &mut self.replies);
    }

    pub fn takes_replies(&self) -> bool {
        self.replies.len() < MAX_REPLY_BYTES
    }

    pub fn is_writing(&self) -> bool {
        !self.batch.is_empty() || self.sealing.is_some()
    }

    /// Starts the next batch, with the notifications that are due on `connection_id`.
    pub fn refill(&mut self, connection_id: Option<ConnectionId>) {
        if self.is_writing() {
            return;
        }
        if !self.replies.is_empty() {
            self.batch = std::mem::take(&mut self.replies);
        }
        self.reply_bytes = self.batch.len();
        let delivery = self.reader.delivery().clone();
        match (connection_id, &mut self.bundler) {
            (None, _) => {}
            (Some(connection_id), None) => {
                let mut sink = Unbundled {
                    schema: delivery.schema(),
                    framing: self.framing,
                    wrapper: &mut self.wrapper,
                    batch: &mut self.batch,
                    full_at: self.reply_bytes + BATCH_BYTES,
                    count: &mut self.notifications,
                };
                delivery.transmit(connection_id, &mut self.reader, &mut sink);
            }
            (Some(connection_id), Some(bundler)) => {
                let items = gather(&mut self.reader, connection_id, bundler.room(), None);
                if !items.is_empty() {
                    delivery.bundled(connection_id);
                    // The publisher counts a record once for each subscription that it is for.
                    self.notifications +=
                        items.iter().map(|item| item.params.len() as u64).sum::<u64>();
                    self.sealing = Some(bundler.seal(connection_id, &items, Encoding::Xml));
                }
            }
        }
        if !self.is_writing() {
            self.batch = Vec::new();
            self.reader.release();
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
    /// journal block has been fetched. It is cancel-safe.
    pub async fn advance(&mut self, output: &mut (impl AsyncWrite + Unpin)) -> io::Result<bool> {
        let is_writing = self.is_writing();
        let Self { batch, written, reader, sealing, framing, .. } = self;
        let write = async {
            if let Some(bundle) = sealing {
                // A bundle that cannot be signed has been counted as sent, so nothing may follow
                // it.
                let sealed = bundle.as_mut().await;
                *bundle = Box::pin(std::future::pending());
                framing.encode(
                    &[&sealed.map_err(|error| io::Error::other(format!("{error:#}")))?],
                    batch,
                );
                *sealing = None;
            }
            while *written < batch.len() {
                match output.write(&batch[*written..]).await? {
                    0 => return Err(io::ErrorKind::WriteZero.into()),
                    count => *written += count,
                }
            }
            output.flush().await
        };
        tokio::select! {
            // The journal read is polled first, or a session that always has something to write
            // would starve it.
            biased;
            () = reader.fetched() => Ok(false),
            result = write, if is_writing => result.map(|()| true),
        }
    }
}

/// Frames each notification as a message of its own, straight into the batch.
struct Unbundled<'a> {
    schema: &'a Schema,
    framing: Framing,
    wrapper: &'a mut Wrapper,
    batch: &'a mut Vec<u8>,
    full_at: usize,
    count: &'a mut u64,
}

impl Unbundled<'_> {
    fn push(&mut self, params: &SubscriptionParams, time: &[u8], content: &[u8]) {
        *self.count += 1;
        let pieces = self.wrapper.wrap(params.envelope, params.encoding, time, content);
        self.framing.encode(&pieces, self.batch);
    }
}

impl NotificationSink for Unbundled<'_> {
    fn is_full(&self) -> bool {
        self.batch.len() >= self.full_at
    }

    fn send_record(&mut self, params: &Rc<SubscriptionParams>, outgoing: Outgoing<'_>) {
        self.push(params, outgoing.record.event.time_text, outgoing.content);
    }

    fn send_update(
        &mut self,
        params: &Rc<SubscriptionParams>,
        _: &'static str,
        time: &str,
        content: &str,
    ) {
        self.push(params, time.as_bytes(), content.as_bytes());
    }

    fn send_state_change(&mut self, params: &Rc<SubscriptionParams>, content: &Node) {
        let [time, content] = encode_state_change(self.schema, params.encoding, content);
        self.push(params, time.as_bytes(), content.as_bytes());
    }
}
