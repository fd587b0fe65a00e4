//! Drives a publisher as the engine does, and keeps what it sends as short lines of text.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::Duration;

use crate::base::time::{Now, Timestamp};
use crate::datastore::model::*;
use crate::journal::{Batch, Block, Event, Extent, Sequence};
use crate::publisher::{
    Action, Conclusion, Cursor, Destination, Devices, LinkId, Position, Publisher, StreamId, Wire,
};
use crate::yang::Node;
use crate::yang::module::{HW, SN};

pub const EPOCH: Timestamp = Timestamp(1_800_000_000_000_000);
pub const STREAMS: [&str; 2] = ["NETCONF", "other"];

pub fn receiver(name: &str, port: u16) -> Receiver {
    Receiver {
        name: name.into(),
        peer: Peer { host: "192.0.2.1".into(), port, username: None },
        acknowledged: false,
        retry: Retry::default(),
        keepalive: Keepalive::default(),
    }
}

/// On the stream NETCONF, with the receiver "r" at port 1.
pub fn subscription(id: u32) -> Subscription {
    let terms = Terms {
        id: SubscriptionId(id),
        stream: STREAMS[0].into(),
        filter_name: None,
        replay: false,
        resume_after_reboot: false,
        stop_time: None,
        dscp: Dscp::default(),
        transport: Transport::NetconfTls,
        purpose: None,
    };
    Subscription {
        terms: terms.into(),
        origin: Origin::default(),
        receivers: vec![receiver("r", 1)],
    }
}

pub fn with_terms(mut subscription: Subscription, change: impl FnOnce(&mut Terms)) -> Subscription {
    change(Rc::make_mut(&mut subscription.terms));
    subscription
}

pub fn with_eth0(index: u32) -> Devices {
    Devices { indices: [("eth0".into(), index)].into(), ..Devices::default() }
}

#[derive(Clone)]
pub struct Log {
    pub extent: Extent,
    pub times: Vec<Timestamp>,
    pub damaged: BTreeSet<u64>,
}

pub struct Call {
    pub link: LinkId,
    pub destination: Destination,
    pub keepalive: Keepalive,
    pub up: bool,
    pub sent: u64,
}

pub struct Rig {
    pub publisher: Publisher,
    pub now: Now,
    pub logs: Vec<Log>,
    pub calls: Vec<Call>,
    pub configs: BTreeMap<u32, Subscription>,
    /// What the store holds.
    pub cursors: BTreeMap<(u32, String), Position>,
    pub conclusions: BTreeMap<u32, Conclusion>,
    /// Every state change notification, whole.
    pub notices: Vec<Node>,
}

impl Rig {
    pub fn new() -> Self {
        let start = Sequence(0);
        let created = Timestamp(EPOCH.0 - 3_600_000_000);
        let extent =
            Extent { oldest: start, head: start, boot_start: start, created, aged: None, bytes: 0 };
        let logs = vec![Log { extent, times: Vec::new(), damaged: BTreeSet::new() }; 2];
        Self {
            publisher: Self::publisher(&logs),
            now: Now { wall: EPOCH, uptime: Duration::from_secs(60) },
            logs,
            calls: Vec::new(),
            configs: BTreeMap::new(),
            cursors: BTreeMap::new(),
            conclusions: BTreeMap::new(),
            notices: Vec::new(),
        }
    }

    /// With the subscription configured and its first receiver connected, but sent nothing yet.
    pub fn connected(subscription: Subscription) -> Self {
        let mut rig = Self::new();
        rig.configure(subscription);
        rig.connect(1);
        rig
    }

    /// As `connected`, with the opening notifications taken.
    pub fn active(subscription: Subscription) -> Self {
        let mut rig = Self::connected(subscription);
        assert!(rig.drain(1).starts_with("started"));
        rig
    }

    fn publisher(logs: &[Log]) -> Publisher {
        let streams = STREAMS.iter().zip(logs).map(|(name, log)| (name.to_string(), log.extent));
        Publisher::new(streams.collect(), with_eth0(2), 1)
    }

    pub fn settle(&mut self) {
        while let Some(action) = self.publisher.poll_action(self.now) {
            match action {
                Action::Dial(link, destination, keepalive) => {
                    assert!(self.calls.iter().all(|call| call.destination != destination));
                    self.calls.push(Call { link, destination, keepalive, up: false, sent: 0 });
                }
                Action::Retune(link, keepalive) => {
                    self.calls.iter_mut().find(|call| call.link == link).unwrap().keepalive =
                        keepalive;
                }
                Action::Close(link) => self.calls.retain(|call| call.link != link),
                Action::Concluded(id) => {
                    self.conclusions.extend(self.publisher.conclusion(id).map(|c| (id.0, c)))
                }
                Action::Wake(_)
                | Action::Evaluated(..)
                | Action::Skipped(..)
                | Action::Stranded(..) => {}
            }
        }
    }

