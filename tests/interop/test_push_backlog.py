"""A full journal of updates reaches its receivers whole, and a quiet device then writes nothing."""

import re
from contextlib import suppress

import pytest

from rig import tls
from rig.configuration import change, edit_config, subscription
from rig.pushing import (
    BAR,
    FOO,
    JOURNALLED,
    fan,
    foo,
    get_data,
    on_change,
    selection_filter,
    target,
)
from rig.receiver import Receiver
from rig.replica import Replica
from rig.subscribing import nacm, rule
from rig.updates import Node, Update, take_update
from rig.waiting import until
from rig.xmlns import local_name, select, text

# The journal's segments have 128 KiB, and a full update takes three of them.
JOURNAL_BYTES = 2 << 20
TAGS = 48
TEXT = f"{FOO}/bar"


@pytest.fixture
def agent(device):
    device.launcher = []
    device.set(f"limits.update-journal-bytes = {JOURNAL_BYTES}")
    device.start()
    return device


@pytest.fixture
def supplier(agent, cleanup):
    return supply(cleanup.enter_context(agent.supplier()))


def supply(supplier):
    # One request cannot carry it all.
    names = [f"{number}{'x' * 8000}" for number in range(TAGS // 2)]
    supplier.merge(foo("".join(map(fan, names))))
    supplier.merge(foo("".join(f"<tag>{name}</tag>" for name in names)))
    return supplier


def configure(agent, receiver, ids, terms=None, **more):
    terms = (terms or target(FOO) + on_change()) + JOURNALLED
    agent.configure(*(subscription(receiver, terms, id=id, stream=None, **more) for id in ids))


def journal(agent):
    """Each segment's name with its content."""
    paths = sorted((agent.directory / "state/journal/.updates").iterdir())
    return {path.name: path.read_bytes() for path in paths}


def stored_changes(agent, id):
    """The numbers of the changes that the journal has for a subscription."""
    patch = rb"<id>%d</id><datastore-changes>.{0,400}?>change (\d+) " % id
    return [int(n) for segment in journal(agent).values() for n in re.findall(patch, segment)]


def await_change(agent, id, number):
    def is_written():
        # A segment may be deleted while it is being listed.
        with suppress(FileNotFoundError):
            return number in stored_changes(agent, id)

    until(is_written, f"change {number} to be written")


def overfill(agent, supplier, ids):
    """Makes more changes than the journal holds, slowly enough that none are merged."""
    # The first full updates may fill the queue for the disk. One change tells that they have left.
    supplier.merge(foo(bar="change 0 "))
    for id in ids:
        await_change(agent, id, 0)
    for number in range(1, 1 + 320 // len(ids)):
        supplier.merge(foo(bar=f"change {number} {'x' * 8000}"))
        if number % 8 == 0:
            await_change(agent, ids[-1], number)
    assert 1 not in stored_changes(agent, ids[0])


def catch_up(receiver, ids):
    """Takes a call over a narrow link, and reads until each subscription has had a whole update.
    Returns the session, and by id the changes' numbers, the gaps and that update."""
    receiver.listen(buffer_bytes=4096)
    session, fulls = receiver.accept(), {}
    changes, gaps = {id: [] for id in ids}, dict.fromkeys(ids, 0)
    while len(fulls) < len(ids):
        content = session.take()
        if local_name(content).startswith("subscription-"):
            gaps[int(text(content, "sn:id"))] += bool(select(content, "hw:skipped-records"))
            continue
        update = Update.of(Node.from_xml(content))
        if update.contents and not update.is_incomplete:
            fulls[update.id] = update
        for edit in update.edits:
            if edit.target == TEXT:
                changes[update.id].append(int(edit.value.value.split()[1]))
    return session, changes, gaps, fulls


@pytest.mark.parametrize("count", [1, 8])
def test_held_changes_reach_each_receiver_and_nothing_more_is_written(
    agent, supplier, receiver, cleanup, count
):
    ids = range(1, count + 1)
    second = cleanup.enter_context(Receiver(tls.client(agent.credentials("receiver"))))
    configure(agent, receiver, ids)
    configure(agent, second, ids, name="second")
    overfill(agent, supplier, ids)
    before, held = journal(agent), {id: stored_changes(agent, id) for id in ids}
    for each in (receiver, second):
        session, changes, gaps, fulls = catch_up(each, ids)
        assert changes == held
        assert set(gaps.values()) == {1}
        for update in fulls.values():
            assert update.contents.outline() == get_data(session, FOO).outline()
    assert journal(agent) == before
    supplier.merge(foo(level=1))
    for _ in ids:
        assert take_update(session).summary() == [("create", f"{FOO}/level", "1")]


def test_new_rules_and_a_new_subscription_push_no_held_change_out(agent, supplier, receiver):
    configure(agent, receiver, [1])
    overfill(agent, supplier, [1])
    held = stored_changes(agent, 1)
    for name in "abc":
        agent.call(edit_config(nacm(rule("deny", rpc_name=name))))
    configure(agent, receiver, [2])
    session, changes, _, fulls = catch_up(receiver, [1, 2])
    # The new subscription's place is marked by a short record, which may take one segment.
    assert changes[1] == held[-len(changes[1]) :]
    assert len(held) - len(changes[1]) <= JOURNAL_BYTES // 16 // 8000
    assert fulls[2].contents.outline() == get_data(session, FOO).outline()
    # Nothing came before its full update.
    assert not any(b"<id>2</id><datastore-changes" in raw for raw in session.notifications)


def test_restarts_push_no_held_change_out(agent, supplier, receiver, cleanup):
    for number in range(TAGS):
        agent.call(edit_config(selection_filter(f"f{number}", f"{BAR}[text = '{'x' * 8000}']")))
    configure(agent, receiver, [1])
    configure(agent, receiver, [2], target(None, "running") + on_change())
    overfill(agent, supplier, [1])
    held = stored_changes(agent, 1)
    for _ in range(3):
        agent.kill()
        agent.start()
        supply(cleanup.enter_context(agent.supplier()))
    _, changes, _, fulls = catch_up(receiver, [1, 2])
    assert changes[1] == held[-len(changes[1]) :]
    assert len(held) - len(changes[1]) <= JOURNAL_BYTES // 16 // 8000
    filters = "/ietf-subscribed-notifications:filters/ietf-yang-push:selection-filter"
    assert len(fulls[2].contents.all(filters)) == TAGS
    assert fulls[1].contents.all(f"{FOO}/fan")


def test_without_sync_on_start_a_gap_is_flagged_and_nothing_is_written(agent, supplier, receiver):
    configure(agent, receiver, [1], target(FOO) + on_change(sync_on_start="false"))
    overfill(agent, supplier, [1])
    before, held = journal(agent), stored_changes(agent, 1)
    session = receiver.accept()
    assert select(session.expect("subscription-started"), "hw:skipped-records")
    assert [int(take_update(session).edits[0].value.value.split()[1]) for _ in held] == held
    update = take_update(session)
    assert (update.contents, update.edits, update.is_incomplete) == (None, [], True)
    assert journal(agent) == before


def test_the_full_update_of_a_new_session_has_what_dampening_held_back(agent, receiver, cleanup):
    supplier = cleanup.enter_context(agent.supplier())
    configure(agent, receiver, [1], target(FOO) + on_change(dampening_period=360_000))
    session, replica = receiver.accept(), Replica(is_dampened=True)
    session.expect("subscription-started")
    take_update(session)
    supplier.merge(foo(level=2))
    session.close()
    session = receiver.accept()
    session.expect("subscription-started")
    while not (update := take_update(session)).contents or not update.contents.children:
        pass
    replica.apply(update)
    supplier.merge(foo(level=3))
    agent.configure(change(on_change(dampening_period=0)))
    session.expect("subscription-modified")
    assert replica.root.get(f"{FOO}/level") == "2"
    replica.apply(take_update(session))
    assert replica.equals(get_data(session, FOO))
