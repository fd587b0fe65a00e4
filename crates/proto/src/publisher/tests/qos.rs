//! `weighting` and `dependency` (RFC 8639 2.3).

use std::time::Duration;

use homeward_yang::schema::module::SN;

use super::rig::*;
use crate::model::{SubscriptionId, SubscriptionParams};
use crate::publisher::scheduler::precedence::Precedence;

/// Subscription 1 on NETCONF and 2 on the other stream, sharing a session.
fn pair(
    first: impl FnOnce(&mut SubscriptionParams),
    second: impl FnOnce(&mut SubscriptionParams),
) -> Rig {
    let mut rig = Rig::connected(with_params(subscription(1), first));
    rig.configure(with_params(with_params(subscription(2), second), |params| {
        params.stream = STREAMS[1].into()
    }));
    rig.drain(1);
    rig
}

fn share_of_first(rig: &mut Rig, batches: usize) -> f64 {
    let sent: Vec<_> = (0..batches).flat_map(|_| rig.take(0, 50)).collect();
    sent.iter().filter(|line| !line.starts_with('o')).count() as f64 / sent.len() as f64
}

#[test]
fn a_congested_session_is_shared_in_proportion() {
    for (first, second) in [(1, 3), (10, 10), (200, 50), (255, 16), (0, 5)] {
        let mut rig =
            pair(|params| params.weighting = Some(first), |params| params.weighting = Some(second));
        for stream in 0..2 {
            rig.emit_to(stream, 5000, EPOCH);
        }
        let virtual_time = share_of_first(&mut rig, 100);
        let due = f64::from(first) / (f64::from(first) + f64::from(second));
        assert!((virtual_time - due).abs() < 0.02, "{first} to {second}: {virtual_time}");
    }
}

#[test]
fn an_idle_subscription_saves_nothing_up() {
    let mut rig = pair(|_| (), |_| ());
    rig.emit_to(1, 4000, EPOCH);
    assert_eq!(share_of_first(&mut rig, 40), 0.0);
    rig.emit_to(0, 4000, EPOCH);
    assert!((share_of_first(&mut rig, 10) - 0.5).abs() < 0.05);
}

#[test]
fn a_parent_goes_first_whatever_the_weights() {
    let mut rig = pair(
        |params| (params.dependency, params.weighting) = (Some(SubscriptionId(2)), Some(255)),
        |_| (),
    );
    rig.emit_to(0, 3, EPOCH);
    rig.emit_to(1, 4, EPOCH);
    assert_eq!(rig.pull(1, 5), "o0, o1, o2, o3, 0");
    rig.emit_to(1, 1, EPOCH);
    assert_eq!(rig.drain(1), "o4, 1, 2");
}

#[test]
fn in_a_cycle_the_oldest_record_goes_first() {
    let on =
        |id| move |params: &mut SubscriptionParams| params.dependency = Some(SubscriptionId(id));
    let mut rig = pair(on(2), on(1));
    for (second, stream) in [1, 0, 0, 1, 1, 0].into_iter().enumerate() {
        rig.emit_to(stream, 1, EPOCH.plus(Duration::from_secs(second as u64)));
    }
    assert_eq!(rig.drain(1), "o0, 0, 1, o1, o2, 2");
}

#[test]
fn a_missing_parent_is_no_dependency() {
    let mut rig = Rig::active(with_params(subscription(1), |params| {
        params.dependency = Some(SubscriptionId(7))
    }));
    assert_eq!(rig.notifications[0].value_of(SN, "dependency"), None);
    rig.emit(1);
    assert_eq!(rig.drain(1), "0");
}

#[test]
fn every_member_is_released_once_and_after_its_parent() {
    for seed in 0..500 {
        let mut random = fastrand::Rng::with_seed(seed);
        let members: Vec<_> =
            (0..8).map(|id| (SubscriptionId(id), Some(SubscriptionId(random.u32(..11))))).collect();
        let mut forest = Precedence::of(&members);
        let mut open = forest.roots.clone();
        let mut done = Vec::new();
        while let Some(group) = open.pop() {
            let own = forest.cycle(group).cloned().unwrap_or(vec![group]);
            done.extend(&own);
            let parents = own.iter().map(|&member| members[member].1.unwrap().0 as usize);
            assert!(
                parents.filter(|&parent| parent < 8).all(|parent| done.contains(&parent)),
                "seed {seed}"
            );
            open.extend(forest.release(group));
        }
        done.sort();
        assert_eq!(done, Vec::from_iter(0..8), "seed {seed}");
    }
}
