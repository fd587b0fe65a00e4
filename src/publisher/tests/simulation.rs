//! Random edits, events, losses, slow peers and crashes, checked from the receiver's side.

use std::collections::BTreeMap;
use std::time::Duration;

use super::rig::*;
use crate::datastore::model::{Dscp, SubscriptionId};
use crate::publisher::{Devices, LinkId};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum Phase {
    #[default]
    Idle,
    Live,
    Suspended,
}

/// One session, as its peer sees it.
#[derive(Default)]
struct View {
    phase: Phase,
    replaying: bool,
    /// Written, and still on the way: lost if the session is.
    in_transit: Vec<String>,
    arrived: u64,
    next: Option<u64>,
}

/// All that the one receiver has had, over every session.
#[derive(Default)]
struct Observer {
    views: BTreeMap<LinkId, View>,
    /// Every record before this one has arrived, or may be covered by `announced`.
    frontier: u64,
    announced: u64,
}

impl Observer {
    fn arrive(&mut self, link: LinkId, count: usize) {
        let view = self.views.entry(link).or_default();
        for line in view.in_transit.drain(..count.min(view.in_transit.len())) {
            view.arrived += 1;
            let skipped =
                line.split_once("skipped=").map_or(0, |(_, count)| count.parse().unwrap());
            view.phase = match (view.phase, line.split(' ').next().unwrap()) {
                (_, "started") => {
                    self.announced += skipped;
                    (view.replaying, view.next) = (true, None);
                    Phase::Live
                }
                (Phase::Live, "replay-completed") if std::mem::take(&mut view.replaying) => {
                    Phase::Live
                }
                (Phase::Live, "suspended") => Phase::Suspended,
                (Phase::Suspended, "resumed") | (Phase::Live | Phase::Suspended, "modified") => {
                    Phase::Live
                }
                (Phase::Live | Phase::Suspended, "terminated") => Phase::Idle,
                (Phase::Live, record) => {
                    let number: u64 =
                        record.parse().unwrap_or_else(|_| panic!("{line} while live"));
                    assert_eq!(
                        view.next.replace(number + 1).unwrap_or(number),
                        number,
                        "out of order"
                    );
                    let gap = number.saturating_sub(self.frontier);
                    assert!(
                        gap <= self.announced,
                        "{gap} records lost before {number}, {} announced",
                        self.announced
                    );
                    if number >= self.frontier {
                        (self.frontier, self.announced) = (number + 1, 0);
                    }
                    Phase::Live
                }
                (phase, _) => panic!("{line} while {phase:?}"),
            };
        }
    }
}

fn serve_call(rig: &mut Rig, observer: &mut Observer, random: &mut fastrand::Rng) {
    let call = random.usize(..rig.calls.len());
    let link = rig.calls[call].link;
    match random.u8(..12) {
        0 => rig.lose(call),
        _ if !rig.calls[call].up => {
            observer.views.remove(&link);
            rig.connect_call(call);
        }
        1..=6 => observer
            .views
            .entry(link)
            .or_default()
            .in_transit
            .extend(rig.take(call, random.usize(1..9))),
        confirmation => {
            observer.arrive(link, random.usize(1..12));
            let arrived = observer.views[&link].arrived;
            rig.publisher.delivered(link, arrived);
            if confirmation > 8 {
                rig.publisher.acknowledge(link, random.u64(..=arrived)).unwrap();
            }
            rig.settle();
        }
    }
}

fn disturb(rig: &mut Rig, random: &mut fastrand::Rng) {
    let extent = rig.logs[0].extent;
    match random.u8(..40) {
        0..=14 => rig.emit(random.u64(1..6)),
        15..=17 if extent.head > extent.oldest => {
            rig.age(random.u64(extent.oldest.0 + 1..=extent.head.0))
        }
        18 => _ = rig.logs[0].damaged.insert(extent.head.0 + 1),
        19..=21 => rig.modify(1, |terms| terms.purpose = Some(random.u8(..).to_string())),
        22 => rig.modify(1, |terms| terms.dscp = Dscp::new(random.u8(..2)).unwrap()),
        23 => {
            let _ = rig.publisher.reset(SubscriptionId(1), "r");
            rig.settle();
        }
        24 => rig.devices(Devices::default()),
        25..=27 => rig.devices(with_eth0(random.u32(2..4))),
        28 => rig.restart(),
        29 => rig.reboot(),
        30..=32 => rig.save(),
        _ => rig.pass(Duration::from_millis(random.u64(..20_000))),
    }
}

#[test]
fn every_record_arrives_in_order_or_is_announced_as_skipped() {
    for seed in 0..1000 {
        println!("seed {seed}");
        let mut random = fastrand::Rng::with_seed(seed);
        let mut config = with_terms(subscription(1), |terms| {
            (terms.replay, terms.resume_after_reboot) = (random.bool(), random.bool());
        });
        config.origin.device = Some("eth0".try_into().unwrap());
        config.receivers[0].acknowledged = random.bool();
        let (mut rig, mut observer) = (Rig::new(), Observer::default());
        rig.bundles = seed % 2 == 1;
        rig.configure(config);
        for _ in 0..300 {
            if !rig.calls.is_empty() && random.u8(..4) > 0 {
                serve_call(&mut rig, &mut observer, &mut random);
            } else {
                disturb(&mut rig, &mut random);
            }
        }

        // Left in peace, with no restart and no reset, the receiver catches up.
        rig.devices(with_eth0(2));
        let head = rig.logs[0].extent.head.0;
        rig.logs[0].damaged.retain(|number| *number < head);
        rig.emit(1);
        rig.pass(Duration::from_secs(60));
        let call = rig.calls.len() - 1;
        let link = rig.calls[call].link;
        if !rig.calls[call].up {
            observer.views.remove(&link);
            rig.connect_call(call);
        }
        observer.views.entry(link).or_default().in_transit.extend(rig.drain_call(call));
        observer.arrive(link, usize::MAX);
        assert_eq!(
            (observer.frontier, rig.states(1)),
            (rig.logs[0].extent.head.0, "valid active".into())
        );
        assert_eq!(rig.calls.len(), 1);
    }
}
