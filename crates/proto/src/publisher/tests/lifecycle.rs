//! The transitions of RFC 8639's Figures 8 and 9, and the sharing of sessions.

use std::time::Duration;

use homeward_yang::time::Timestamp;

use super::rig::*;
use crate::model::{Dscp, Subscription, SubscriptionId};
use crate::publisher::{Devices, ResetError};

const SECOND: Duration = Duration::from_secs(1);

fn from_eth0() -> Subscription {
    let mut subscription = subscription(1);
    subscription.origin.device = Some("eth0".try_into().unwrap());
    subscription
}

fn stopping() -> Subscription {
    with_params(subscription(1), |params| params.stop_time = Some(EPOCH.plus(10 * SECOND)))
}

fn reset(rig: &mut Rig, id: u32, name: &str) -> Result<(), ResetError> {
    let result = rig.publisher.reset(SubscriptionId(id), name);
    rig.settle();
    result
}

#[test]
fn a_receiver_is_active_only_once_it_has_been_sent_its_start() {
    let mut rig = Rig::connected(subscription(1));
    assert_eq!(rig.states(1), "valid connecting");
    rig.drain(1);
    assert_eq!(rig.states(1), "valid active");
    rig.lose(0);
    assert_eq!(
        (rig.states(1), rig.leaf(1, "last-error")),
        ("valid connecting".into(), "gone".into())
    );
}

#[test]
fn an_unknown_stream_makes_a_subscription_invalid_until_it_is_modified() {
    let mut rig = Rig::new();
    rig.configure(with_params(subscription(1), |params| params.stream = "none".into()));
    assert_eq!((rig.states(1), rig.calls.len()), ("invalid disconnected".into(), 0));
    assert!(matches!(reset(&mut rig, 1, "r"), Err(ResetError::NotValid(_))));
    rig.configure(subscription(1));
    rig.connect(1);
    assert_eq!(rig.drain(1), "started 1");
    rig.modify(1, |params| params.stream = "none".into());
    assert_eq!(rig.drain(1), "terminated 1 sn:stream-unavailable");
    assert_eq!((rig.states(1), rig.calls.len()), ("invalid disconnected".into(), 0));
}

#[test]
fn a_vanished_device_invalidates_and_its_return_delivers_the_backlog() {
    let mut rig = Rig::active(from_eth0());
    rig.emit(1);
    rig.drain(1);
    rig.devices(Devices::default());
    assert_eq!(rig.drain(1), "terminated 1 hw:origin-unavailable");
    rig.emit(2);
    assert_eq!(
        (rig.states(1), rig.leaf(1, "backlog")),
        ("invalid disconnected".into(), "2".into())
    );
    rig.devices(with_eth0(7));
    assert_eq!(rig.leaf(1, "sent-event-records"), "0");
    rig.connect(1);
    assert_eq!(rig.drain(1), "started 1, 1, 2");
}

#[test]
fn a_device_with_a_new_index_is_dialled_anew() {
    let mut rig = Rig::active(from_eth0());
    rig.devices(with_eth0(7));
    assert_eq!(rig.calls[rig.call(1)].destination.device_index, Some(7));
    assert_eq!(rig.states(1), "valid connecting");
}

#[test]
fn a_modification_falls_between_the_records_before_it_and_after_it() {
    let mut rig = Rig::active(subscription(1));
    rig.emit(2);
    rig.modify(1, |params| params.purpose = Some("a".into()));
    rig.emit(1);
    rig.configure(rig.configs[&1].clone());
    assert_eq!(rig.drain(1), "0, 1, modified 1 a, 2");
}

#[test]
fn a_flood_of_modifications_ends_with_the_latest() {
    let mut rig = Rig::active(subscription(1));
    for n in 0..100 {
        rig.modify(1, |params| params.purpose = Some(n.to_string()));
    }
    assert_eq!(rig.drain(1), "modified 1 0, modified 1 1, modified 1 2, modified 1 99");
}

