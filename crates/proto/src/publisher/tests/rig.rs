//! Drives a publisher as the engine does, and keeps what it sends as short lines of text.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::Duration;

use homeward_yang::filter::{Filter, FilterCompiler};
use homeward_yang::parse;
use homeward_yang::schema::module::{NACM, SN};
use homeward_yang::time::{Now, Timestamp};
use homeward_yang::{Node, Schema, TreeLimits};

use super::capture::{Capture, Logs};
use crate::access::{Policy, User};
use crate::config::{Datastore, Operation};
use crate::limits::Limits;
use crate::model::{Destination, *};
use crate::publisher::devices::{Address, AddressStatus, Device, Role};
use crate::publisher::{
    Action, Conclusion, ConnectionId, Cursor, Devices, Position, Publisher, StreamId, StreamInfo,
    SubscribeError,
};
use crate::record::{Extent, Sequence};

pub const EPOCH: Timestamp = Timestamp(1_800_000_000_000_000);
pub const STREAMS: [&str; 3] = ["NETCONF", "other", UPDATES];

pub fn receiver(name: &str, port: u16) -> Receiver {
    Receiver {
        name: name.into(),
        peer: Peer { host: "192.0.2.1".into(), port, ..Peer::default() },
        acknowledged: false,
        retry: Retry::default(),
        keepalive: Keepalive::default(),
    }
}

/// On the stream NETCONF, with the receiver "r" at port 1.
pub fn subscription(id: u32) -> Subscription {
    let params = SubscriptionParams::new(
        SubscriptionId(id),
        STREAMS[0].into(),
        SubscriptionKind::Configured(Transport::NetconfTls),
    );
    Subscription {
        params: params.into(),
        origin: Origin::default(),
        receivers: vec![receiver("r", 1)],
    }
}

pub fn with_params(
    mut subscription: Subscription,
    change: impl FnOnce(&mut SubscriptionParams),
) -> Subscription {
    change(Rc::make_mut(&mut subscription.params));
    subscription
}

pub fn xpath(text: &str) -> Option<Rc<Filter>> {
    Some(
        FilterCompiler::new(Schema::builtin().into())
            .compile(&Node::leaf(SN, "stream-xpath-filter", text))
            .unwrap(),
    )
}

fn user() -> User {
    User { name: "ann".into(), recovery: false }
}

pub fn with_eth0(index: u32) -> Devices {
    let eth0 = Device { index, role: Role::Interface(None), is_enabled: true, has_carrier: true };
    let ip = [192, 0, 2, 2].into();
    let address =
        Address { ip, device_index: index, vrf_index: None, status: AddressStatus::Usable };
    Devices { by_name: [("eth0".into(), eth0)].into(), addresses: [address].into() }
}

#[derive(Clone)]
pub struct Log {
    pub extent: Extent,
    pub times: Vec<Timestamp>,
    pub damaged: BTreeSet<u64>,
}

pub struct Call {
    pub connection: ConnectionId,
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
    pub notifications: Vec<Node>,
    /// The sessions take bundles, so their subscriptions keep step.
    pub bundles: bool,
}