    fn store(&mut self, cursors: Vec<Cursor>) {
        for Cursor { subscription, receiver, position } in cursors {
            match position {
                Some(position) => self.cursors.insert((subscription.0, receiver), position),
                None => self.cursors.remove(&(subscription.0, receiver)),
            };
        }
    }

    pub fn save(&mut self) {
        let cursors = self.publisher.take_cursors(false);
        self.store(cursors);
    }

    pub fn configure(&mut self, subscription: Subscription) {
        let id = subscription.terms.id;
        self.store(self.publisher.plan_cursors(id, Some(&subscription)));
        self.conclusions.retain(|of, reached| {
            *of != id.0 || Some(reached.stop_time) == subscription.terms.stop_time
        });
        self.configs.insert(id.0, subscription);
        self.load(id.0);
    }

    pub fn modify(&mut self, id: u32, change: impl FnOnce(&mut Terms)) {
        self.configure(with_terms(self.configs[&id].clone(), change));
    }

    fn load(&mut self, id: u32) {
        let cursor = |name: &str| self.cursors.get(&(id, name.into())).cloned();
        self.publisher.configure(
            self.configs[&id].clone(),
            &cursor,
            self.conclusions.get(&id).copied(),
            self.now,
        );
        self.settle();
    }

    pub fn delete(&mut self, id: u32) {
        self.store(self.publisher.plan_cursors(SubscriptionId(id), None));
        self.configs.remove(&id);
        self.conclusions.remove(&id);
        self.publisher.delete(SubscriptionId(id));
        self.settle();
    }

    /// Kills the agent and starts it again, with the cursors as they were last saved.
    pub fn restart(&mut self) {
        self.publisher = Self::publisher(&self.logs);
        self.calls.clear();
        self.configs.clone().into_keys().for_each(|id| self.load(id));
    }

    /// As `restart`, a minute later, in a boot that began ten seconds ago.
    pub fn reboot(&mut self) {
        self.logs.iter_mut().for_each(|log| log.extent.boot_start = log.extent.head);
        self.now = Now {
            wall: self.now.wall.plus(Duration::from_secs(60)),
            uptime: Duration::from_secs(10),
        };
        self.restart();
    }

    pub fn devices(&mut self, devices: Devices) {
        self.publisher.devices_changed(devices, self.now);
        self.settle();
    }

    pub fn pass(&mut self, time: Duration) {
        self.now = Now { wall: self.now.wall.plus(time), uptime: self.now.uptime + time };
        if self
            .publisher
            .next_deadline(self.now)
            .is_some_and(|deadline| deadline <= self.now.uptime)
        {
            self.publisher.handle_timeout(self.now);
            self.settle();
        }
    }

    pub fn emit(&mut self, count: u64) {
        self.emit_to(0, count, self.now.wall);
    }

    pub fn emit_to(&mut self, stream: usize, count: u64, time: Timestamp) {
        let log = &mut self.logs[stream];
        log.times.extend((0..count).map(|_| time));
        log.extent.head = log.extent.head.plus(count);
        self.publisher.stream_changed(StreamId(stream), log.extent, self.now);
        self.settle();
    }

    /// Has the cap push out the records before `oldest`.
    pub fn age(&mut self, oldest: u64) {
        let log = &mut self.logs[0];
        (log.extent.oldest, log.extent.aged) =
            (Sequence(oldest), Some(log.times[oldest as usize - 1]));
        self.emit(0);
    }

    /// The newest call to a port.
    pub fn call(&self, port: u16) -> usize {
        self.calls
            .iter()
            .rposition(|call| call.destination.peer.port == port)
            .expect("no call to this port")
    }

    pub fn connect(&mut self, port: u16) {
        self.connect_call(self.call(port));
    }

    pub fn connect_call(&mut self, call: usize) {
        assert!(!std::mem::replace(&mut self.calls[call].up, true));
        self.publisher.connected(self.calls[call].link, self.now);
        self.settle();
    }

    pub fn lose(&mut self, call: usize) {
        self.publisher.lost(self.calls.remove(call).link, "gone", self.now);
        self.settle();
    }