#[test]
fn another_stream_takes_over_at_once() {
    let mut rig = Rig::active(subscription(1));
    rig.emit_to(1, 2, EPOCH);
    rig.modify(1, |params| params.stream = "other".into());
    rig.emit(1);
    rig.emit_to(1, 1, EPOCH);
    assert_eq!(rig.drain(1), "modified 1, o2");
    rig.modify(1, |params| (params.stream, params.replay) = ("NETCONF".into(), true));
    assert_eq!(rig.drain(1), "modified 1, started 1, 0, replay-completed 1");
}

#[test]
fn receivers_come_and_go_without_disturbing_the_others() {
    let mut rig = Rig::active(subscription(1));
    rig.emit(1);
    rig.drain(1);
    rig.configure(Subscription {
        receivers: vec![receiver("r", 1), receiver("s", 2)],
        ..subscription(1)
    });
    assert_eq!(rig.states(1), "valid active connecting");
    rig.connect(2);
    rig.emit(1);
    assert_eq!(rig.drain(2), "started 1, 1");
    rig.configure(subscription(1));
    assert_eq!(rig.drain(2), "terminated 1 sn:no-such-subscription");
    assert_eq!((rig.drain(1), rig.leaf(1, "sent-event-records")), ("1".into(), "2".into()));
    assert_eq!((rig.calls.len(), rig.cursors.len()), (1, 1));
}

#[test]
fn equal_destinations_share_a_session_and_another_dscp_does_not() {
    let mut rig = Rig::active(subscription(1));
    rig.configure(subscription(2));
    assert_eq!((rig.drain(1), rig.calls.len()), ("started 2".into(), 1));
    rig.modify(2, |params| params.dscp = Dscp::new(46).unwrap());
    rig.emit(1);
    assert_eq!(rig.drain_call(0), ["modified 2", "0"]);
    rig.connect(1);
    assert_eq!((rig.drain(1), rig.calls[1].destination.dscp.value()), ("started 2, 0".into(), 46));
}

#[test]
fn a_shared_session_has_the_keepalive_that_gives_up_soonest() {
    let mut rig = Rig::active(subscription(1));
    let mut eager = subscription(2);
    eager.receivers[0].keepalive.idle_time = SECOND;
    rig.configure(eager);
    assert_eq!(rig.calls[0].keepalive.idle_time, SECOND);
    rig.delete(2);
    assert_eq!(rig.calls[0].keepalive.idle_time, 30 * SECOND);
}

#[test]
fn a_deleted_subscription_ends_before_its_namesake_starts() {
    let mut rig = Rig::active(subscription(1));
    rig.emit(2);
    rig.delete(1);
    rig.configure(subscription(1));
    assert_eq!(rig.drain(1), "terminated 1 sn:no-such-subscription, started 1");
}

#[test]
fn an_unused_session_that_never_drains_is_closed_in_the_end() {
    let mut rig = Rig::active(subscription(1));
    rig.delete(1);
    rig.pass(29 * SECOND);
    assert_eq!(rig.calls.len(), 1);
    rig.pass(SECOND);
    assert_eq!(rig.calls.len(), 0);
}

#[test]
fn reset_starts_again_on_the_same_session_and_repeats_nothing() {
    let mut rig = Rig::active(subscription(1));
    rig.emit(3);
    assert_eq!(rig.pull(1, 2), "0, 1");
    assert_eq!(reset(&mut rig, 1, "x"), Err(ResetError::NoReceiver));
    assert_eq!(reset(&mut rig, 2, "r"), Err(ResetError::NoSubscription));
    reset(&mut rig, 1, "r").unwrap();
    assert_eq!(rig.states(1), "valid connecting");
    assert_eq!(rig.drain(1), "started 1, 2");
}

#[test]
fn retries_back_off_with_jitter_to_a_bound_and_never_stop() {
    let mut rig = Rig::new();
    rig.configure(subscription(1));
    let mut waits = Vec::new();
    for failures in 0..100 {
        rig.lose(0);
        let wait = rig.publisher.next_deadline(rig.now).unwrap() - rig.now.uptime;
        let delay = (SECOND / 2 * 2u32.pow(failures.min(10))).min(30 * SECOND);
        assert!((delay / 2..=delay).contains(&wait), "{wait:?} after {failures}");
        assert_eq!(rig.leaf(1, "next-attempt"), rig.now.wall.plus(wait).to_string());
        waits.push(wait);
        rig.pass(wait);
    }
    assert!(waits[50..].iter().any(|wait| *wait != waits[50]));
}

