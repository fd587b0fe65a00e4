"""Dynamic subscriptions (RFC 8639 2.4, RFC 8640), through each client."""

from datetime import datetime

import pytest

from rig.commands import with_file_replaced
from rig.configuration import REPLAY, subscription
from rig.events import dated, numbers_of
from rig.subscribing import (
    ALARMS_ONLY,
    FROM_THE_START,
    delete,
    establish,
    in_seconds,
    kill,
    modify,
    operation,
    xpath,
)
from rig.waiting import LEEWAY, until
from rig.xmlns import ALARMS, SN, identity, local_name, select, text, texts

IDS = "sn:subscriptions/sn:subscription/sn:id"


def reason(name):
    return f"ietf-subscribed-notifications:{name}"


def test_a_subscription_is_established_modified_and_deleted(new_agent, connect, yanglint):
    peer = connect()
    new_agent.publish([100])
    id = peer.subscribe(establish())
    assert id >= 1 << 31
    new_agent.publish(range(4))
    assert peer.take_events(4) == [0, 1, 2, 3]

    # yanglint reads the requests too, and wants their prefixes declared.
    peer.call(modify(id, xpath(ALARMS_ONLY, f'xmlns:ietf-alarms="{ALARMS}"')))
    new_agent.publish(range(4, 9))
    assert peer.take_events(3) == [4, 6, 8]
    leaves = ("sn:sent-event-records", "sn:excluded-event-records", "sn:state")
    assert [new_agent.state(leaf, id) for leaf in leaves] == ["7", "2", "active"]
    state = new_agent.get()

    peer.call(delete(id))
    new_agent.publish([10])
    peer.subscribe(establish())
    new_agent.publish([11])
    assert peer.take_events(1) == [11]
    yanglint.sessions([peer], state)
    yanglint.data("get", state)


def test_a_session_has_many_and_they_end_with_it(new_agent, connect):
    peer = connect()
    filters = (xpath(f"/*[resource = 'port-{number}']") for number in (0, 2, 4, 6, 8))
    ids = [peer.subscribe(establish(each)) for each in filters]
    assert texts(new_agent.get(), IDS) == [str(id) for id in ids]
    new_agent.publish(range(10))
    assert sorted(peer.take_events(5)) == [0, 2, 4, 6, 8]
    new_agent.call(f"<kill-session><session-id>{peer.id}</session-id></kill-session>")
    assert texts(new_agent.get(), IDS) == []


def test_only_its_session_changes_it_and_a_kill_is_announced(
    new_agent, connect, receiver, yanglint
):
    peer = connect()
    id = peer.subscribe(establish())
    new_agent.configure(subscription(receiver))
    with new_agent.session() as other:
        for request in (delete(id), modify(id, xpath("/*")), kill(1), delete(1), kill(id + 1)):
            assert other.refusal(request)[:2] == ("invalid-value", reason("no-such-subscription"))
        assert peer.refusal(kill(id)).tag == "access-denied"
        other.call(kill(id))
    ended = peer.expect("subscription-terminated")
    assert (text(ended, "sn:id"), identity(ended, "sn:reason")) == (
        str(id),
        (SN, "no-such-subscription"),
    )
    assert texts(new_agent.get(), IDS) == ["1"]
    yanglint.sessions([peer])


def test_a_replay_reaches_back_before_the_boot(new_agent, connect, directory, yanglint):
    new_agent.start()
    new_agent.publish(range(3))
    new_agent.kill()
    boot_id = directory / "boot_id"
    boot_id.write_text("0d9c1a52-7a0e-4c5b-9a39-5f0f6d1c2b77\n")
    new_agent.launcher = with_file_replaced("/proc/sys/kernel/random/boot_id", boot_id)
    peer = connect()
    new_agent.publish(range(3, 6))
    reply = peer.call(establish(FROM_THE_START))
    created = "sn:streams/sn:stream[sn:name='NETCONF']/sn:replay-log-creation-time"
    assert text(reply, "sn:replay-start-time-revision") == text(new_agent.get(), created)
    new_agent.publish([6])
    assert numbers_of(peer.take_before("replay-completed")) == list(range(6))
    assert peer.take_events(1) == [6]
    yanglint.sessions([peer])


