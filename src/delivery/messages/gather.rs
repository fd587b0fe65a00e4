//! Taking what is due for one message from the publisher, and keeping it until it has been sent.
//!
//! A record that several subscriptions want is kept once. Between two state changes the records are
//! in their streams' order, which is every subscription's own order too.

use std::collections::BTreeMap;
use std::rc::Rc;

use homeward_proto::model::{Encoding, SubscriptionParams};
use homeward_proto::publisher::{ConnectionId, NotificationSink, Outgoing, StreamId};
use homeward_proto::record::Sequence;
use homeward_yang::schema::module::YP;
use homeward_yang::{Name, Node, Scanner, Schema, Token, TreeLimits, is_identifier};

use super::state_change::encode_state_change;
use crate::runtime::JournalReader;

/// Estimates of the bytes that a header adds to a notification, and that each further subscription
/// adds to the header.
const HEADER_BYTES: usize = 384;
const SUBSCRIPTION_BYTES: usize = 48;

/// The limits of one message, which is closed once it has reached `bytes` or `items`.
#[derive(Clone, Copy)]
pub(crate) struct MessageLimits {
    pub bytes: usize,
    pub items: usize,
    /// The message has headers, and so can name several subscriptions.
    pub is_bundle: bool,
}

impl MessageLimits {
    #[cfg(any(feature = "https", feature = "udp"))]
    pub const SINGLE: Self = Self { bytes: usize::MAX, items: 1, is_bundle: false };
}

/// One encoded notification, with what a bundle's header says of it.
pub(crate) struct Item {
    /// The parameters of each subscription that it is for.
    pub params: Vec<Rc<SubscriptionParams>>,
    pub encoding: Encoding,
    pub time: Vec<u8>,
    pub content: Vec<u8>,
    /// `None` for a state change, or an update that is in no journal.
    pub record: Option<RecordId>,
    #[cfg_attr(not(any(feature = "https", feature = "udp")), expect(dead_code))]
    pub role: Role,
    /// The notification's module and its name, each empty if it is not known or not needed.
    pub kind: Rc<[String; 2]>,
}

/// What a notification is, which decides what follows if its receiver cannot be given it.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Role {
    /// A state change cannot be left out, so the session ends.
    StateChange,
    /// An event or a full update. It is left out, and the gap is announced.
    Whole,
    /// A `push-change-update`. It is left out too, and the receiver is then owed a full update.
    Patch,
}

const PATCH: &str = "push-change-update";

/// What sets a record apart from every other that the device has sent.
#[derive(Clone, Copy)]
pub(crate) struct RecordId {
    pub stream: StreamId,
    pub epoch: u64,
    pub sequence: Sequence,
}

impl Item {
    pub fn state_change(
        schema: &Schema,
        params: &Rc<SubscriptionParams>,
        encoding: Encoding,
        content: &Node,
    ) -> Self {
        let [time, text] = encode_state_change(schema, encoding, content).map(String::into_bytes);
        let kind = kind(schema, &content.name);
        Self {
            params: vec![params.clone()],
            encoding,
            time,
            content: text,
            record: None,
            role: Role::StateChange,
            kind,
        }
    }

    /// The item as a message with no headers.
    #[cfg(any(feature = "https", feature = "udp"))]
    pub fn to_single_message(&self, wrapper: &mut super::Wrapper) -> Vec<u8> {
        let envelope = self.params.iter().any(|params| params.envelope);
        wrapper.wrap(envelope, self.encoding, &self.time, &self.content).concat()
    }
}

/// Takes from the publisher as many of the connection's due notifications as `room` allows.
/// `encoding` is the session's, if it has just one.
pub(crate) fn gather(
    reader: &mut JournalReader,
    connection_id: ConnectionId,
    room: MessageLimits,
    encoding: Option<Encoding>,
) -> Vec<Item> {
    let delivery = reader.delivery().clone();
    let mut gathering = Gathering {
        schema: delivery.schema(),
        room,
        encoding,
        items: Vec::new(),
        run: Default::default(),
        bytes: 0,
        latest: Default::default(),
    };
    delivery.transmit(connection_id, reader, &mut gathering);
    gathering.end_run();
    gathering.items
}