#[test]
fn a_peer_that_hangs_up_after_its_hello_does_not_end_the_backoff() {
    let mut rig = Rig::connected(subscription(1));
    for _ in 0..6 {
        rig.reconnect(1);
    }
    rig.lose(0);
    assert!(rig.publisher.next_deadline(rig.now).unwrap() >= rig.now.uptime + 15 * SECOND);
}

#[test]
fn used_up_attempts_disconnect_until_a_reset() {
    let mut limited = subscription(1);
    limited.receivers[0].retry.max_attempts = Some(2);
    let mut rig = Rig::new();
    rig.configure(limited);
    for _ in 0..2 {
        assert_eq!(rig.states(1), "valid connecting");
        rig.lose(0);
        rig.pass(60 * SECOND);
    }
    assert_eq!((rig.states(1), rig.calls.len()), ("valid disconnected".into(), 0));
    reset(&mut rig, 1, "r").unwrap();
    assert_eq!((rig.states(1), rig.calls.len()), ("valid connecting".into(), 1));
}

#[test]
fn the_stop_time_completes_after_the_last_record_before_it() {
    let mut rig = Rig::active(stopping());
    rig.emit(2);
    rig.pass(10 * SECOND);
    rig.emit(1);
    assert_eq!(rig.states(1), "concluded disconnected");
    assert_eq!(rig.drain(1), "0, 1, completed 1");
    assert_eq!((rig.calls.len(), rig.leaf(1, "backlog")), (0, "0".into()));
}

#[test]
fn an_edit_does_not_cut_off_a_concluded_subscription_that_is_draining() {
    let mut rig = Rig::active(stopping());
    rig.emit(2);
    rig.pass(10 * SECOND);
    rig.modify(1, |params| params.purpose = Some("a".into()));
    assert_eq!(rig.drain(1), "0, 1, completed 1");
}

#[test]
fn a_stop_time_put_off_while_draining_leaves_no_hole() {
    let mut rig = Rig::active(stopping());
    rig.emit(1);
    rig.pass(11 * SECOND);
    rig.emit(1);
    rig.modify(1, |params| params.stop_time = None);
    rig.emit(1);
    assert_eq!(rig.drain(1), "0, 1, modified 1, 2");
}

#[test]
fn what_an_absent_receiver_missed_before_the_stop_time_stays_visible() {
    let mut rig = Rig::new();
    rig.configure(stopping());
    rig.emit(2);
    rig.pass(10 * SECOND);
    rig.emit(5);
    rig.restart();
    assert_eq!((rig.calls.len(), rig.leaf(1, "backlog")), (0, "2".into()));
}

#[test]
fn a_clock_step_fires_the_stop_time_and_no_timer() {
    let mut rig = Rig::connected(stopping());
    rig.configure(Subscription { receivers: vec![receiver("r", 2)], ..subscription(2) });
    rig.lose(rig.call(2));
    assert!(rig.publisher.next_deadline(rig.now).unwrap() <= rig.now.uptime + SECOND);
    rig.now.wall = rig.now.wall.plus(3600 * SECOND);
    rig.pass(Duration::ZERO);
    assert_eq!((rig.states(1), rig.calls.len()), ("concluded disconnected".into(), 1));
}

#[test]
fn only_a_new_stop_time_revives_a_concluded_subscription() {
    let mut rig = Rig::active(stopping());
    rig.pass(10 * SECOND);
    rig.drain(1);
    rig.now.wall = Timestamp(0);
    rig.reboot();
    rig.modify(1, |params| params.purpose = Some("a".into()));
    rig.devices(Devices::default());
    assert_eq!((rig.states(1), rig.calls.len()), ("concluded disconnected".into(), 0));
    rig.modify(1, |params| params.stop_time = None);
    assert_eq!((rig.states(1), rig.calls.len()), ("valid connecting".into(), 1));
}

#[test]
fn a_stop_time_that_has_passed_concludes_without_a_call() {
    let mut rig = Rig::new();
    rig.configure(with_params(subscription(1), |params| params.stop_time = Some(Timestamp(5))));
    assert_eq!((rig.states(1), rig.calls.len()), ("concluded disconnected".into(), 0));
}