def test_a_replay_keeps_to_its_times_whatever_their_offset(new_agent, connect, yanglint):
    peer = connect()
    assert new_agent.offer(dated(hour, f"2020-01-01T0{hour}:00:00Z") for hour in range(8)) == []
    start, stop = "2020-01-01T04:00:00+02:00", "2019-12-31T23:30:00-05:00"
    peer.subscribe(establish(replay_start_time=start, stop_time=stop))
    assert numbers_of(peer.take_before("replay-completed")) == [2, 3, 4]
    peer.expect("subscription-completed")

    reply = peer.call(establish(replay_start_time=in_seconds(0)))
    assert text(reply, "sn:replay-start-time-revision") is None
    peer.expect("replay-completed")
    yanglint.sessions([peer])


def test_it_ends_at_a_stop_time_that_can_be_moved(new_agent, connect):
    peer = connect()
    id = peer.subscribe(establish(stop_time=in_seconds(3600)))
    new_agent.publish([0])
    peer.call(modify(id, stop_time=in_seconds(LEEWAY)))
    assert numbers_of(peer.take_before("subscription-completed")) == [0]
    until(lambda: texts(new_agent.get(), IDS) == [], "the subscription to go")


def test_each_refusal_has_its_tags_and_leaves_nothing(new_agent, connect):
    new_agent.set("limits.session-subscriptions = 1")
    new_agent.add_table('[[streams]]\nname = "LIVE"\nreplay = false')
    peer = connect()
    for request, tag, name in [
        (establish(stream="OTHER"), "invalid-value", "stream-unavailable"),
        (establish(FROM_THE_START, stream="LIVE"), "operation-not-supported", "replay-unsupported"),
        (establish(encoding="encode-cbor"), "invalid-value", "encoding-unsupported"),
        (establish(xpath("/a[")), "invalid-value", "filter-unsupported"),
        (establish(stream_filter_name="absent"), "invalid-value", "filter-unsupported"),
        (establish(replay_start_time=in_seconds(60)), "invalid-value", None),
        (establish(stop_time=in_seconds(-60)), "invalid-value", None),
        (establish(FROM_THE_START, stop_time="1970-01-01T00:00:00Z"), "invalid-value", None),
        (establish(dscp=64), "invalid-value", None),
        (operation("establish-subscription"), "missing-element", None),
    ]:
        assert peer.refusal(request)[:2] == (tag, name and reason(name)), request
    assert texts(new_agent.get(), IDS) == []
    peer.subscribe(establish())
    assert peer.refusal(establish())[:2] == ("resource-denied", reason("insufficient-resources"))


def test_a_bad_filter_has_a_hint_and_the_old_one_stays(new_agent, connect):
    peer = connect()
    id = peer.subscribe(establish(xpath(ALARMS_ONLY)))
    bad = xpath("/*[nonesuch(1)]")
    for name, request in [("establish", establish(bad)), ("modify", modify(id, bad))]:
        refusal = peer.refusal(request)
        (info,) = select(refusal.element, f"nc:error-info/sn:{name}-subscription-stream-error-info")
        assert "column 4" in text(info, "sn:filter-failure-hint")
        assert select(refusal.element, "nc:error-type")[0].text == "application"
    new_agent.publish(range(3))
    assert peer.take_events(2) == [0, 2]


@pytest.mark.parametrize(
    ("request_", "word"),
    [
        (operation("delete-subscription", "<identifier>1</identifier>"), "<id>"),
        (
            operation(
                "establish-subscription",
                namespace="urn:ietf:params:xml:ns:netconf:notification:1.1",
            ),
            SN,
        ),
        (
            "<edit-config><target><running/></target><config>"
            f"{operation('subscription-config')}</config></edit-config>",
            "<subscriptions",
        ),
    ],
    ids=["identifier", "notification-1.1", "subscription-config"],
)
def test_the_drafts_words_are_refused_with_todays(agent, request_, word):
    with agent.session() as session:
        assert word in session.refusal(request_).message


