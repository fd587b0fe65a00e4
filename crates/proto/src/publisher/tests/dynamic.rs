//! Figure 1, filters, and access rules on live subscriptions.

use std::time::Duration;

use homeward_yang::time::Timestamp;

use super::rig::*;
use crate::model::{SubscriptionId, SubscriptionKind, SubscriptionParams};
use crate::publisher::SubscribeError;

const FIRST: SubscriptionId = SubscriptionId(1 << 31);
const MINUTE: Duration = Duration::from_secs(60);
/// It takes far more than the rig's budget on record 2, and passes any other.
const COSTLY: &str =
    "/*[. != 2 or re-match(concat(.,.,.,.,.,.,.,.,.,.,.,.,.,.,.,.), '((2?){30}){30}x')]";

fn at(seconds: i64) -> Timestamp {
    Timestamp(EPOCH.0 + seconds * 1_000_000)
}

/// A session at port 9, and records 0 to 3 that happened 40, 30, 20 and 10 seconds ago.
fn with_history() -> Rig {
    let mut rig = Rig::new();
    for age in (1..=4).rev() {
        rig.emit_to(0, 1, at(-10 * age));
    }
    rig.accept(9);
    rig
}

fn modify(
    rig: &mut Rig,
    change: impl FnOnce(&mut SubscriptionParams),
) -> Result<(), SubscribeError> {
    let connection = rig.calls[rig.call(9)].connection;
    let mut params = rig.publisher.established(connection, FIRST)?.clone();
    change(&mut params);
    rig.publisher.modify(connection, params, rig.now)
}

#[test]
fn a_dynamic_subscription_starts_at_the_next_record_with_no_notification() {
    let mut rig = with_history();
    assert_eq!(rig.establish(9, |_| ()), Ok((FIRST, None)));
    rig.emit(2);
    assert_eq!(rig.drain(9), "4, 5");
    rig.save();
    assert!(rig.cursors.is_empty());
}

#[test]
fn a_replay_keeps_to_its_times_and_reaches_past_a_reboot() {
    let mut rig = with_history();
    rig.reboot();
    rig.accept(9);
    rig.establish(9, |params| {
        params.replay_from = Some(at(-30));
        params.stop_time = Some(at(-15));
    })
    .unwrap();
    rig.emit(1);
    assert_eq!(rig.drain(9), "1, 2, replay-completed 2147483648, completed 2147483648");
    assert!(!rig.publisher.is_dynamic(FIRST));
}

#[test]
fn a_start_before_the_log_is_revised() {
    let mut rig = with_history();
    rig.age(2);
    assert_eq!(
        rig.establish(9, |params| params.replay_from = Some(at(-35))),
        Ok((FIRST, Some(at(-30))))
    );
    rig.emit(1);
    assert_eq!(rig.drain(9), "2, 3, replay-completed 2147483648, 4");
}

#[test]
fn a_refusal_leaves_nothing_behind() {
    let mut rig = with_history();
    assert_eq!(
        rig.establish(9, |params| params.stream = "none".into()),
        Err(SubscribeError::NoStream)
    );
    assert_eq!(
        rig.establish(9, |params| params.replay_from = Some(at(0))),
        Err(SubscribeError::StartNotPast)
    );
    assert_eq!(
        rig.establish(9, |params| params.stop_time = Some(at(0))),
        Err(SubscribeError::StopTooEarly)
    );
    rig.establish(9, |_| ()).unwrap();
    assert_eq!(
        rig.establish(9, |params| params.kind = SubscriptionKind::Rfc5277),
        Err(SubscribeError::SessionTaken(SubscriptionKind::Dynamic))
    );
    let bad = |params: &mut SubscriptionParams| {
        params.stop_time = Some(at(-1));
        params.filter = xpath("false()");
    };
    assert_eq!(modify(&mut rig, bad), Err(SubscribeError::StopTooEarly));
    rig.emit(1);
    assert_eq!(rig.drain(9), "4");
}

