//! Random edits, events, losses, slow peers, clock steps and crashes, checked from the receivers'
//! side. `HOMEWARD_SEEDS` is how many runs to make.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use homeward_yang::time::Timestamp;

use super::rig::*;
use crate::model::{Dscp, SubscriptionId};
use crate::publisher::{ConnectionId, Devices};

const HOUR: i64 = 3_600_000_000;

/// The model: each subscription's id, its receiver's port, its filter, and that it passes every so
/// many records. The later ones pass none, and mostly share the first's session. Only some runs
/// have more than three, which has blocks indexed.
const PLAN: [(u32, u16, &str, u64); 7] = [
    (1, 1, "", 1),
    (2, 2, "/*[. mod 3 = 0]", 3),
    (3, 1, "/absent", u64::MAX),
    (4, 1, "/absent", u64::MAX),
    (5, 1, "/missing", u64::MAX),
    (6, 1, "/missing", u64::MAX),
    (7, 1, "/missing", u64::MAX),
];

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum Phase {
    #[default]
    Idle,
    Live,
    Suspended,
}

/// A subscription on one session.
#[derive(Default)]
struct View {
    phase: Phase,
    replaying: bool,
    next: Option<u64>,
}

/// One session, as its peer sees it.
#[derive(Default)]
struct PeerSession {
    /// Connections are numbered anew after a restart, and this is not.
    order: usize,
    views: [View; PLAN.len()],
    /// Written, and still on the way: lost if the session is.
    in_transit: Vec<String>,
    arrived: u64,
}

/// All that a subscription's receiver has had, over every session.
#[derive(Default)]
struct Account {
    /// Every record before this one has arrived, or may be covered by `announced`.
    frontier: u64,
    announced: Vec<Announcement>,
}

/// It covers records until its session sends the next, or the frontier passes all that it can mean.
/// Another session may still be draining meanwhile.
struct Announcement {
    session: usize,
    skipped: u64,
    head: u64,
}

impl Account {
    fn take(&mut self, line: &str, view: &mut View, session: usize, stride: u64, head: u64) {
        let skipped = line.split_once("skipped=").map_or(0, |(_, count)| count.parse().unwrap());
        view.phase = match (view.phase, line.split(' ').next().unwrap()) {
            (_, "started") => {
                self.announced.push(Announcement { session, skipped, head });
                view.replaying = true;
                view.next = None;
                Phase::Live
            }
            (Phase::Live, "replay-completed") if std::mem::take(&mut view.replaying) => Phase::Live,
            (Phase::Live, "suspended") => Phase::Suspended,
            (Phase::Suspended, "resumed") | (Phase::Live | Phase::Suspended, "modified") => {
                Phase::Live
            }
            (Phase::Live | Phase::Suspended, "terminated" | "completed") => Phase::Idle,
            (Phase::Live, record) => {
                let number: u64 = record.parse().unwrap_or_else(|_| panic!("{line} while live"));
                assert_eq!(number % stride, 0, "the filter excludes {number}");
                let expected = view.next.replace(number + stride).unwrap_or(number);
                assert_eq!(expected, number, "out of order");
                let gap = number.saturating_sub(self.frontier) / stride;
                let announced: u64 = self.announced.iter().map(|each| each.skipped).sum();
                assert!(gap <= announced, "{gap} records lost before {number}, {announced} told");
                if number >= self.frontier {
                    self.frontier = number + stride;
                    self.announced.retain(|each| each.session != session && each.head > number);
                }
                Phase::Live
            }
            (phase, _) => panic!("{line} while {phase:?}"),
        };
    }
}

struct World {
    rig: Rig,
    random: fastrand::Rng,
    sessions: BTreeMap<ConnectionId, PeerSession>,
    accounts: [Account; PLAN.len()],
    /// What has happened, for a run that fails.
    story: Vec<String>,
}

impl Drop for World {
    fn drop(&mut self) {
        if std::thread::panicking() {
            println!("{}", self.story.join("\n"));
        }
    }
}

impl World {
    fn new(seed: u64) -> Self {
        let mut rig = Rig::new();
        let mut random = fastrand::Rng::with_seed(seed);
        rig.bundles = seed % 2 == 1;
        for (id, port, filter, _) in PLAN.into_iter().take(if seed % 8 < 2 { 7 } else { 3 }) {
            let mut config = with_params(subscription(id), |params| {
                params.replay = random.bool();
                params.resume_after_reboot = random.bool();
                params.filter = Some(filter).filter(|text| !text.is_empty()).and_then(xpath);
            });
            config.origin.device = Some("eth0".try_into().unwrap());
            config.receivers = vec![receiver("r", port)];
            config.receivers[0].acknowledged = random.bool();
            rig.configure(config);
        }
        Self {
            rig,
            random,
            sessions: BTreeMap::new(),
            accounts: Default::default(),
            story: Vec::new(),
        }
    }

    fn connect(&mut self, call: usize) {
        self.story.push(format!("{:?} is up", self.rig.calls[call].connection));
        let session = PeerSession { order: self.story.len(), ..PeerSession::default() };
        self.sessions.insert(self.rig.calls[call].connection, session);
        self.rig.connect_call(call);
    }