    /// Waits for the next attempt on a port, and lets it succeed.
    pub fn reconnect(&mut self, port: u16) {
        self.lose(self.call(port));
        self.pass(Duration::from_secs(30));
        self.connect(port);
    }

    /// Takes up to `room` messages, and confirms none.
    pub fn take(&mut self, call: usize, room: usize) -> Vec<String> {
        let mut wire =
            Capture { logs: &self.logs, room, lines: Vec::new(), notices: &mut self.notices };
        self.publisher.transmit(self.calls[call].link, &mut wire, self.now);
        let lines = wire.lines;
        self.calls[call].sent += lines.len() as u64;
        self.settle();
        lines
    }

    pub fn pull(&mut self, port: u16, room: usize) -> String {
        self.take(self.call(port), room).join(", ")
    }

    /// Takes all that there is on a call, with TCP confirming it.
    pub fn drain_call(&mut self, call: usize) -> Vec<String> {
        let (link, mut lines) = (self.calls[call].link, Vec::new());
        while let Some(call) = self.calls.iter().position(|call| call.link == link) {
            self.publisher.delivered(link, self.calls[call].sent);
            let taken = self.take(call, 1000);
            if taken.is_empty() {
                break;
            }
            lines.extend(taken);
        }
        lines
    }

    pub fn drain(&mut self, port: u16) -> String {
        self.drain_call(self.call(port)).join(", ")
    }

    pub fn acknowledge(&mut self, port: u16, count: u64) -> Result<(), u64> {
        let result = self.publisher.acknowledge(self.calls[self.call(port)].link, count);
        self.settle();
        result
    }

    fn report(&self, id: u32) -> Node {
        let names = self.configs[&id].receivers.iter().map(|_| Node::new(SN, "receiver"));
        let entry = Node::new(SN, "subscription")
            .with(Node::leaf(SN, "id", id))
            .with(Node::new(SN, "receivers").with_all(names));
        Node::clone(
            &self.publisher.report(&Node::new(SN, "subscriptions").with(entry), self.now).children
                [0],
        )
    }

    /// The subscription's state, and then its receivers'.
    pub fn states(&self, id: u32) -> String {
        let report = self.report(id);
        let receivers = report.child(SN, "receivers").unwrap().children.iter();
        let states = receivers.map(|receiver| receiver.value_of(SN, "state").unwrap());
        Vec::from_iter(
            report.value_of(SN, "configured-subscription-state").into_iter().chain(states),
        )
        .join(" ")
    }

    /// A state leaf of the subscription's first receiver.
    pub fn leaf(&self, id: u32, local: &str) -> String {
        let report = self.report(id);
        let leaves = &report.child(SN, "receivers").unwrap().children[0].children;
        leaves
            .iter()
            .find(|leaf| *leaf.name.local == *local)
            .map(|leaf| leaf.text.clone())
            .unwrap_or_default()
    }
}

/// A record is written as its number, with "o" before it if it is of the other stream.
struct Capture<'a> {
    logs: &'a [Log],
    room: usize,
    lines: Vec<String>,
    notices: &'a mut Vec<Node>,
}

impl Wire for Capture<'_> {
    fn block(&mut self, stream: StreamId, from: Sequence) -> Option<Rc<Block>> {
        let log = &self.logs[stream.0];
        assert!((log.extent.oldest..log.extent.head).contains(&from));
        if log.damaged.contains(&from.0) {
            return Some(Block::hole(from, from.plus(1)).into());
        }
        let mut batch = Batch::default();
        for number in
            (from.0..log.extent.head.0).take(3).take_while(|number| !log.damaged.contains(number))
        {
            let body = format!("{}{number}", ["", "o"][stream.0]);
            batch.push(Event {
                time: log.times[number as usize],
                time_text: b"",
                body: body.as_bytes(),
            });
        }
        Some(batch.seal(from).into())
    }

    fn is_full(&self) -> bool {
        self.lines.len() >= self.room
    }

    fn send_record(&mut self, event: Event<'_>) {
        self.lines.push(String::from_utf8(event.body.to_vec()).unwrap());
    }

    fn send_state_change(&mut self, content: &Node) {
        let name = content.name.local.trim_start_matches("subscription-");
        let mut line = format!("{name} {}", content.value_of(SN, "id").unwrap());
        line.extend(content.value_of(SN, "purpose").map(|purpose| format!(" {purpose}")));
        line.extend(content.value_of(SN, "reason").map(|reason| format!(" {reason}")));
        line.extend(
            content.value_of(HW, "skipped-records").map(|count| format!(" skipped={count}")),
        );
        self.lines.push(line);
        self.notices.push(content.clone());
    }
}