#[test]
fn only_its_session_deletes_it_and_only_a_kill_is_announced() {
    let mut rig = Rig::active(subscription(1));
    rig.accept(9);
    let own = rig.calls[rig.call(9)].connection;
    let other = rig.calls[rig.call(1)].connection;
    let ids = [(); 2].map(|()| rig.establish(9, |_| ()).unwrap().0);
    rig.emit(1);
    assert_eq!(rig.publisher.cancel(other, ids[0]), Err(SubscribeError::NoSubscription));
    assert_eq!(rig.publisher.cancel(other, SubscriptionId(1)), Err(SubscribeError::NoSubscription));
    assert_eq!(rig.publisher.kill(SubscriptionId(1)), Err(SubscribeError::NoSubscription));
    assert_eq!((rig.publisher.cancel(own, ids[0]), rig.publisher.kill(ids[1])), (Ok(()), Ok(())));
    assert_eq!(rig.drain(9), "terminated 2147483649 sn:no-such-subscription");
}

#[test]
fn it_keeps_a_call_home_session_open_and_ends_with_it() {
    let mut rig = Rig::active(subscription(1));
    rig.establish(1, |_| ()).unwrap();
    rig.delete(1);
    rig.pass(10 * MINUTE);
    rig.emit(1);
    assert_eq!(rig.drain(1), "terminated 1 sn:no-such-subscription, 0");
    rig.lose(0);
    rig.pass(MINUTE);
    assert!(rig.calls.is_empty() && !rig.publisher.is_dynamic(FIRST));
}

#[test]
fn an_overtaken_subscriber_is_told_the_count_or_timed_out() {
    let mut rig = with_history();
    rig.establish(9, |_| ()).unwrap();
    rig.emit(4);
    rig.age(7);
    assert_eq!(
        rig.drain(9),
        "suspended 2147483648 sn:unsupportable-volume, resumed 2147483648 skipped=3, 7"
    );
    rig.emit(2);
    rig.age(9);
    rig.pass(MINUTE);
    assert_eq!(
        rig.drain(9),
        "suspended 2147483648 sn:unsupportable-volume, terminated 2147483648 sn:suspension-timeout"
    );
}

#[test]
fn an_rfc_5277_client_gets_its_own_marks_and_is_told_of_gaps() {
    let mut rig = with_history();
    rig.logs[0].damaged.insert(2);
    rig.establish(9, |params| {
        params.kind = SubscriptionKind::Rfc5277;
        params.replay_from = Some(at(-30));
        params.stop_time = Some(at(5));
    })
    .unwrap();
    assert_eq!(
        rig.establish(9, |_| ()),
        Err(SubscribeError::SessionTaken(SubscriptionKind::Rfc5277))
    );
    rig.emit(1);
    rig.pass(MINUTE);
    assert_eq!(rig.drain(9), "1, records-skipped 1, 3, replayComplete, 4, notificationComplete");
    assert!(rig.establish(9, |_| ()).is_ok());
}

#[test]
fn excluded_records_are_counted_and_move_the_cursor() {
    let mut rig =
        Rig::active(with_params(subscription(1), |params| params.filter = xpath("/* mod 4 = 1")));
    rig.emit(8);
    assert_eq!(rig.drain(1), "1, 5");
    rig.emit(1);
    assert_eq!(rig.drain(1), "");
    assert_eq!(
        ["sent-event-records", "excluded-event-records", "backlog"].map(|leaf| rig.leaf(1, leaf)),
        ["2", "7", "0"]
    );
}

#[test]
fn a_new_filter_holds_from_its_notification_on() {
    let mut rig = Rig::active(subscription(1));
    rig.emit(2);
    rig.modify(1, |params| params.filter = xpath("/* mod 2 = 1"));
    rig.emit(2);
    assert_eq!(rig.drain(1), "0, 1, modified 1, 3");
}

#[test]
fn a_named_filter_is_followed_until_it_goes() {
    let mut rig = with_history();
    rig.establish(9, |params| params.filter_name = Some("f".into())).unwrap();
    rig.emit(1);
    let odd = xpath("/* mod 2 = 1");
    rig.publisher.review_named_filters(&|_, _| Some(odd.clone()));
    rig.emit(3);
    assert_eq!(rig.drain(9), "4, modified 2147483648, 5, 7");
    rig.publisher.review_named_filters(&|_, _| None);
    assert_eq!(rig.drain(9), "terminated 2147483648 sn:filter-unavailable");
}

