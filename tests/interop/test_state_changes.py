"""The seven state change notifications (RFC 8639 2.7): in their places, and valid."""

from datetime import UTC, datetime, timedelta

from rig.configuration import (
    REPLAY,
    RESUME,
    change,
    deletion,
    edit_config,
    reset,
    subscription,
    subscriptions,
)
from rig.events import alarm, number_of
from rig.xmlns import HW, SN, identity, text


def test_started_and_modified_carry_all_the_terms(agent, receiver, yanglint):
    filters = f'<filters xmlns="{SN}"><stream-filter><name>all</name></stream-filter></filters>'
    terms = f"""{RESUME}<dscp>16</dscp><purpose>audit</purpose>
        <stream-filter-name>all</stream-filter-name><stop-time>2200-01-01T00:00:00Z</stop-time>"""
    agent.call(edit_config(filters, subscriptions(subscription(receiver, terms, id=7))))
    session = receiver.accept()
    started, _ = session.take_replay()
    agent.publish([0])
    agent.configure(change("<purpose>billing</purpose>", id=7))
    agent.publish([1])
    assert session.take_events(1) == [0]
    modified = session.expect("subscription-modified")
    assert session.take_events(1) == [1]

    for notice, purpose in (started, "audit"), (modified, "billing"):
        leaves = ("id", "stream", "stream-filter-name", "dscp", "purpose")
        found = [text(notice, f"sn:{leaf}") for leaf in leaves]
        assert found == ["7", "NETCONF", "all", "16", purpose]
        assert datetime.fromisoformat(text(notice, "sn:stop-time")).year == 2200
        assert identity(notice, "sn:transport") == (HW, "netconf-tls")
        assert identity(notice, "sn:encoding") == (SN, "encode-xml")
        assert text(notice, "hw:resume-after-reboot") == ""
    yanglint.sessions([session], agent.get())


def test_a_deleted_subscription_is_terminated(agent, receiver, yanglint):
    agent.configure(subscription(receiver))
    session = receiver.accept()
    session.expect("subscription-started")
    agent.configure(deletion())
    terminated = session.expect("subscription-terminated")
    assert identity(terminated, "sn:reason") == (SN, "no-such-subscription")
    assert session.has_ended()
    yanglint.sessions([session])


def test_a_subscription_is_completed_at_its_stop_time(agent, receiver, yanglint):
    agent.publish(range(3))
    agent.configure(subscription(receiver, REPLAY))
    session = receiver.accept()
    assert session.take_replay()[1] == [0, 1, 2]
    soon = datetime.now(UTC) + timedelta(seconds=2)
    agent.configure(change(f"<stop-time>{soon.isoformat()}</stop-time>"))
    session.expect("subscription-modified")
    session.expect("subscription-completed")
    assert datetime.now(UTC) >= soon
    assert agent.state("sn:configured-subscription-state") == "concluded"
    yanglint.sessions([session])
    yanglint.data("data", agent.get())


def test_a_reset_receiver_is_started_again(agent, receiver, yanglint):
    agent.configure(subscription(receiver))
    session = receiver.accept()
    session.expect("subscription-started")
    with agent.session() as operator:
        assert text(operator.call(reset()), "sn:time")
    session.expect("subscription-started")
    agent.publish([0])
    assert session.take_events(1) == [0]
    yanglint.sessions([session, operator], agent.get())


def test_a_stalled_receiver_is_suspended_then_resumed_and_told_of_the_gap(
    new_agent, receiver, yanglint
):
    agent, total = new_agent, 1000
    agent.add_table("[limits]\njournal-bytes = 65536")
    agent.start()
    agent.configure(subscription(receiver))
    receiver.listen(buffer_bytes=16384)
    session = receiver.accept()
    session.expect("subscription-started")
    assert agent.offer(alarm(number, "x" * 1000) for number in range(total)) == []
    agent.await_state("sn:state", "suspended")
    yanglint.data("data", agent.get())

    before = [number_of(content) for content in session.take_before("subscription-suspended")]
    assert before == list(range(len(before)))
    session.expect("subscription-resumed")
    skipped = int(text(session.expect("subscription-started"), "hw:skipped-records"))
    rest = range(len(before) + skipped, total)
    assert rest
    assert [number_of(session.take()) for _ in rest] == list(rest)
    assert agent.state("sn:state") == "active"
    assert agent.state("hw:skipped-records") == str(skipped)
    yanglint.sessions([session])