/// The sink that `gather` hands to the publisher, which collects one message's items.
struct Gathering<'a> {
    schema: &'a Schema,
    room: MessageLimits,
    encoding: Option<Encoding>,
    items: Vec<Item>,
    /// The records since the last state change.
    run: BTreeMap<(usize, Sequence, Encoding), Item>,
    bytes: usize,
    /// The last top-level notification's start tag and kind, since most are like the one before.
    latest: Option<(Vec<u8>, Rc<[String; 2]>)>,
}

impl Gathering<'_> {
    fn end_run(&mut self) {
        self.items.extend(std::mem::take(&mut self.run).into_values());
    }

    fn kind_of(&mut self, xml: &[u8]) -> Option<Rc<[String; 2]>> {
        if let Some((_, kind)) = self.latest.as_ref().filter(|(tag, _)| xml.starts_with(tag)) {
            return Some(kind.clone());
        }
        let mut scanner = Scanner::from_bytes(xml, TreeLimits::WIDEST).ok()?;
        let Token::Open(tag) = scanner.next().ok()?? else { return None };
        let name = Name::copied(scanner.namespace(tag.prefix), tag.local);
        let schema = self.schema;
        if schema.root.child(&name).is_some_and(|top| !top.is_notification()) {
            let event = homeward_yang::parse(xml, TreeLimits::WIDEST).ok()?;
            return Some(kind(schema, &schema.trail_to_notification(&event)?.last()?.0.name));
        }
        let found = kind(schema, &name);
        Some(self.latest.insert((xml.get(..scanner.span().end)?.into(), found)).1.clone())
    }
}

fn kind(schema: &Schema, name: &Name) -> Rc<[String; 2]> {
    let parts = [schema.module_name(&name.namespace).unwrap_or_default(), &name.local];
    parts.map(|part| if is_identifier(part) { part.into() } else { String::new() }).into()
}

impl NotificationSink for Gathering<'_> {
    fn is_full(&self) -> bool {
        self.bytes >= self.room.bytes || self.items.len() + self.run.len() >= self.room.items
    }

    fn encoding(&self, params: &SubscriptionParams) -> Encoding {
        self.encoding.unwrap_or(params.encoding)
    }

    fn is_bundle(&self) -> bool {
        self.room.is_bundle
    }

    fn send_record(&mut self, params: &Rc<SubscriptionParams>, outgoing: Outgoing<'_>) {
        let Outgoing { stream, record, content } = outgoing;
        let sequence = record.sequence;
        let encoding = self.encoding(params);
        if let Some(item) = self.run.get_mut(&(stream.0, sequence, encoding)) {
            self.bytes += SUBSCRIPTION_BYTES;
            return item.params.push(params.clone());
        }
        self.bytes += HEADER_BYTES + content.len();
        let element = record.event.body.get(1..).unwrap_or_default();
        let is_patch = params.push().is_some() && element.starts_with(PATCH.as_bytes());
        let item = Item {
            role: if is_patch { Role::Patch } else { Role::Whole },
            params: vec![params.clone()],
            encoding,
            time: record.event.time_text.into(),
            content: content.into(),
            record: Some(RecordId { stream, epoch: record.epoch, sequence }),
            kind: self
                .room
                .is_bundle
                .then(|| self.kind_of(record.event.body))
                .flatten()
                .unwrap_or_default(),
        };
        self.run.insert((stream.0, sequence, encoding), item);
    }

    fn send_update(
        &mut self,
        params: &Rc<SubscriptionParams>,
        name: &'static str,
        time: &str,
        content: &str,
    ) {
        self.end_run();
        self.bytes += HEADER_BYTES + content.len();
        self.items.push(Item {
            params: vec![params.clone()],
            encoding: self.encoding(params),
            time: time.into(),
            content: content.into(),
            record: None,
            role: if name == PATCH { Role::Patch } else { Role::Whole },
            kind: kind(self.schema, &Name::new(YP, name)),
        });
    }

    fn send_state_change(&mut self, params: &Rc<SubscriptionParams>, content: &Node) {
        self.end_run();
        let item = Item::state_change(self.schema, params, self.encoding(params), content);
        self.bytes += HEADER_BYTES + item.content.len();
        self.items.push(item);
    }
}
