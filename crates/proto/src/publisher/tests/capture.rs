//! Journals to read from, and a sink that keeps what it is sent as short lines of text.

use std::rc::Rc;

use homeward_yang::Node;
use homeward_yang::schema::module::{HW, SN};

use super::rig::Log;
use crate::model::SubscriptionParams;
use crate::publisher::{BlockSource, NotificationSink, Outgoing, StreamId};
use crate::record::{Batch, Block, Event, Sequence};

/// A record is written as its number, with "o" before it if it is of the other stream.
pub struct Capture<'a> {
    pub room: usize,
    pub is_bundle: bool,
    pub lines: Vec<String>,
    pub notifications: &'a mut Vec<Node>,
}

/// The rig's journals.
pub struct Logs<'a>(pub &'a [Log]);

impl BlockSource for Logs<'_> {
    fn block(&mut self, stream: StreamId, from: Sequence) -> Option<Rc<Block>> {
        self.block_at_hand(stream, from)
    }

    fn block_at_hand(&self, stream: StreamId, from: Sequence) -> Option<Rc<Block>> {
        let log = &self.0[stream.0];
        assert!((log.extent.oldest..log.extent.head).contains(&from));
        if log.damaged.contains(&from.0) {
            return Some(Block::hole(from, from.plus(1)).into());
        }
        let mut batch = Batch::default();
        for number in
            (from.0..log.extent.head.0).take(3).take_while(|number| !log.damaged.contains(number))
        {
            let body = format!("<n xmlns='urn:n'>{}{number}</n>", ["", "o"][stream.0]);
            batch.push(Event {
                json: b"",
                time: log.times[number as usize],
                time_text: b"",
                body: body.as_bytes(),
            });
        }
        Some(batch.seal(from, 0).into())
    }

    fn is_reading(&self) -> bool {
        false
    }
}

impl NotificationSink for Capture<'_> {
    fn is_full(&self) -> bool {
        self.lines.len() >= self.room
    }

    fn is_bundle(&self) -> bool {
        self.is_bundle
    }

    fn send_record(&mut self, _: &Rc<SubscriptionParams>, Outgoing { content, .. }: Outgoing<'_>) {
        self.lines.push(str::from_utf8(content).unwrap().split(['>', '<']).nth(2).unwrap().into());
    }

    fn send_update(&mut self, _: &Rc<SubscriptionParams>, _: &'static str, _: &str, content: &str) {
        self.lines.push(content.into());
    }

    fn send_state_change(&mut self, _: &Rc<SubscriptionParams>, content: &Node) {
        let name = content.name.local.trim_start_matches("subscription-");
        let number = content.value_of(SN, "id").or(content.value_of(HW, "count"));
        let mut line = number.map_or(name.into(), |number| format!("{name} {number}"));
        line.extend(content.value_of(SN, "purpose").map(|purpose| format!(" {purpose}")));
        line.extend(content.value_of(SN, "reason").map(|reason| format!(" {reason}")));
        line.extend(
            content.value_of(HW, "skipped-records").map(|count| format!(" skipped={count}")),
        );
        self.lines.push(line);
        self.notifications.push(content.clone());
    }
}
