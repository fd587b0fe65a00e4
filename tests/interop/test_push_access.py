"""Neither what an update has nor whether it comes tells of hidden data (RFC 8641 3.9)."""

import pytest

from rig.configuration import change, edit_config, subscription
from rig.pushing import (
    BAR,
    FOO,
    HOUR,
    JOURNALLED,
    establish,
    fan,
    foo,
    get_data,
    hops,
    on_change,
    periodic,
    resync,
    target,
)
from rig.subscribing import nacm, rule
from rig.updates import take_update
from rig.waiting import until
from rig.xmlns import EXAMPLE

LEVEL = f"{FOO}/level"
SPEED = "/ex:foo/ex:fan/ex:speed"
FANS = foo(fan("fast", "<alarm/>", speed=9) + fan("slow", speed=1), level=1, bar="x")
either_way = pytest.mark.parametrize("more", ["", JOURNALLED], ids=["live", "journalled"])
# Each filter, with a rule's path that hides something on which it depends.
PROBES = {
    "value": (f"{FOO}/fan[speed > 1]/name | {FOO}/bar", SPEED),
    "absence": (f"{FOO}/fan[not(alarm)]", "/ex:foo/ex:fan/ex:alarm"),
    "content-match": (foo("<fan><speed>9</speed></fan><bar/>"), SPEED),
    "existence": (f"{FOO}/fan/alarm | {FOO}/bar", "/ex:foo/ex:fan/ex:alarm"),
    "parent": (f"{FOO}/fan/alarm/../name | {FOO}/bar", "/ex:foo/ex:fan/ex:alarm"),
    "position": (f"{FOO}/fan[1]", "/ex:foo/ex:fan[ex:tray='a'][ex:name='fast']"),
    "other-entry": (f"{FOO}[fan/name = 'fast']/bar | {LEVEL}", "/ex:foo/ex:fan[ex:name='fast']"),
    "other-top": (f"{FOO}/bar[{BAR}/hop = 'a'] | {LEVEL}", "/ex:bar"),
}


@pytest.fixture
def agent(device):
    device.launcher = []
    device.start()
    return device


@pytest.fixture
def supplier(agent, cleanup):
    return cleanup.enter_context(agent.supplier())


def deny(agent, *paths):
    rules = (rule("deny", path).replace("<path", f'<path xmlns:ex="{EXAMPLE}"') for path in paths)
    agent.call(edit_config(nacm(*rules)))


def configure(agent, receiver, terms):
    agent.configure(subscription(receiver, terms, stream=None))


def started(receiver):
    session = receiver.accept()
    session.expect("subscription-started")
    return session


def await_backlog(agent, least):
    until(lambda: int(agent.state("hw:backlog") or 0) >= least, f"a backlog of {least}")


@pytest.mark.parametrize("trigger", [on_change(), periodic(HOUR)], ids=["on-change", "periodic"])
@pytest.mark.parametrize("probe", PROBES)
def test_a_journalled_filter_tells_nothing_of_hidden_data(
    agent, supplier, receiver, probe, trigger
):
    selection, hidden = PROBES[probe]
    supplier.merge(FANS + hops("a"))
    configure(agent, receiver, target(selection) + trigger + JOURNALLED)
    await_backlog(agent, 1)
    deny(agent, hidden)
    session = started(receiver)
    if "periodic" in trigger:
        missed = take_update(session)
        assert (missed.contents.children, missed.is_incomplete) == ([], True)
    assert take_update(session).contents.outline() == get_data(session, selection).outline()
    assert "may not read" in agent.state("hw:last-error")


def test_such_a_receiver_follows_what_it_may_see_and_returns_to_the_journal(
    agent, supplier, receiver, yanglint
):
    supplier.merge(FANS)
    deny(agent, SPEED)
    configure(agent, receiver, target(PROBES["value"][0]) + on_change() + JOURNALLED)
    session = started(receiver)
    assert take_update(session).contents.all(f"{FOO}/fan") == []
    supplier.merge(foo(fan("slow", speed=5)))
    supplier.merge(foo(bar="y"))
    assert take_update(session).summary() == [("replace", f"{FOO}/bar", "y")]
    deny(agent)
    while not (update := take_update(session)).contents:
        pass
    assert update.contents.values(f"{FOO}/fan/name") == ["fast", "slow"]
    assert agent.state("hw:last-error") is None
    supplier.merge(foo(fan("slow", speed=1)))
    assert take_update(session).summary() == [("delete", f"{FOO}/fan=a,slow")]
    yanglint.updates(session.notifications)