#[test]
fn a_filter_over_its_budget_suspends_only_its_own_subscription() {
    let mut rig = Rig::active(subscription(1));
    rig.configure(with_params(subscription(2), |params| params.filter = xpath(COSTLY)));
    rig.drain(1);
    rig.emit(4);
    let mut sent: Vec<_> = rig.drain_call(0);
    sent.sort();
    assert_eq!(sent.join(", "), "0, 0, 1, 1, 2, 3, suspended 2 sn:insufficient-resources");
    assert_eq!([rig.states(1), rig.states(2)], ["valid active", "valid suspended"]);
    rig.pass(MINUTE);
    assert_eq!(rig.drain(1), "resumed 2, started 2 skipped=1, 3");
}

#[test]
fn modifying_a_suspended_subscription_resumes_it_with_nothing_lost() {
    let mut rig = with_history();
    rig.establish(9, |params| (params.filter, params.replay_from) = (xpath(COSTLY), Some(at(-30))))
        .unwrap();
    assert_eq!(rig.drain(9), "1, suspended 2147483648 sn:insufficient-resources");
    modify(&mut rig, |params| params.filter = xpath("true()")).unwrap();
    rig.pass(2 * MINUTE);
    assert_eq!(rig.drain(9), "2, 3, replay-completed 2147483648");
}

#[test]
fn new_rules_take_effect_on_live_subscriptions() {
    let mut rig = Rig::active(subscription(1));
    rig.accept(9);
    rig.establish(9, |_| ()).unwrap();
    rig.deny("<notification-name>n</notification-name>");
    rig.emit(2);
    assert_eq!([rig.drain(1), rig.drain(9), rig.leaf(1, "excluded-event-records")], ["", "", "2"]);
    rig.deny("<path>/ietf-subscribed-notifications:streams/stream[name='NETCONF']</path>");
    rig.emit(1);
    assert_eq!(
        [rig.drain(1), rig.drain(9)],
        ["terminated 1 sn:stream-unavailable", "terminated 2147483648 sn:stream-unavailable"]
    );
    assert_eq!(rig.leaf(1, "last-error"), "the user \"ann\" may not read the stream \"NETCONF\"");
    assert_eq!(rig.establish(9, |_| ()), Err(SubscribeError::StreamDenied));
    rig.deny("<rpc-name>lock</rpc-name>");
    assert_eq!(rig.drain(1), "started 1, 2");
}

#[test]
fn moving_the_stop_time_keeps_a_change_of_filter_in_its_place() {
    let mut rig = with_history();
    rig.establish(9, |params| params.filter_name = Some("f".into())).unwrap();
    rig.emit(1);
    let odd = xpath("/* mod 2 = 1");
    rig.publisher.review_named_filters(&|_, _| Some(odd.clone()));
    rig.emit(2);
    modify(&mut rig, |params| params.stop_time = Some(at(600))).unwrap();
    assert_eq!(rig.drain(9), "4, modified 2147483648, 5");
}

#[test]
fn records_whose_filter_is_forgotten_are_announced_as_skipped() {
    let mut rig = Rig::active(subscription(1));
    for number in 0..7 {
        let filter = xpath(&format!("/* = {number}"));
        rig.configure(with_params(subscription(1), |params| params.filter = filter));
        rig.emit(1);
    }
    let expected =
        "modified 1, 0, modified 1, 1, modified 1, 2, modified 1, started 1 skipped=3, 6";
    assert_eq!(rig.drain(1), expected);
}

#[test]
fn a_stuck_filter_ends_at_the_stop_time_and_the_loss_is_told() {
    let mut rig = with_history();
    rig.establish(9, |params| {
        params.kind = SubscriptionKind::Rfc5277;
        params.filter = xpath(COSTLY);
        params.replay_from = Some(at(-30));
        params.stop_time = Some(at(5));
    })
    .unwrap();
    assert_eq!(rig.drain(9), "1");
    rig.pass(Duration::from_secs(6));
    assert_eq!(rig.drain(9), "records-skipped 2, notificationComplete");
}
