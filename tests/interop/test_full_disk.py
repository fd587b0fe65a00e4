"""A full disk refuses clearly, loses nothing that was accepted, and needs no restart after it."""

import pytest
from lxml import etree

from rig.configuration import (
    GET_CONFIG,
    RESUME,
    change,
    deletion,
    edit_config,
    subscription,
    subscriptions,
)
from rig.events import alarm, event
from rig.waiting import until
from rig.xmlns import text, texts

IDS = ".//sn:subscription/sn:id"
# A tmpfs is full by whole pages, so a short write can still fit in a file's last one.
LONGER_THAN_A_PAGE = "x" * 70_000


@pytest.fixture
def agent(new_agent, disk, receiver):
    """Subscription 1 is owed the events 0 to 9."""
    new_agent.set("cursor-save-seconds = 1")
    new_agent.start()
    new_agent.configure(subscription(receiver, RESUME))
    new_agent.publish(range(10))
    return new_agent


def assert_events_are_refused(agent):
    refusals = agent.offer(alarm(number, LONGER_THAN_A_PAGE) for number in range(3))
    assert [(each.number, each.code) for each in refusals] == [(n, "storage") for n in (1, 2, 3)]
    assert "No space left" in refusals[0].message
    assert "No space left" in text(agent.get(), ".//hw:write-error")


def assert_edits_are_refused_whole(agent, receiver):
    before = etree.tostring(agent.call(GET_CONFIG))
    edit = subscriptions(change("<purpose>refused</purpose>"), subscription(receiver, id=2))
    with agent.session() as session:
        reply = session.request(edit_config(edit))
    assert text(reply, "*/nc:error-tag") == "operation-failed"
    assert "No space left" in text(reply, "*/nc:error-message")
    assert etree.tostring(agent.call(GET_CONFIG)) == before


def test_events_are_refused_while_the_disk_is_full_and_accepted_after(agent, disk, receiver):
    disk.fill()
    assert_events_are_refused(agent)
    session = receiver.accept()
    assert session.take_replay()[1] == list(range(10))
    disk.free()
    agent.publish(range(10, 20))
    assert session.take_events(10) == list(range(10, 20))
    assert text(agent.get(), ".//hw:write-error") is None


def test_exactly_the_accepted_events_are_in_the_journal_after_a_crash(agent, disk, receiver):
    disk.fill()
    accepted, offered = list(range(10)), range(10, 400)
    for number in offered:
        if not agent.offer([event(number)]):
            accepted.append(number)
    assert len(accepted) < offered.stop
    agent.kill()
    disk.free()
    agent.start()
    agent.publish([400])
    started, numbers = receiver.accept().take_replay()
    assert numbers == [*accepted, 400]
    assert text(started, "hw:skipped-records") is None


def test_edits_are_refused_while_the_disk_is_full_and_stored_after(agent, disk, receiver):
    disk.fill()
    assert_edits_are_refused_whole(agent, receiver)
    disk.free()
    agent.configure(subscription(receiver, id=3))
    agent.kill()
    agent.start()
    running = agent.call(GET_CONFIG)
    assert (texts(running, IDS), texts(running, ".//sn:purpose")) == (["1", "3"], [])


def test_cursors_that_could_not_be_saved_are_saved_once_there_is_room(agent, disk, receiver):
    # Enough cursors that saving them takes more than a page.
    ids = range(1, 301)
    agent.configure(*(subscription(receiver, RESUME, id=id, name="n" * 250) for id in ids[1:]))
    disk.fill()
    session = receiver.accept()
    for _ in ids:
        session.take_before("replay-completed")
    backlogs = ".//hw:backlog"
    until(lambda: set(texts(agent.get(), backlogs)) == {"0"}, "every cursor to move")
    agent.await_log("cannot save the cursors")
    session.close()
    disk.free()
    agent.await_log("cursors are being saved again")
    agent.kill()
    agent.start()
    assert texts(agent.get(), backlogs) == ["0"] * len(ids)


@pytest.mark.parametrize("reboot", [False, True], ids=["crash", "reboot"])
def test_the_agent_starts_on_a_full_disk_and_delivers_what_it_holds(
    agent, disk, receiver, directory, reboot
):
    disk.fill()
    assert_events_are_refused(agent)
    agent.kill()
    disk.fill()
    if reboot:
        (directory / "boot_id").write_text("another boot\n")
        agent.set('boot-id-file = "boot_id"')
    agent.start()
    session = receiver.accept()
    assert session.take_replay()[1] == list(range(10))
    disk.fill()
    assert_events_are_refused(agent)
    assert_edits_are_refused_whole(agent, receiver)

    disk.free()
    agent.publish(range(10, 20))
    assert session.take_events(10) == list(range(10, 20))
    agent.configure(change("<purpose>stored</purpose>"))
    agent.await_state("hw:backlog", "0")
    agent.stop()
    agent.start()
    assert (agent.state("sn:purpose"), agent.state("hw:backlog")) == ("stored", "0")


def test_a_start_on_a_full_disk_loses_nothing_for_a_subscription_without_replay(
    agent, disk, receiver
):
    agent.configure(deletion(), subscription(receiver, id=2))
    agent.publish(range(10, 20))
    agent.stop()
    disk.fill()
    agent.start()
    session = receiver.accept()
    session.expect("subscription-started")
    disk.free()
    agent.publish([20])
    (first,) = session.take_events(1)
    # Cursors that cannot be read may cost duplicates, but never records.
    assert first <= 10
    assert session.take_events(20 - first) == list(range(first + 1, 21))
