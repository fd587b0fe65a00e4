//! The delivery promise: cursors, replay, gaps and suspension.

use std::time::Duration;

use homeward_yang::schema::module::SN;
use homeward_yang::time::Timestamp;

use super::rig::*;
use crate::model::Subscription;

fn replaying(resume: bool) -> Subscription {
    with_params(subscription(1), |params| {
        params.replay = true;
        params.resume_after_reboot = resume;
    })
}

fn acknowledging(id: u32) -> Subscription {
    let mut subscription = subscription(id);
    subscription.receivers[0].acknowledged = true;
    subscription
}

fn replay_times(rig: &Rig) -> (Option<Timestamp>, Option<Timestamp>) {
    let started = rig
        .notifications
        .iter()
        .rfind(|notification| notification.name.is(SN, "subscription-started"))
        .unwrap();
    let time = |leaf| started.value_of(SN, leaf).map(|text| Timestamp::parse(text).unwrap());
    (time("replay-start-time"), time("replay-previous-event-time"))
}

#[test]
fn without_replay_a_receiver_gets_what_came_after_the_edit_even_while_it_was_away() {
    let mut rig = Rig::new();
    rig.emit(2);
    rig.configure(subscription(1));
    rig.emit(2);
    rig.restart();
    rig.connect(1);
    assert_eq!(rig.drain(1), "started 1, 2, 3");
    assert_eq!(replay_times(&rig), (None, None));
}

#[test]
fn replay_completes_once_after_the_last_record_that_was_held() {
    let mut rig = Rig::new();
    rig.emit(4);
    rig.configure(replaying(false));
    rig.connect(1);
    assert_eq!(rig.pull(1, 3), "started 1, 0, 1");
    rig.emit(1);
    assert_eq!(rig.drain(1), "2, 3, replay-completed 1, 4");
    assert_eq!(replay_times(&rig), (Some(rig.now.boot_time()), None));
}

#[test]
fn a_write_is_not_a_delivery() {
    let mut rig = Rig::active(subscription(1));
    rig.emit(3);
    assert_eq!(rig.pull(1, 9), "0, 1, 2");
    rig.publisher.delivered(rig.calls[0].connection, 2);
    assert_eq!(rig.leaf(1, "backlog"), "2");
    rig.reconnect(1);
    assert_eq!(rig.drain(1), "started 1, 1, 2");
}

#[test]
fn an_acknowledging_receiver_resumes_from_its_count_and_not_from_tcp() {
    let mut rig = Rig::active(acknowledging(1));
    rig.emit(5);
    assert_eq!(rig.drain(1), "0, 1, 2, 3, 4");
    assert_eq!(rig.acknowledge(1, 7), Err(6));
    assert_eq!((rig.acknowledge(1, 3), rig.acknowledge(1, 1)), (Ok(()), Ok(())));
    rig.reconnect(1);
    assert_eq!(rig.drain(1), "started 1, 2, 3, 4");
}

#[test]
fn one_count_covers_every_subscription_of_the_session() {
    let mut rig = Rig::active(acknowledging(1));
    rig.configure(with_params(acknowledging(2), |params| params.stream = "other".into()));
    rig.emit(2);
    rig.emit_to(1, 2, EPOCH);
    assert_eq!(rig.drain(1), "started 2, 0, 1, o0, o1");
    rig.acknowledge(1, 5).unwrap();
    assert_eq!((rig.leaf(1, "backlog"), rig.leaf(2, "backlog")), ("0".into(), "1".into()));
}

#[test]
fn subscriptions_on_one_session_take_turns() {
    let mut rig = Rig::active(subscription(1));
    rig.configure(with_params(subscription(2), |params| params.stream = "other".into()));
    rig.drain(1);
    rig.emit(100);
    rig.emit_to(1, 1, EPOCH);
    assert!([rig.pull(1, 2), rig.pull(1, 2)].iter().any(|taken| taken.contains("o0")));
}

#[test]
fn replay_alone_reaches_back_to_the_boot_and_points_at_what_came_before() {
    let mut rig = Rig::active(replaying(false));
    rig.emit(2);
    rig.drain(1);
    rig.save();
    rig.emit(3);
    rig.reboot();
    rig.emit(1);
    rig.connect(1);
    assert_eq!(rig.drain(1), "started 1 skipped=3, 5, replay-completed 1");
    assert_eq!(replay_times(&rig), (Some(rig.now.boot_time()), Some(EPOCH)));
}

#[test]
fn resumes_from_confirmed_cursor_after_power_cut() {
    let mut rig = Rig::active(replaying(true));
    rig.emit(2);
    rig.drain(1);
    rig.save();
    rig.pass(Duration::from_secs(1));
    rig.emit(2);
    rig.reboot();
    rig.emit(1);
    rig.connect(1);
    assert_eq!(rig.drain(1), "started 1, 2, 3, 4, replay-completed 1");
    assert_eq!(replay_times(&rig), (Some(EPOCH), Some(EPOCH)));
}

