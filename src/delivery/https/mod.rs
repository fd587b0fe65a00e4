//! The HTTPS binding (draft-ietf-netconf-https-notif): the agent POSTs one message at a time, and
//! only a 2xx moves the cursors.
//!
//! Servers close connections as they please, so a session lasts for as long as its receiver can be
//! reached and answers as it should, over however many connections that takes.
//!
//! Of the runtime, this module touches only `Delivery`. The daemon supplies the connections.

mod capabilities;
mod connection;
mod requests;

use std::collections::VecDeque;
use std::convert::Infallible;
use std::rc::Rc;

use anyhow::ensure;
use homeward_proto::model::Encoding;
use hyper::StatusCode;

use super::messages::{Bundler, Carrier, Item, MessageLimits, Role, Wrapper, gather};
use crate::runtime::{CallHome, Delivery, JournalReader};
pub(crate) use capabilities::UnsupportedEncodings;
pub(crate) use connection::HttpsConnection;
use connection::Reply;
pub(crate) use requests::{Dial, Requests};

/// The statuses that are about the message and not about the receiver, so that sending it again
/// would not help.
const REFUSALS: [StatusCode; 3] =
    [StatusCode::BAD_REQUEST, StatusCode::PAYLOAD_TOO_LARGE, StatusCode::UNPROCESSABLE_ENTITY];

/// One session with a receiver. It owns the requests and the journal reader; `run` gathers a
/// message, POSTs it, and acknowledges it to the publisher, over and over.
struct HttpsSession<'a> {
    delivery: &'a Rc<Delivery>,
    call: &'a CallHome,
    requests: Requests<'a>,
    reader: JournalReader,
    encoding: Encoding,
    wrapper: Wrapper,
    /// Set if the receiver takes bundles.
    bundler: Option<Bundler>,
    /// The size limit of a bundle, lowered when the receiver answers one with 413.
    most_bytes: usize,
    has_taken_encoding: bool,
    /// The receiver's first answer was a 415. A later 415 is about a message, not about the
    /// encoding.
    has_refused_encoding: bool,
}

/// Runs a session until it fails. `established` is called once the receiver has said what it takes.
pub(crate) async fn serve(
    mut requests: Requests<'_>,
    unsupported: &UnsupportedEncodings,
    established: impl FnOnce(),
) -> anyhow::Result<Infallible> {
    let Requests { delivery, call, attempt, .. } = requests;
    let offer = capabilities::discover(&mut requests).await?;
    let configured = call.destination.peer.encoding;
    let encoding = match unsupported.alternative(attempt.address, offer) {
        Some(alternative) if configured.is_none() => alternative,
        _ => offer.encoding(configured)?,
    };
    let mut session = HttpsSession {
        delivery,
        call,
        requests,
        reader: JournalReader::new(delivery.clone()),
        encoding,
        wrapper: Wrapper::new(Carrier::Https, delivery),
        bundler: offer.takes_bundles.then(|| Bundler::new(delivery.clone())),
        most_bytes: usize::MAX,
        has_taken_encoding: false,
        has_refused_encoding: false,
    };
    delivery.connected_as_configured_user(call);
    established();
    let result = session.run().await;
    if session.has_refused_encoding {
        unsupported.note(attempt.address, offer, encoding);
    }
    result
}

impl HttpsSession<'_> {
    async fn run(&mut self) -> anyhow::Result<Infallible> {
        let connection_id = self.call.connection_id;
        let mut count = 0;
        loop {
            let room = self.bundler.as_ref().map_or(MessageLimits::SINGLE, Bundler::room);
            let room = MessageLimits { bytes: room.bytes.min(self.most_bytes), ..room };
            self.reader.catch_up().await;
            let items = gather(&mut self.reader, connection_id, room, Some(self.encoding));
            if items.is_empty() {
                self.reader.release();
                tokio::select! {
                    keepalive = self.call.signals.woken() => self.requests.set_keepalive(keepalive)?,
                    () = self.reader.fetched() => {}
                    () = self.requests.closed() => self.requests.reconnect().await?,
                }
                tokio::task::yield_now().await;
                continue;
            }
            self.delivery.bundled(connection_id);
            self.deliver(items).await?;
            count += 1;
            let _ = self.delivery.acknowledge(connection_id, count);
        }
    }

    /// Returns once the receiver has taken each item, or has been told that it will not get it.
    async fn deliver(&mut self, items: Vec<Item>) -> anyhow::Result<()> {
        let mut parts = VecDeque::from([items]);
        while let Some(mut part) = parts.pop_front() {
            let reply = self.post(&part).await?;
            let is_refused = REFUSALS.contains(&reply.status);
            if is_refused && let Some(bundler) = &mut self.bundler {
                bundler.reuse_message_id();
            }
            if is_refused && part.len() > 1 {
                if reply.status == StatusCode::PAYLOAD_TOO_LARGE {
                    let bytes: usize = part.iter().map(|item| item.content.len()).sum();
                    self.most_bytes = self.most_bytes.min(bytes.max(1));
                }
                parts.push_front(part.split_off(part.len() / 2));
                parts.push_front(part);
            } else if let [item] = &*part
                && is_refused
                && item.role != Role::StateChange
            {
                self.give_up(item, &reply).await?;
            } else {
                ensure!(
                    !is_refused,
                    "relay-notification: {reply}, to a state change, which it must take"
                );
                ensure!(reply.status.is_success(), "relay-notification: {reply}");
            }
        }
        Ok(())
    }

    /// Skips a record that the receiver has refused, after announcing the gap. If the announcement
    /// is refused too, the session fails and the record is kept, so a receiver that refuses
    /// everything loses nothing.
    async fn give_up(&mut self, record: &Item, refusal: &Reply) -> anyhow::Result<()> {
        for params in &record.params {
            let Some(notification) = self.delivery.gap_notification(params, self.encoding) else {
                continue;
            };
            let reply = self
                .post(&[Item::state_change(
                    self.delivery.schema(),
                    params,
                    self.encoding,
                    &notification,
                )])
                .await?;
            ensure!(reply.status.is_success(), "relay-notification: {reply}");
            let cause = format!("a record was skipped: {refusal}");
            self.delivery.note_undeliverable(
                self.call,
                params.id,
                record.role == Role::Patch,
                &cause,
            );
        }
        Ok(())
    }

    async fn post(&mut self, items: &[Item]) -> anyhow::Result<Reply> {
        let body = match &mut self.bundler {
            Some(bundler) => bundler.seal(self.call.connection_id, items, self.encoding).await?,
            None => {
                items.iter().flat_map(|item| item.to_single_message(&mut self.wrapper)).collect()
            }
        };
        let content = (self.encoding, String::from_utf8(body)?);
        let reply = self.requests.post("relay-notification", content).await?;
        self.has_taken_encoding |= reply.status.is_success();
        self.has_refused_encoding =
            reply.status == StatusCode::UNSUPPORTED_MEDIA_TYPE && !self.has_taken_encoding;
        Ok(reply)
    }
}