def test_the_reply_comes_before_the_first_record(agent):
    agent.publish(range(200))
    for _ in range(20):
        with agent.session() as session:
            session.subscribe(establish(FROM_THE_START))
            assert not session.has_unread()
            assert session.take_events(1) == [0]


def test_nothing_follows_the_reply_to_a_delete(agent):
    agent.publish(range(5000))
    with agent.session() as session:
        session.call(delete(session.subscribe(establish(FROM_THE_START))))
        sent = len(session.notifications)
        session.call("<get/>")
        assert len(session.notifications) == sent < 5000


def test_a_receiver_fetches_what_a_reboot_left_behind_on_the_same_session(
    agent, receiver, directory, yanglint
):
    agent.configure(subscription(receiver, REPLAY))
    agent.publish(range(3))
    with receiver.accept() as session:
        assert session.take_replay()[1] == [0, 1, 2]
        last_seen = session.event_time(-2)
    agent.publish(range(3, 6))
    agent.kill()
    boot_id = directory / "boot_id"
    boot_id.write_text("6b1f3c8e-2d4a-4e7b-8c5d-9e0f1a2b3c4d\n")
    agent.launcher = with_file_replaced("/proc/sys/kernel/random/boot_id", boot_id)
    agent.start()
    agent.publish([6])

    session = receiver.accept()
    started, numbers = session.take_replay()
    previous = text(started, "sn:replay-previous-event-time")
    assert numbers == [6]
    assert datetime.fromisoformat(previous) > datetime.fromisoformat(last_seen)
    session.subscribe(establish(replay_start_time=last_seen, stop_time=previous))
    assert numbers_of(session.take_before("replay-completed"))[-4:] == [2, 3, 4, 5]
    session.expect("subscription-completed")
    agent.publish([7])
    assert session.take_events(1) == [7]
    yanglint.sessions([session])


def overtaken(agent):
    """A session that has not read while the journal wrapped, and its subscription's id."""
    agent.set("limits.journal-bytes = 262144")
    agent.start()
    session = agent.session()
    id = session.subscribe(establish())
    agent.publish(range(6000))
    return session, id


def test_a_stalled_subscriber_is_suspended_then_resumed_with_the_count(new_agent, yanglint):
    session, id = overtaken(new_agent)
    with session:
        new_agent.await_state("sn:state", "suspended", id)
        assert text(new_agent.get(), "sn:streams/*[sn:name='NETCONF']/sn:replay-log-aged-time")
        before = numbers_of(session.take_before("subscription-suspended"))
        skipped = int(text(session.expect("subscription-resumed"), "hw:skipped-records"))
        assert before == list(range(len(before)))
        first = len(before) + skipped
        assert session.take_events(6000 - first) == list(range(first, 6000))
        yanglint.notifications(session.notifications[len(before) :][:3])


def test_a_suspension_that_lasts_ends_the_subscription(new_agent):
    new_agent.set("limits.suspension-seconds = 1")
    session, _ = overtaken(new_agent)
    with session:
        until(lambda: texts(new_agent.get(), IDS) == [], "the subscription to end")
        session.take_before("subscription-suspended")
        ended = session.expect("subscription-terminated")
        assert identity(ended, "sn:reason") == (SN, "suspension-timeout")


def test_many_replays_from_different_places_share_a_session(new_agent):
    """More than keep a block each, with filters that the index serves, and all from the disk."""
    new_agent.set("limits.journal-bytes = 2097152")
    new_agent.start()
    times = [f"2020-01-01T00:{second // 60:02}:{second % 60:02}Z" for second in range(3000)]
    assert new_agent.offer((dated(2 * at, time) for at, time in enumerate(times)), "NETCONF") == []
    new_agent.stop()
    new_agent.start()
    with new_agent.session() as session:
        wanted = [2 * (2999 - each) for each in range(20)]
        requests = [
            establish(
                xpath(f"/alarm-notification[resource = 'port-{number}']"),
                replay_start_time=times[140 * at],
            )
            for at, number in enumerate(wanted)
        ]
        session.pipeline(requests)
        arrived = [session.take() for _ in range(40)]
    events = [each for each in arrived if local_name(each) != "replay-completed"]
    assert sorted(numbers_of(events)) == sorted(wanted)