#[test]
fn a_receiver_whose_cursor_was_lost_starts_at_the_oldest_record() {
    let mut rig = Rig::active(replaying(true));
    rig.emit(4);
    rig.age(2);
    rig.cursors.clear();
    rig.reboot();
    rig.connect(1);
    assert_eq!(rig.drain(1), "started 1, 2, 3, replay-completed 1");
}

#[test]
fn an_absent_receiver_that_was_overtaken_is_told_until_it_has_heard() {
    let mut rig = Rig::new();
    rig.configure(subscription(1));
    rig.emit(6);
    rig.age(4);
    assert_eq!((rig.leaf(1, "backlog"), rig.leaf(1, "skipped-records")), ("2".into(), "4".into()));
    rig.connect(1);
    assert_eq!(rig.pull(1, 1), "started 1 skipped=4");
    rig.reconnect(1);
    assert_eq!(rig.drain(1), "started 1 skipped=4, 4, 5");
    rig.reconnect(1);
    assert_eq!((rig.drain(1), rig.leaf(1, "skipped-records")), ("started 1".into(), "4".into()));
}

#[test]
fn a_slow_receiver_is_suspended_and_resumed_once_its_session_has_drained() {
    let mut rig = Rig::active(subscription(1));
    rig.emit(9);
    assert_eq!(rig.pull(1, 2), "0, 1");
    rig.age(2);
    assert_eq!(rig.states(1), "valid active");
    rig.age(5);
    assert_eq!(rig.pull(1, 9), "suspended 1 sn:unsupportable-volume");
    assert_eq!((rig.pull(1, 9), rig.states(1)), (String::new(), "valid suspended".into()));
    rig.age(7);
    assert_eq!(rig.drain(1), "resumed 1, started 1 skipped=5, 7, 8");
    assert_eq!(
        (rig.states(1), rig.leaf(1, "skipped-records")),
        ("valid active".into(), "5".into())
    );
}

#[test]
fn only_the_latest_modification_ends_a_suspension() {
    let mut rig = Rig::active(subscription(1));
    rig.emit(3);
    rig.age(2);
    rig.modify(1, |params| params.purpose = Some("a".into()));
    rig.modify(1, |params| params.purpose = Some("b".into()));
    assert_eq!(
        rig.drain(1),
        "suspended 1 sn:unsupportable-volume, modified 1 b, started 1 b skipped=2, 2"
    );
}

#[test]
fn a_suspended_receiver_goes_back_to_connecting_on_loss_or_reset() {
    for lose in [true, false] {
        let mut rig = Rig::active(subscription(1));
        rig.emit(3);
        rig.age(2);
        rig.pull(1, 9);
        if lose {
            rig.reconnect(1);
        } else {
            rig.publisher.reset(rig.configs[&1].params.id, "r").unwrap();
        }
        assert_eq!(rig.states(1), "valid connecting");
        assert_eq!(rig.drain(1), "started 1 skipped=2, 2");
    }
}

#[test]
fn damage_is_announced_where_it_is() {
    let mut rig = Rig::new();
    rig.emit(5);
    rig.logs[0].damaged.insert(2);
    rig.configure(replaying(false));
    rig.connect(1);
    assert_eq!(rig.drain(1), "started 1, 0, 1, started 1 skipped=1, 3, 4, replay-completed 1");
}

#[test]
fn a_producers_clock_does_not_decide_what_falls_before_the_stop_time() {
    let stop = EPOCH.plus(Duration::from_secs(100));
    let mut rig = Rig::active(with_params(subscription(1), |params| params.stop_time = Some(stop)));
    rig.emit_to(0, 2, stop.plus(Duration::from_secs(1)));
    assert_eq!(rig.drain(1), "0, 1");
}

#[test]
fn a_mistyped_stream_costs_no_cursor() {
    let mut rig = Rig::new();
    rig.configure(subscription(1));
    rig.emit(2);
    rig.modify(1, |params| params.stream = "NETCONFF".into());
    rig.restart();
    rig.emit(1);
    rig.configure(subscription(1));
    rig.connect(1);
    assert_eq!(rig.drain(1), "started 1, 0, 1, 2");
}

#[test]
fn what_a_change_of_stream_leaves_behind_is_announced() {
    let mut rig = Rig::active(subscription(1));
    rig.emit(5);
    assert_eq!(rig.pull(1, 2), "0, 1");
    rig.modify(1, |params| params.stream = "other".into());
    assert_eq!(rig.drain(1), "modified 1, started 1 skipped=3");
    assert_eq!(rig.leaf(1, "skipped-records"), "3");
}
