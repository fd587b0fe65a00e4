"""After a restart, state that its owner has yet to supply again does not pass for none."""

import pytest

from rig.configuration import subscription
from rig.pushing import (
    ALL_INTERFACES,
    BAR,
    FOO,
    HOUR,
    JOURNALLED,
    establish,
    foo,
    hops,
    on_change,
    periodic,
    target,
)
from rig.updates import Node, Update, take_update
from rig.waiting import until
from rig.xmlns import local_name

LEVEL = f"{FOO}/level"
OWNERS = "state/state-owners"


@pytest.fixture
def agent(device):
    device.launcher = []
    device.start()
    return device


@pytest.fixture
def daemon(agent, cleanup):
    """Connects a producer, which may have a name, and has it supply something."""

    def connect(content, owner=None):
        supplier = cleanup.enter_context(agent.supplier())
        if owner:
            assert supplier.request("keep", owner) is None
        supplier.merge(content)
        return supplier

    return connect


def restart(agent, wait=86_400):
    agent.kill()
    agent.set(f"limits.state-wait-seconds = {wait}")
    agent.start()


def restart_plainly(agent):
    """With the default wait, which is longer than any of a test's."""
    agent.kill()
    agent.start()


def sample(agent, selection, datastore="operational"):
    with agent.session() as session:
        session.call(establish(selection, periodic(HOUR), datastore))
        return take_update(session)


def incomplete(agent, *selections):
    return [each for each in selections if sample(agent, each).is_incomplete]


def test_by_default_a_restart_does_not_report_that_there_is_nothing(agent, daemon):
    daemon(foo(level=1))
    assert not sample(agent, FOO).is_incomplete
    restart_plainly(agent)
    assert sample(agent, FOO).is_incomplete


@pytest.mark.parametrize("kind", ["dynamic", "configured", "journalled"])
@pytest.mark.parametrize("trigger", [on_change(), periodic(10)], ids=["on-change", "periodic"])
def test_updates_are_incomplete_until_the_owner_is_back(
    agent, daemon, receiver, cleanup, yanglint, kind, trigger
):
    daemon(foo(level=1), "levels")
    if kind != "dynamic":
        terms = target(FOO) + trigger + JOURNALLED * (kind == "journalled")
        agent.configure(subscription(receiver, terms, stream=None))
    restart(agent)
    if kind == "dynamic":
        session = cleanup.enter_context(agent.session())
        session.call(establish(FOO, trigger))
    else:
        session = receiver.accept()
        session.expect("subscription-started")

    def take():
        """The next update. A busy agent may announce missed periods in between."""
        while local_name(content := session.take()).startswith("subscription-"):
            pass
        return Update.of(Node.from_xml(content))

    # A journal may have updates from before the restart.
    while (update := take()).contents.get(LEVEL) == "1":
        pass
    assert (update.contents.children, update.is_incomplete) == ([], True)
    daemon(foo(level=2), "levels")
    while (update := take()).is_incomplete or not update.contents:
        pass
    assert update.contents.get(LEVEL) == "2"
    yanglint.updates(session.notifications)


def test_a_subscription_that_cannot_reach_the_missing_state_is_complete(agent, daemon):
    daemon(foo(level=1))
    restart(agent)
    reaching = [None, FOO, foo("<level/>"), f"{BAR} | {LEVEL}", f"{ALL_INTERFACES}[{LEVEL} = 1]"]
    assert incomplete(agent, *reaching, BAR, hops(), ALL_INTERFACES) == reaching
    assert not sample(agent, None, "running").is_incomplete


@pytest.mark.parametrize("owners", [(None, None), ("a", "b"), ("a", None)], ids=str)
def test_each_of_several_daemons_is_waited_for(agent, daemon, cleanup, owners):
    first, second = owners
    daemon(foo(level=1), first)
    daemon(foo(bar="x"), second)
    daemon(hops("a"), "routes")
    restart(agent)
    session = cleanup.enter_context(agent.session())
    session.call(establish(FOO, on_change()))
    assert take_update(session).is_incomplete
    supplier = daemon(foo(level=2), first)
    supplier.merge(foo(level=3))
    assert [take_update(session).is_incomplete for _ in range(2)] == [True, True]
    assert incomplete(agent, FOO, BAR) == [FOO, BAR]
    # It is back, and has nothing to report.
    daemon(foo(), second)
    update = take_update(session)
    assert (update.contents.get(LEVEL), update.is_incomplete) == ("3", False)
    assert incomplete(agent, FOO, BAR) == [BAR]
    daemon("", "routes").delete("/")
    assert incomplete(agent, FOO, BAR) == []


@pytest.mark.parametrize("more", ["", JOURNALLED], ids=["live", "journalled"])
def test_a_daemon_that_never_returns_is_given_up_and_forgotten(agent, daemon, receiver, more):
    daemon(foo(level=1), "levels")
    agent.configure(subscription(receiver, target(FOO) + on_change() + more, stream=None))
    restart(agent, wait=2)
    session = receiver.accept()
    session.expect("subscription-started")
    while (update := take_update(session)).is_incomplete or update.contents.children:
        pass
    agent.await_log("example-module:foo owner levels")
    restart(agent)
    assert incomplete(agent, FOO) == []


def test_the_wait_outlasts_a_shutdown_in_any_order_and_more_restarts(agent, daemon):
    daemon(foo(level=1)).close()
    until(lambda: not sample(agent, FOO).contents.children, "the daemon's state to go")
    agent.stop()
    agent.start()
    daemon(hops("a"))
    restart(agent)
    assert incomplete(agent, FOO, BAR) == [FOO, BAR]
    restart(agent, wait=0)
    assert incomplete(agent, FOO, BAR) == []


@pytest.mark.parametrize("damage", [None, b"", b"\0" * 64], ids=["lost", "empty", "zeroed"])
def test_without_the_list_of_owners_all_state_may_be_missing(agent, daemon, damage):
    daemon(foo(level=1))
    path = agent.directory / OWNERS
    path.unlink()
    if damage is not None:
        path.write_bytes(damage)
    restart(agent)
    daemon(hops("a"))
    assert incomplete(agent, FOO, BAR, "/ietf-yang-library:yang-library") == [FOO]


def test_the_list_of_owners_is_written_only_for_a_new_one(agent, daemon):
    def stamp():
        status = (agent.directory / OWNERS).stat()
        return status.st_ino, status.st_mtime_ns

    daemon(foo(level=1), "levels")
    before = stamp()
    restart(agent)
    for level in range(3):
        daemon(foo(level=level), "levels").delete(FOO)
    assert stamp() == before


def test_a_journal_never_has_the_interfaces_missing(device, router, receiver):
    device.start()
    terms = target(ALL_INTERFACES) + on_change() + JOURNALLED
    device.configure(subscription(receiver, terms, stream=None))
    until(lambda: device.state("hw:backlog") == "1", "the first full update")
    restart_plainly(device)
    until(lambda: int(device.state("hw:backlog")) > 1, "the full update of the new run")
    segments = (device.directory / "state/journal/.updates").iterdir()
    stored = b"".join(path.read_bytes() for path in segments)
    assert stored.count(b"<push-update") == stored.count(b"<datastore-contents><interfaces") == 2