def test_a_filter_that_has_been_replaced_tells_nothing_either(agent, supplier, receiver):
    supplier.merge(FANS)
    deny(agent, SPEED)
    configure(agent, receiver, target(f"{FOO}/fan[speed > 1]") + on_change() + JOURNALLED)
    await_backlog(agent, 1)
    agent.configure(change(target(LEVEL)))
    agent.kill()
    agent.start()
    session = started(receiver)
    while not take_update(session).is_incomplete:
        pass
    assert not any(b"fast" in raw for raw in session.notifications)


def test_rules_that_hide_nothing_that_is_tested_leave_the_backlog_alone(agent, supplier, receiver):
    supplier.merge(FANS)
    deny(agent, "/ex:foo/ex:fan[ex:tray='a'][ex:name='slow']", "/ex:foo/ex:fan/ex:alarm", "/ex:bar")
    configure(agent, receiver, target(f"{FOO}/fan[speed > 0]") + on_change() + JOURNALLED)
    for speed in (2, 3):
        supplier.merge(foo(fan("fast", speed=speed) + fan("slow", speed=speed)))
    await_backlog(agent, 3)
    session = started(receiver)
    assert take_update(session).contents.values(f"{FOO}/fan/speed") == ["9"]
    for speed in "23":
        assert take_update(session).summary() == [("replace", f"{FOO}/fan=a,fast/speed", speed)]
    assert not any(b"conditions" in raw for raw in session.notifications)


@either_way
@pytest.mark.parametrize("hidden", ["/ex:foo", "/ex:foo/ex:level"])
@pytest.mark.parametrize("state", [foo(level=1), foo()], ids=["hidden", "absent"])
def test_a_full_update_that_the_rules_may_have_emptied_is_not_sent(
    agent, supplier, receiver, state, hidden, more
):
    supplier.merge(state)
    deny(agent, hidden)
    configure(agent, receiver, target(f"{FOO} | {BAR}") + on_change() + more)
    session = started(receiver)
    supplier.merge(hops("a"))
    update = take_update(session)
    # A live subscription's first look at the state may come after that change.
    assert update.summary() == [("create", BAR)] or update.contents.all(BAR)


def test_hidden_data_that_comes_and_goes_in_a_journal_sends_nothing(agent, supplier, receiver):
    deny(agent, "/ex:foo/ex:level")
    configure(agent, receiver, target(FOO) + on_change() + JOURNALLED)
    supplier.merge(foo(level=1))
    supplier.delete(LEVEL)
    supplier.merge(foo(bar="x"))
    assert take_update(started(receiver)).summary() == [("create", FOO)]


def test_the_full_update_that_is_not_sent_starts_no_dampening(device, log_in, cleanup):
    session = log_in()
    supplier = cleanup.enter_context(device.supplier())
    supplier.merge(foo(level=1))
    deny(device, "/ex:foo/ex:level")
    id = session.subscribe(establish(FOO, on_change(dampening_period=HOUR)))
    session.call(resync(id))
    # A periodic subscription is sent its update, empty as it is.
    other = session.subscribe(establish(FOO, periodic(HOUR)))
    update = take_update(session)
    assert (update.id, update.contents.children) == (other, [])
    supplier.merge(foo(bar="x"))
    update = take_update(session)
    assert (update.patch_id, update.summary()) == (0, [("create", FOO)])


def test_an_empty_full_update_is_sent_if_the_rules_hide_none_of_it(agent, receiver):
    deny(agent, "/ex:bar")
    configure(agent, receiver, target(FOO) + on_change())
    assert take_update(started(receiver)).contents.children == []


@either_way
def test_a_copy_that_has_nothing_readable_left_is_emptied_by_a_patch(
    agent, supplier, receiver, yanglint, more
):
    supplier.merge(foo(level=1))
    configure(agent, receiver, target(FOO) + on_change() + more)
    session = started(receiver)
    assert take_update(session).contents.get(LEVEL) == "1"
    deny(agent, "/ex:foo/ex:level")
    assert take_update(session).summary() == [("delete", FOO)]
    # The agent cannot know that this has been applied.
    session.close()
    session = started(receiver)
    assert take_update(session).summary() == [("delete", FOO)]
    yanglint.notifications(session.notifications)
