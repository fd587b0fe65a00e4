//! Journalled on-change subscriptions, with a journal that fills and receivers that come and go.

use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;

use homeward_yang::Node;
use homeward_yang::schema::module::{HW, NACM, SN};

use super::{SECOND, on_change};
use crate::model::push::Push;
use crate::model::{SubscriptionParams, UPDATES};
use crate::publisher::tests::rig::{Rig, receiver, subscription, with_params};
use crate::publisher::{BlockSource, NotificationSink, Outgoing, Round, Snapshot, StreamId};
use crate::record::{Batch, Block, Event, Sequence};

const JOURNAL: StreamId = StreamId(2);
const JOURNAL_BYTES: usize = 64 << 10;
/// So that a full update takes an eighth of the journal.
const PADDING: usize = 8 << 10;

/// What one receiver has made of one subscription's updates.
#[derive(Default)]
struct Copy {
    /// The version of the state. `None` after a gap or a lost session, until a full update.
    version: Option<u32>,
    patches: u64,
    gaps: u64,
}

struct Journal<'a> {
    records: &'a VecDeque<String>,
    oldest: Sequence,
}

impl BlockSource for Journal<'_> {
    fn block(&mut self, stream: StreamId, from: Sequence) -> Option<Rc<Block>> {
        self.block_at_hand(stream, from)
    }

    fn block_at_hand(&self, _: StreamId, from: Sequence) -> Option<Rc<Block>> {
        let mut batch = Batch::default();
        for body in self.records.iter().skip(from.since(self.oldest) as usize).take(5) {
            let time = super::EPOCH;
            batch.push(Event { time, time_text: b"", body: body.as_bytes(), json: b"" });
        }
        Some(batch.seal(from, 0).into())
    }

    fn is_reading(&self) -> bool {
        false
    }
}

struct Peer<'a> {
    room: usize,
    sent: u64,
    copies: &'a mut BTreeMap<u32, Copy>,
}

impl Peer<'_> {
    fn apply(&mut self, params: &SubscriptionParams, update: &str) {
        self.sent += 1;
        let copy = self.copies.entry(params.id.0).or_default();
        let version = update.split_once(">v").and_then(|(_, rest)| rest.split_once('<'));
        let version = version.map(|(number, _)| number.parse().unwrap());
        if update.starts_with("<push-update") || version.is_none() {
            copy.version = version;
            return;
        }
        copy.patches += 1;
        if let Some(known) = &mut copy.version {
            *known += 1;
            assert_eq!(Some(*known), version, "a patch does not follow from the copy");
        }
    }
}

impl NotificationSink for Peer<'_> {
    fn is_full(&self) -> bool {
        self.sent >= self.room as u64
    }

    fn send_record(&mut self, params: &Rc<SubscriptionParams>, outgoing: Outgoing<'_>) {
        self.apply(params, str::from_utf8(outgoing.content).unwrap());
    }

    fn send_update(
        &mut self,
        params: &Rc<SubscriptionParams>,
        _: &'static str,
        _: &str,
        content: &str,
    ) {
        self.apply(params, content);
    }

    fn send_state_change(&mut self, params: &Rc<SubscriptionParams>, content: &Node) {
        self.sent += 1;
        if content.name.is(SN, "subscription-started") {
            let copy = self.copies.entry(params.id.0).or_default();
            copy.version = None;
            copy.gaps += u64::from(content.child(HW, "skipped-records").is_some());
        }
    }
}

/// Each subscription has a receiver at every port, from 1 on.
struct Device {
    rig: Rig,
    records: VecDeque<String>,
    version: u32,
    copies: BTreeMap<u16, BTreeMap<u32, Copy>>,
}

impl Device {
    fn new(subscriptions: u32, ports: u16) -> Self {
        let mut device =
            Self { rig: Rig::new(), records: VecDeque::new(), version: 0, copies: BTreeMap::new() };
        for id in 1..=subscriptions {
            let mut config = with_params(subscription(id), |params| {
                params.stream = UPDATES.into();
                params.push = Some(Push { is_operational: false, trigger: on_change(0) });
            });
            config.receivers = (1..=ports).map(|port| receiver(&port.to_string(), port)).collect();
            device.rig.configure(config);
        }
        device.restart();
        device
    }

    fn restart(&mut self) {
        self.rig.save();
        self.rig.restart();
        self.rig.publisher.limits_mut().update_journal_bytes = JOURNAL_BYTES as u64;
        self.rig.publisher.note_restart();
        self.rig.permit_all();
        self.write(&mut |_| {});
    }

    fn sample(&mut self) {
        let group = Node::new(NACM, "group").with(Node::leaf(NACM, "name", "g")).with(Node::leaf(
            NACM,
            "user-name",
            "x".repeat(PADDING),
        ));
        let nacm = Node::new(NACM, "nacm")
            .with(Node::leaf(NACM, "read-default", format_args!("v{}", self.version)))
            .with(Node::new(NACM, "groups").with(group));
        let snapshot =
            Snapshot { running: vec![nacm.into()], operational: Vec::new(), partial: Vec::new() };
        self.rig.publisher.sample(Round::Changes, &snapshot, self.rig.now, self.rig.now);
    }

