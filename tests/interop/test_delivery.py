"""The delivery promise: events arrive in order through outages, crashes and reboots."""

import uuid
from datetime import datetime

import pytest
from lxml import etree
from netconf_client.connect import connect_tls
from netconf_client.ncclient import Manager

from rig.commands import with_file_replaced
from rig.configuration import ACKNOWLEDGED, REPLAY, RESUME, acknowledge, subscription
from rig.events import event, numbers_of
from rig.session import BASE_1_0, BASE_1_1
from rig.waiting import PATIENCE
from rig.xmlns import NOTIFICATION, local_name, text


@pytest.fixture(params=["setting", "kernel"])
def boot(request, new_agent, directory):
    """Starts the agent under a new boot id, from `boot-id-file` or from the kernel's own file."""
    boot_id = directory / "boot_id"
    if request.param == "setting":
        new_agent.set(f'boot-id-file = "{boot_id}"')

    def start():
        # The kernel's first boot id is the true one.
        if request.param == "kernel" and boot_id.exists():
            new_agent.launcher = with_file_replaced("/proc/sys/kernel/random/boot_id", boot_id)
        boot_id.write_text(f"{uuid.uuid4()}\n")
        new_agent.start()

    return start


def confirm_all(agent, session):
    session.call(acknowledge(len(session.notifications)))
    assert agent.state("hw:backlog") == "0"


def assert_continues(numbers, unseen):
    """After a crash, what was confirmed but not saved may come again; nothing may be missing."""
    assert numbers[0] <= unseen.start
    assert numbers == list(range(numbers[0], unseen.stop))


@pytest.mark.parametrize("options", ["", ACKNOWLEDGED], ids=["by-tcp", "acknowledged"])
def test_every_event_arrives_in_order_through_an_outage_a_crash_and_a_reboot(
    new_agent, boot, receiver, yanglint, options
):
    agent = new_agent
    boot()
    agent.publish(range(20))
    agent.configure(subscription(receiver, RESUME, options=options))
    session = receiver.accept()
    assert session.take_replay()[1] == list(range(20))
    agent.publish(range(20, 40))
    assert session.take_events(20) == list(range(20, 40))
    confirm_all(agent, session)

    session.close()
    agent.await_state("sn:state", "connecting")
    agent.publish(range(40, 60))
    session = receiver.accept()
    assert session.take_replay()[1] == list(range(40, 60))

    session.close()
    agent.publish(range(60, 80))
    agent.kill()
    agent.start()
    session = receiver.accept()
    assert_continues(session.take_replay()[1], range(60, 80))

    session.close()
    agent.publish(range(80, 100))
    agent.kill()
    boot()
    agent.publish(range(100, 120))
    session = receiver.accept()
    started, numbers = session.take_replay()
    assert_continues(numbers, range(80, 120))
    assert text(started, "hw:skipped-records") is None
    confirm_all(agent, session)
    yanglint.sessions(receiver.sessions)


def test_replay_alone_starts_at_the_boot_and_says_what_it_leaves_out(
    new_agent, boot, receiver, yanglint
):
    agent = new_agent
    boot()
    agent.configure(subscription(receiver, REPLAY))
    agent.publish(range(6))
    last_time = "2026-03-01T12:00:00+02:00"
    last = f"<eventTime>{last_time}</eventTime>{event(6)}"
    assert agent.offer([f'<notification xmlns="{NOTIFICATION}">{last}</notification>']) == []
    agent.kill()
    boot()
    agent.publish(range(7, 10))

    started, numbers = receiver.accept().take_replay()
    assert numbers == [7, 8, 9]
    previous = datetime.fromisoformat(text(started, "sn:replay-previous-event-time"))
    assert previous == datetime.fromisoformat(last_time)
    assert previous < datetime.fromisoformat(text(started, "sn:replay-start-time"))
    assert text(started, "hw:skipped-records") == agent.state("hw:skipped-records") == "7"
    yanglint.sessions(receiver.sessions)


def test_a_crash_of_the_agent_is_not_a_reboot(agent, receiver):
    agent.configure(subscription(receiver, REPLAY))
    agent.publish(range(10))
    agent.kill()
    agent.start()
    started, numbers = receiver.accept().take_replay()
    assert numbers == list(range(10))
    assert text(started, "hw:skipped-records") is None


@pytest.mark.parametrize("restart", [False, True], ids=["redial", "restart"])
def test_a_new_session_starts_after_the_acknowledged_count(agent, receiver, restart):
    agent.publish(range(10))
    agent.configure(subscription(receiver, RESUME, options=ACKNOWLEDGED))
    session = receiver.accept()
    assert session.take_replay()[1] == list(range(10))
    assert agent.state("hw:backlog") == "10"
    # The count takes in subscription-started, and a lower one later changes nothing.
    session.call(acknowledge(1 + 4))
    session.call(acknowledge(2))
    assert agent.state("hw:backlog") == "6"
    session.close()
    if restart:
        agent.stop()
        agent.start()
    assert receiver.accept().take_replay()[1] == list(range(4, 10))


@pytest.mark.parametrize("base", [BASE_1_0, BASE_1_1], ids=["end-of-message", "chunked"])
def test_both_framings_carry_events_and_replies(agent, receiver, base):
    agent.publish(range(200))
    agent.configure(subscription(receiver, REPLAY))
    session = receiver.accept(base)
    # A request that arrives with the hello is answered before the subscription starts.
    session.expect("subscription-started")
    assert text(session.call("<get/>"), ".//sn:receiver/sn:state") == "active"
    assert numbers_of(session.take_before("replay-completed")) == list(range(200))


def test_netconf_client_takes_the_call_and_the_events(agent, receiver, yanglint):
    agent.publish(range(10))
    agent.configure(subscription(receiver, RESUME, options=ACKNOWLEDGED))
    certificate, key, trusted = agent.credentials("receiver")
    session = connect_tls(
        sock=receiver.pick_up(), certfile=certificate, keyfile=key, ca_certs=trusted
    )
    with Manager(session, timeout=PATIENCE) as manager:
        messages = [manager.take_notification(timeout=PATIENCE).notification_xml for _ in range(12)]
        manager.dispatch(acknowledge(12))
        assert agent.state("hw:backlog") == "0"
    first, *records, last = (etree.fromstring(message)[1] for message in messages)
    assert (local_name(first), local_name(last)) == ("subscription-started", "replay-completed")
    assert numbers_of(records) == list(range(10))
    yanglint.notifications(messages)