    /// Returns how many have arrived on the session in all.
    fn arrive(&mut self, connection: ConnectionId, port: u16, count: usize) -> u64 {
        let session = self.sessions.get_mut(&connection).unwrap();
        let head = self.rig.logs[0].extent.head.0;
        for line in session.in_transit.drain(..count.min(session.in_transit.len())) {
            session.arrived += 1;
            self.story.push(format!("{connection:?} to {port}: {line}"));
            let id = line.split(' ').nth(1).map_or(port.into(), |id| id.parse::<usize>().unwrap());
            let view = &mut session.views[id - 1];
            self.accounts[id - 1].take(&line, view, session.order, PLAN[id - 1].3, head);
        }
        session.arrived
    }

    fn serve_call(&mut self) {
        let call = self.random.usize(..self.rig.calls.len());
        let connection = self.rig.calls[call].connection;
        let port = self.rig.calls[call].destination.peer.port;
        match self.random.u8(..12) {
            0 => self.rig.lose(call),
            _ if !self.rig.calls[call].up => self.connect(call),
            1..=6 => {
                let taken = self.rig.take(call, self.random.usize(1..9));
                self.sessions.get_mut(&connection).unwrap().in_transit.extend(taken);
            }
            confirmation => {
                let count = self.random.usize(1..12);
                let arrived = self.arrive(connection, port, count);
                self.rig.publisher.delivered(connection, arrived);
                if confirmation > 8 {
                    self.rig
                        .publisher
                        .acknowledge(connection, self.random.u64(..=arrived))
                        .unwrap();
                }
                self.rig.settle();
            }
        }
    }

    fn disturb(&mut self) {
        let Self { rig, random, story, .. } = self;
        let extent = rig.logs[0].extent;
        let id = random.u32(1..=rig.configs.len() as u32);
        let kind = random.u8(..45);
        story.push(format!("disturbance {kind} of {id}, at {:?}", extent.oldest..extent.head));
        match kind {
            0..=14 => rig.emit(random.u64(1..6)),
            15..=17 if extent.head > extent.oldest => {
                rig.age(random.u64(extent.oldest.0 + 1..=extent.head.0))
            }
            18 => _ = rig.logs[0].damaged.insert(extent.head.0 + 1),
            19..=21 => rig.modify(id, |params| params.purpose = Some(random.u8(..).to_string())),
            22 => rig.modify(id, |params| params.dscp = Dscp::new(random.u8(..2)).unwrap()),
            23 => {
                let _ = rig.publisher.reset(SubscriptionId(id), "r");
                rig.settle();
            }
            24 => rig.devices(Devices::default()),
            25..=27 => rig.devices(with_eth0(random.u32(2..4))),
            28 => rig.restart(),
            29 => rig.reboot(),
            30..=32 => rig.save(),
            33..=35 => {
                rig.now.wall = Timestamp(rig.now.wall.0 + random.i64(-3 * HOUR..3 * HOUR));
                rig.pass(Duration::ZERO);
            }
            36..=37 => {
                let stop_time = random.bool().then(|| Timestamp(rig.now.wall.0 + HOUR));
                rig.modify(id, |params| params.stop_time = stop_time);
            }
            _ => rig.pass(Duration::from_millis(random.u64(..20_000))),
        }
    }

    /// Left in peace, with no restart and no reset, every receiver catches up.
    fn finish(&mut self) {
        self.rig.devices(with_eth0(2));
        let ids = 1..=self.rig.configs.len() as u32;
        for id in ids.clone() {
            self.rig.modify(id, |params| params.stop_time = None);
        }
        let head = self.rig.logs[0].extent.head.0;
        self.rig.logs[0].damaged.retain(|number| *number < head);
        self.rig.emit(3);
        for _ in 0..3 {
            self.rig.pass(Duration::from_secs(60));
            for connection in Vec::from_iter(self.rig.calls.iter().map(|call| call.connection)) {
                let Some(call) = self.rig.calls.iter().position(|it| it.connection == connection)
                else {
                    continue;
                };
                if !self.rig.calls[call].up {
                    self.connect(call);
                }
                let port = self.rig.calls[call].destination.peer.port;
                let rest = self.rig.drain_call(call);
                self.sessions.get_mut(&connection).unwrap().in_transit.extend(rest);
                let arrived = self.arrive(connection, port, usize::MAX);
                let _ = self.rig.publisher.acknowledge(connection, arrived);
                self.rig.settle();
            }
        }
        for ((id, (.., stride)), account) in ids.zip(PLAN).zip(&self.accounts) {
            let last = if stride == u64::MAX { 0 } else { (head + 3).next_multiple_of(stride) };
            assert_eq!(account.frontier, last, "subscription {id}");
            assert_eq!(self.rig.states(id), "valid active");
            assert_eq!(self.rig.leaf(id, "backlog"), "0", "subscription {id}");
        }
        let places = self
            .rig
            .configs
            .values()
            .map(|it| (it.receivers[0].peer.port, it.params.dscp == Dscp::default()));
        assert_eq!(self.rig.calls.len(), BTreeSet::from_iter(places).len());
    }
}

#[test]
fn every_record_arrives_in_order_or_is_announced_as_skipped() {
    let seeds = std::env::var("HOMEWARD_SEEDS").map_or(2000, |count| count.parse().unwrap());
    for seed in 0..seeds {
        let run = || {
            let mut world = World::new(seed);
            for _ in 0..400 {
                match !world.rig.calls.is_empty() && world.random.u8(..4) > 0 {
                    true => world.serve_call(),
                    false => world.disturb(),
                }
            }
            world.finish();
        };
        assert!(std::panic::catch_unwind(run).is_ok(), "seed {seed}");
    }
}
