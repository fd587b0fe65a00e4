//! Subscriptions to datastores: when updates are made, and what a journal is given.

mod journal;

use std::rc::Rc;
use std::time::Duration;

use homeward_yang::Node;
use homeward_yang::schema::module::NACM;
use homeward_yang::time::Timestamp;

use super::rig::*;
use crate::model::push::{Push, Trigger};
use crate::model::{SubscriptionId, SubscriptionParams, UPDATES};
use crate::publisher::{Round, Snapshot};

const SECOND: Duration = Duration::from_secs(1);

fn periodic(anchor: Option<Timestamp>) -> Trigger {
    Trigger::Periodic { period: 100, anchor }
}

fn on_change(dampening: u32) -> Trigger {
    Trigger::OnChange { dampening, sync: true, excluded: Default::default() }
}

fn add(rig: &mut Rig, id: u32, trigger: Trigger, change: impl FnOnce(&mut SubscriptionParams)) {
    rig.configure(with_params(subscription(id), |params| {
        params.stream = String::new();
        params.push = Some(Push { is_operational: false, trigger });
        change(params);
    }));
}

fn watching(trigger: Trigger) -> Rig {
    let mut rig = Rig::new();
    add(&mut rig, 1, trigger, |_| {});
    connect(&mut rig);
    rig
}

fn connect(rig: &mut Rig) {
    rig.permit_all();
    rig.connect(1);
    assert!(rig.drain(1).starts_with("started"));
}

/// Shows the round a datastore whose one group has this user.
fn sample(rig: &mut Rig, round: Round, user: &str) {
    let group = (Node::new(NACM, "group").with(Node::leaf(NACM, "name", "g"))).with(Node::leaf(
        NACM,
        "user-name",
        user,
    ));
    let running =
        vec![Rc::new(Node::new(NACM, "nacm").with(Node::new(NACM, "groups").with(group)))];
    rig.publisher.next_rounds(rig.now);
    rig.publisher.sample(
        round,
        &Snapshot { running, operational: Vec::new(), partial: Vec::new() },
        rig.now,
        rig.now,
    );
    rig.settle();
}

fn change(rig: &mut Rig, user: &str) -> String {
    sample(rig, Round::Changes, user);
    rig.drain(1)
}

/// Waits until a periodic round is due, is `late` for it, and returns when it was due.
fn next_period(rig: &mut Rig, late: Duration) -> Duration {
    let due = rig.publisher.next_rounds(rig.now)[0].unwrap();
    rig.pass(due.saturating_sub(rig.now.uptime) + late);
    sample(rig, Round::Periods, "a");
    due
}

#[test]
fn late_updates_do_not_move_the_later_ones() {
    let mut rig = watching(periodic(None));
    let mut random = fastrand::Rng::with_seed(1);
    let first = rig.now.uptime;
    for count in 0..1000 {
        let due = next_period(&mut rig, Duration::from_micros(random.u64(..900_000)));
        assert_eq!(due, first + count * SECOND);
        assert_eq!(rig.drain(1).matches("<push-update").count(), 1);
    }
}

#[test]
fn anchored_updates_follow_a_step_of_the_clock() {
    let mut rig = watching(periodic(Some(Timestamp(250_000))));
    for step in [0, 0, 3_600_400_000, 0, -7_200_700_000, 0] {
        rig.now.wall.0 += step;
        next_period(&mut rig, Duration::ZERO);
        assert_eq!(rig.now.wall.0 % 1_000_000, 250_000);
        assert_eq!(rig.drain(1).matches("<push-update").count(), 1);
    }
}

#[test]
fn busy_rounds_leave_no_subscription_out_for_ever() {
    let mut rig = Rig::new();
    for id in 1..=40 {
        add(&mut rig, id, periodic(None), |params| params.filter = xpath(&format!("/*[{id} > 0]")));
    }
    connect(&mut rig);
    let mut said = String::new();
    for _ in 0..6 {
        sample(&mut rig, Round::Periods, "a");
        said += &rig.drain(1);
        rig.pass(SECOND);
    }
    assert_eq!((1..=40).find(|id| !said.contains(&format!("<id>{id}</id>"))), None);
}

#[test]
fn dampening_holds_back_all_but_the_first_change() {
    let mut rig = watching(on_change(100));
    assert!(change(&mut rig, "a").starts_with("<push-update"));
    rig.pass(SECOND);
    assert!(change(&mut rig, "b").contains("user-name=b"));
    assert_eq!(change(&mut rig, "c"), "");
    assert_eq!(rig.publisher.next_rounds(rig.now)[1], Some(rig.now.uptime + SECOND));
    rig.pass(SECOND);
    let patch = change(&mut rig, "d");
    assert!(patch.contains("user-name=d") && !patch.contains("incomplete"), "{patch}");
    assert_eq!(rig.publisher.next_rounds(rig.now)[1], None);
}

#[test]
fn changes_that_are_merged_for_a_slow_receiver_are_marked() {
    let mut rig = watching(on_change(0));
    for user in 0..300 {
        sample(&mut rig, Round::Changes, &user.to_string());
    }
    assert!(!rig.drain(1).contains("incomplete"));
    let patch = change(&mut rig, "299");
    assert!(patch.contains("user-name=299") && patch.contains("<incomplete-update"), "{patch}");
}

#[test]
fn a_journal_is_told_once_that_a_full_update_is_too_big() {
    let mut rig = Rig::new();
    add(&mut rig, 1, on_change(0), |params| params.stream = UPDATES.into());
    let huge = "x".repeat(8 << 20);
    let written = |rig: &mut Rig, user: &str| {
        rig.pass(2 * SECOND);
        sample(rig, Round::Changes, user);
        String::from_iter(
            rig.publisher.take_unwritten(rig.now).into_iter().map(|update| update.xml),
        )
    };
    assert!(written(&mut rig, &huge).contains("<incomplete-update"));
    assert_eq!(written(&mut rig, &huge), "");
    // The disk has refused that.
    rig.publisher.updates_written(&[SubscriptionId(1)], rig.now);
    assert!(written(&mut rig, &huge).contains("<incomplete-update"));
    assert!(written(&mut rig, "a").starts_with("<push-update"));
}