impl Rig {
    pub fn new() -> Self {
        let start = Sequence(0);
        let created = Timestamp(EPOCH.0 - 3_600_000_000);
        let extent =
            Extent { oldest: start, head: start, boot_start: start, created, ..Extent::NONE };
        let logs = vec![Log { extent, times: Vec::new(), damaged: BTreeSet::new() }; STREAMS.len()];
        Self {
            publisher: Self::publisher(&logs),
            now: Now { wall: EPOCH, uptime: Duration::from_secs(60) },
            logs,
            calls: Vec::new(),
            configs: BTreeMap::new(),
            cursors: BTreeMap::new(),
            conclusions: BTreeMap::new(),
            notifications: Vec::new(),
            bundles: false,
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
        let streams = STREAMS.iter().zip(logs).map(|(name, log)| StreamInfo {
            name: name.to_string(),
            extent: log.extent,
            replays: true,
        });
        let policy = Policy::new(Schema::builtin().into(), &[]).into();
        let limits = Limits { filter_steps: 1000, ..Limits::default() };
        Publisher::new(streams.collect(), with_eth0(2), policy, limits, 1)
    }

    pub fn settle(&mut self) {
        while let Some(action) = self.publisher.poll_action(self.now) {
            match action {
                Action::Dial(connection, destination, keepalive) => {
                    assert!(self.calls.iter().all(|call| call.destination != destination));
                    self.calls.push(Call {
                        connection,
                        destination,
                        keepalive,
                        up: false,
                        sent: 0,
                    });
                }
                Action::SetKeepalive(connection, keepalive) => {
                    self.calls
                        .iter_mut()
                        .find(|call| call.connection == connection)
                        .unwrap()
                        .keepalive = keepalive;
                }
                Action::Close(connection) => {
                    self.calls.retain(|call| call.connection != connection)
                }
                Action::Concluded(id) => {
                    self.conclusions.extend(self.publisher.conclusion(id).map(|c| (id.0, c)))
                }
                Action::Wake(_)
                | Action::Sample
                | Action::Journal
                | Action::CancelRetryWait(_)
                | Action::Evaluated(..)
                | Action::Skipped(..)
                | Action::Exhausted(_)
                | Action::UpdateFailed(..)
                | Action::UndeliveredAtStopTime(..) => {}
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
        let id = subscription.params.id;
        self.store(self.publisher.plan_cursors(id, Some(&subscription)));
        self.conclusions.retain(|of, reached| {
            *of != id.0 || Some(reached.stop_time) == subscription.params.stop_time
        });
        self.configs.insert(id.0, subscription);
        self.load(id.0);
    }

    pub fn modify(&mut self, id: u32, change: impl FnOnce(&mut SubscriptionParams)) {
        self.configure(with_params(self.configs[&id].clone(), change));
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
        for id in self.configs.clone().into_keys() {
            self.load(id);
        }
    }

    /// As `restart`, a minute later, in a boot that began ten seconds ago.
    pub fn reboot(&mut self) {
        for log in self.logs.iter_mut() {
            log.extent.boot_start = log.extent.head;
        }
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
        let time = log.times[oldest as usize - 1];
        log.extent.oldest = Sequence(oldest);
        log.extent.aged = Some(crate::record::Times { latest: time, stored: time });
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
        self.publisher.connected(self.calls[call].connection, &user(), self.now);
        self.settle();
    }

    /// Takes a subscriber's session, which then goes by `port` like a call.
    pub fn accept(&mut self, port: u16) {
        let peer = receiver("", port).peer;
        let connection = self.publisher.adopt(&user(), self.now);
        let (dscp, origin, keepalive) = Default::default();
        let destination = Destination {
            transport: Transport::NetconfTls,
            peer,
            dscp,
            origin,
            device_index: None,
        };
        self.calls.push(Call { connection, destination, keepalive, up: true, sent: 0 });
    }

    pub fn establish(
        &mut self,
        port: u16,
        change: impl FnOnce(&mut SubscriptionParams),
    ) -> Result<(SubscriptionId, Option<Timestamp>), SubscribeError> {
        let mut params = SubscriptionParams::new(
            SubscriptionId(0),
            STREAMS[0].into(),
            SubscriptionKind::Dynamic,
        );
        change(&mut params);
        let result = self.publisher.establish(
            self.calls[self.call(port)].connection,
            params,
            "s".into(),
            self.now,
        );
        self.settle();
        result
    }

    /// Makes this the only rule, for every session's user.
    pub fn deny(&mut self, rule: &str) {
        self.rule(rule, "deny");
    }

    fn rule(&mut self, rule: &str, action: &str) {
        let text = format!(
            "<config><nacm xmlns='{NACM}'><groups><group><name>g</name><user-name>ann</user-name></group></groups>\
             <rule-list><name>l</name><group>g</group><rule><name>r</name>{rule}<action>{action}</action></rule></rule-list></nacm></config>"
        );
        let mut datastore = Datastore::new(Schema::builtin().into(), Limits::default());
        let config = parse(text.as_bytes(), TreeLimits::WIDEST).unwrap();
        datastore.commit(&datastore.plan_edit(&config, Operation::Merge).unwrap(), false);
        self.publisher.set_policy(self.publisher.policy().with_config(datastore.running()));
    }

    /// Lets every session's user read what is `default-deny-all`.
    #[cfg(feature = "yang-push")]
    pub fn permit_all(&mut self) {
        self.rule("", "permit");
    }

    pub fn lose(&mut self, call: usize) {
        self.publisher.lost(self.calls.remove(call).connection, "gone", self.now);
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
        let mut output = Capture {
            room,
            is_bundle: self.bundles,
            lines: Vec::new(),
            notifications: &mut self.notifications,
        };
        self.publisher.transmit(
            self.calls[call].connection,
            &mut Logs(&self.logs),
            &mut output,
            self.now,
        );
        let lines = output.lines;
        self.calls[call].sent += lines.len() as u64;
        self.settle();
        lines
    }

    pub fn pull(&mut self, port: u16, room: usize) -> String {
        self.take(self.call(port), room).join(", ")
    }

    /// Takes all that there is on a call, with TCP confirming it.
    pub fn drain_call(&mut self, call: usize) -> Vec<String> {
        let connection = self.calls[call].connection;
        let mut lines = Vec::new();
        while let Some(call) = self.calls.iter().position(|call| call.connection == connection) {
            self.publisher.delivered(connection, self.calls[call].sent);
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
        let result = self.publisher.acknowledge(self.calls[self.call(port)].connection, count);
        self.settle();
        result
    }

    fn report(&self, id: u32) -> Node {
        let names = self.configs[&id].receivers.iter().map(|_| Node::new(SN, "receiver"));
        let entry = Node::new(SN, "subscription")
            .with(Node::leaf(SN, "id", id))
            .with(Node::new(SN, "receivers").with_all(names));
        Node::clone(&self.publisher.report(&[entry.into()], self.now).children[0])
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
