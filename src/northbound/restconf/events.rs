//! Notifications as Server-Sent Events (RFC 8040 6.4), for all the subscriptions of a connection.
//!
//! The publisher fills one batch for all of them, and is asked for the next only when that has been
//! written. So the subscriptions' weights and dependencies decide the order of sending, and hyper's
//! scheduling does not.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::convert::Infallible;
use std::rc::Rc;
use std::time::Duration;

use homeward_net::tcp;
use homeward_proto::model::{SubscriptionId, SubscriptionParams};
use homeward_proto::publisher::{NotificationSink, Outgoing};
use homeward_yang::Node;
use homeward_yang::Schema;
use tokio::sync::{Notify, mpsc};
use tokio::time::{Instant, sleep_until};

use super::body::{Body, Chunk, Gauge};
use crate::delivery::messages::encode_state_change;
use crate::delivery::messages::{Carrier, Wrapper};
use crate::runtime::{Counter, Delivery, Engine, JournalReader, Session};

const BATCH_BYTES: usize = 64 << 10;
/// How long a connection's other streams wait for one that HTTP/2's flow control holds up.
const PATIENCE: Duration = Duration::from_secs(1);

/// The open event streams of one connection, by subscription. A GET adds one, and `send_events` fills
/// them.
#[derive(Default)]
pub(super) struct EventStreams {
    open: RefCell<BTreeMap<SubscriptionId, EventStream>>,
    released: Rc<Notify>,
}

/// One subscription's event stream, which is the body of the reply to a GET.
struct EventStream {
    chunks: mpsc::UnboundedSender<Chunk>,
    unwritten: Rc<Gauge>,
    wrapper: Wrapper,
    /// This stream's part of the batch that is being filled.
    part: Vec<u8>,
    /// Set while the client is not reading. The stream is then given nothing, and is not waited
    /// for.
    is_stalled: bool,
}

impl EventStreams {
    pub fn is_empty(&self) -> bool {
        self.open.borrow().is_empty()
    }

    pub fn open(&self, id: SubscriptionId, delivery: &Delivery) -> Body {
        let (sender, chunks) = mpsc::unbounded_channel();
        let unwritten = Gauge::notifying(self.released.clone());
        let body = Body::Events { chunks, _presence: unwritten.claim(0) };
        let wrapper = Wrapper::new(Carrier::Restconf, delivery);
        let part = Vec::new();
        let event_stream =
            EventStream { chunks: sender, unwritten, wrapper, part, is_stalled: false };
        self.open.borrow_mut().insert(id, event_stream);
        body
    }

    /// Ends the subscriptions whose clients have gone. Returns whether the last batch is written.
    fn review(&self, engine: &Engine) -> bool {
        let open = &mut *self.open.borrow_mut();
        open.retain(|id, event_stream| {
            event_stream.is_stalled &= event_stream.unwritten.bytes() > 0;
            let is_gone = event_stream.chunks.is_closed();
            if is_gone {
                engine.subscriptions.abandon(*id);
            }
            !is_gone
        });
        open.values()
            .all(|event_stream| event_stream.is_stalled || event_stream.unwritten.bytes() == 0)
    }
}

/// Sends the connection's notifications for as long as it lasts.
pub(super) async fn send_events(
    engine: &Engine,
    session: &Session,
    event_streams: &EventStreams,
    tcp: Option<tcp::Socket>,
) -> Infallible {
    let mut reader = JournalReader::new(engine.delivery.clone());
    let mut sent = 0;
    let mut patience = Instant::now();
    loop {
        let mut is_written = event_streams.review(engine);
        if is_written
            && let count @ 1.. = send_batch(engine, session, event_streams, &mut reader, sent)
        {
            sent += u64::from(count);
            patience = Instant::now() + PATIENCE;
            // The whole batch may have been for streams that have ended or are stalled.
            if event_streams.review(engine) {
                tokio::task::yield_now().await;
                continue;
            }
            is_written = false;
        }
        tokio::select! {
            _ = session.signals.woken() => tokio::task::yield_now().await,
            () = reader.fetched() => {}
            () = event_streams.released.notified() => {}
            () = async { sleep_until(patience).await }, if !is_written => {
                // While TCP has unacknowledged bytes, the whole connection is slow, and no stream
                // is to blame.
                let is_held_up = tcp.as_ref().is_none_or(|tcp| tcp.acknowledged() == tcp.written());
                for event_stream in event_streams.open.borrow_mut().values_mut() { event_stream.is_stalled |= is_held_up; }
                patience = Instant::now() + PATIENCE;
            }
        }
    }
}

/// Sends one batch, and returns how many messages it has.
/// `written` is how many the connection has had before.
fn send_batch(
    engine: &Engine,
    session: &Session,
    event_streams: &EventStreams,
    reader: &mut JournalReader,
    written: u64,
) -> u32 {
    let Some(connection_id) = session.connection_id() else {
        return 0;
    };
    let mut batch = Batch {
        event_streams: &mut event_streams.open.borrow_mut(),
        schema: &engine.schema,
        bytes: 0,
        messages: 0,
    };
    engine.delivery.delivered(connection_id, written);
    engine.delivery.transmit(connection_id, reader, &mut batch);
    // A full batch may have left out the last notifications of a subscription that has ended.
    let is_full = batch.is_full();
    batch.event_streams.retain(|id, event_stream| {
        if !event_stream.part.is_empty() {
            let _ = event_stream
                .chunks
                .send(event_stream.unwritten.chunk(std::mem::take(&mut event_stream.part)));
        }
        is_full || engine.subscriptions.is_established(*id)
    });
    if batch.messages == 0 {
        reader.release();
    }
    engine.sessions.count(session, Counter::OutNotifications, batch.messages);
    batch.messages
}

struct Batch<'a> {
    event_streams: &'a mut BTreeMap<SubscriptionId, EventStream>,
    schema: &'a Schema,
    bytes: usize,
    messages: u32,
}

impl NotificationSink for Batch<'_> {
    fn is_full(&self) -> bool {
        self.bytes >= BATCH_BYTES
    }

    fn takes(&self, id: SubscriptionId) -> bool {
        self.event_streams.get(&id).is_some_and(|event_stream| !event_stream.is_stalled)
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

impl Batch<'_> {
    fn push(&mut self, params: &SubscriptionParams, time: &[u8], content: &[u8]) {
        self.messages += 1;
        let Some(EventStream { part, wrapper, .. }) = self.event_streams.get_mut(&params.id) else {
            return;
        };
        let [start, time, middle, content, end] =
            wrapper.wrap(params.envelope, params.encoding, time, content);
        let before = part.len();
        for piece in [b"data: ", start, time, middle] {
            part.extend_from_slice(piece);
        }
        // A carriage return is stored as a reference, so only a line feed can end a line.
        let mut from = 0;
        for at in memchr::memchr_iter(b'\n', content) {
            part.extend_from_slice(&content[std::mem::replace(&mut from, at + 1)..at]);
            part.extend_from_slice(b"\ndata: ");
        }
        for piece in [&content[from..], end, b"\n\n"] {
            part.extend_from_slice(piece);
        }
        self.bytes += part.len() - before;
    }
}