    fn change(&mut self) {
        self.version += 1;
        self.sample();
    }

    /// Appends one batch. `meanwhile` runs before the publisher is told that it has been written.
    fn write(&mut self, meanwhile: &mut dyn FnMut(&mut Self)) {
        self.sample();
        let batch = self.rig.publisher.take_unwritten(self.rig.now);
        let extent = &mut self.rig.logs[JOURNAL.0].extent;
        for update in batch {
            extent.head = extent.head.plus(1);
            extent.bytes += update.xml.len() as u64;
            self.records.push_back(update.xml);
        }
        while extent.bytes > JOURNAL_BYTES as u64 {
            extent.bytes -= self.records.pop_front().unwrap().len() as u64;
            extent.oldest = extent.oldest.plus(1);
        }
        self.rig.publisher.stream_changed(JOURNAL, *extent, self.rig.now);
        meanwhile(self);
        self.rig.publisher.updates_written(&[], self.rig.now);
        self.rig.settle();
    }

    /// Connects if need be, and takes and confirms up to `room` messages. Returns how many came.
    fn pull(&mut self, port: u16, room: usize) -> u64 {
        let call = self.rig.call(port);
        if !self.rig.calls[call].up {
            self.rig.connect(port);
        }
        let oldest = self.rig.logs[JOURNAL.0].extent.oldest;
        let copies = self.copies.entry(port).or_default();
        let mut journal = Journal { records: &self.records, oldest };
        let mut peer = Peer { room, sent: 0, copies };
        let call = &mut self.rig.calls[call];
        self.rig.publisher.transmit(call.connection, &mut journal, &mut peer, self.rig.now);
        call.sent += peer.sent;
        self.rig.publisher.delivered(call.connection, call.sent);
        peer.sent
    }

    fn hang_up(&mut self, port: u16) {
        self.rig.lose(self.rig.call(port));
        self.rig.pass(3600 * SECOND);
    }

    /// With no change to the state, the receiver takes a few messages at a time until it has all.
    fn catch_up(&mut self, port: u16) {
        let mut silences = 0;
        for _ in 0..1000 {
            silences = if self.pull(port, 3) == 0 { silences + 1 } else { 0 };
            self.write(&mut |_| {});
            if silences == 3 {
                return;
            }
        }
        panic!("the receiver at port {port} is sent updates without end");
    }

    fn head(&self) -> Sequence {
        self.rig.logs[JOURNAL.0].extent.head
    }
}

#[test]
fn a_full_journal_reaches_each_receiver_whole_and_nothing_more_is_written() {
    for (subscriptions, is_restarted) in [(1, false), (1, true), (12, false), (12, true)] {
        let mut device = Device::new(subscriptions, 2);
        for _ in 0..300 / subscriptions {
            device.change();
            device.write(&mut |_| {});
        }
        let before = device.records.len();
        if is_restarted {
            device.restart();
        }
        let held = device.records.iter().filter(|record| record.contains("<edit>")).count();
        assert!(held + subscriptions as usize >= before, "{held} of {before} are left");
        let head = device.head();
        for port in [1, 2] {
            device.catch_up(port);
            let copies = device.copies[&port].values();
            assert_eq!(copies.clone().map(|copy| copy.patches).sum::<u64>(), held as u64);
            for copy in copies {
                assert_eq!((copy.version, copy.gaps), (Some(device.version), 1));
            }
        }
        assert_eq!(device.head(), head);
    }
}

#[test]
fn whatever_has_happened_each_copy_ends_up_right_with_no_more_writes() {
    for seed in 0..25 {
        let mut random = fastrand::Rng::with_seed(seed);
        let subscriptions = random.u32(1..10);
        let ports = random.u16(1..4);
        let mut device = Device::new(subscriptions, ports);
        for _ in 0..100 {
            let port = random.u16(1..=ports);
            match random.u8(..40) {
                0 => device.restart(),
                1 => device.rig.permit_all(),
                2..5 => device.hang_up(port),
                5..15 => device.change(),
                15..20 => device.write(&mut |_| {}),
                20..25 => device.write(&mut |device| {
                    device.change();
                    device.pull(port, 50);
                }),
                _ => _ = device.pull(port, random.usize(1..20)),
            }
        }
        device.write(&mut |_| {});
        let head = device.head();
        for port in 1..=ports {
            device.catch_up(port);
            let versions = Vec::from_iter(device.copies[&port].values().map(|copy| copy.version));
            assert_eq!(versions, vec![Some(device.version); subscriptions as usize], "seed {seed}");
        }
        assert_eq!(device.head(), head, "seed {seed}");
    }
}
