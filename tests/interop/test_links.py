"""Links going up and down in the agent's network namespace."""

import os
from pathlib import Path

import pytest

from rig.commands import run
from rig.device_events import Feed
from rig.network import Host, join
from rig.waiting import until


@pytest.fixture
def peer(router, cleanup):
    """The other end of eth0, which is up."""
    host = cleanup.enter_context(Host("peer"))
    router.ip("link set lo up")
    join("eth0", (router, []), (host, []))
    return host


@pytest.fixture
def feed(new_agent, router, peer, yanglint, cleanup):
    new_agent.unset("link-events")
    new_agent.start()
    return cleanup.enter_context(Feed(new_agent, "NETCONF", yanglint, router))


def test_each_way_of_going_down_has_its_reason(router, peer, feed):
    link = {"name": "eth0", "if_index": str(router.describe("eth0")["ifindex"])}
    for host, reason in [(router, "disabled"), (peer, "no-carrier")]:
        host.ip("link set eth0 down")
        feed.expect("link-down", **link, reason=reason, resynchronized=None)
        host.ip("link set eth0 up")
        feed.expect("link-up", **link, resynchronized=None)
    # The kernel sets a device down before it removes it.
    router.ip("link delete eth0")
    feed.expect("link-down", **link, reason="disabled")


def test_other_changes_to_a_link_are_not_events(router, peer, feed):
    router.ip("link add br0 type bridge")
    for change in ("mtu 1400", "promisc on", "alias uplink", "master br0", "nomaster"):
        router.ip(f"link set eth0 {change}")
    router.ip("link delete br0")
    router.add_address("eth0", "192.0.2.1/24")
    join("eth1", (router, []), (peer, []))
    feed.expect("link-up", name="eth1")


def test_a_name_that_is_not_text_arrives_as_harmless_text(router, peer, feed):
    router.ip("link set eth0 down")
    feed.take("link-down")
    name = os.fsdecode(b"<\x01\x1b&\xef\xbf\xbe\xff>")
    run("ip", "-netns", router.name, "link", "set", "eth0", "name", name, "up")
    assert feed.take("link-up")["name"] == "<\ufffd\ufffd&\ufffd\ufffd>"


def test_an_overrun_is_announced_and_ends_in_the_true_state(new_agent, router, peer, feed):
    for device in ("eth1", "eth2"):
        join(device, (router, []), (peer, []))
        feed.expect("link-up", name=device)
    # Each report takes more than 512 bytes of the socket's buffer.
    reports = int(Path("/proc/sys/net/core/rmem_default").read_text()) // 512
    with new_agent.frozen():
        router.ip("link set eth2 down")
        flood = "".join(f"link set eth0 mtu {1400 + n % 2}\n" for n in range(reports))
        run("ip", "-netns", router.name, "-batch", "-", input=flood)
        router.ip("link set eth0 down")
        router.ip("link delete eth1")
        join("eth3", (router, []), (peer, []))
    feed.expect("link-down", name="eth2", resynchronized=None)
    feed.expect("events-lost", reason="netlink-overrun", count=None)
    feed.expect("link-down", name="eth1", reason="removed", resynchronized="")
    feed.expect("link-down", name="eth0", reason="disabled", resynchronized="")
    feed.expect("link-up", name="eth3", resynchronized="")
    router.ip("link set eth0 up")
    feed.expect("link-up", name="eth0", resynchronized=None)


def test_changes_that_a_full_disk_refused_are_announced(disk, new_agent, router, feed):
    disk.fill()
    changes = 0

    def is_refused():
        nonlocal changes
        router.ip(f"link set lo {'up' if changes % 2 else 'down'}")
        changes += 1
        until(lambda: new_agent.records() == changes or "refusing" in new_agent.log(), "a sync")
        return "refusing" in new_agent.log()

    until(is_refused, "the journal's last page to fill")
    disk.free()
    # The receiver is on this link, and the size of a record decides how it was left.
    router.ip("link set lo up")
    for index in range(changes - 1):
        feed.take("link-up" if index % 2 else "link-down")
    feed.expect("events-lost", reason="storage", count="1")


def test_sigterm_stores_the_changes_that_are_still_queued(new_agent, router, feed):
    with new_agent.frozen():
        for state in ["down", "up"] * 5:
            router.ip(f"link set lo {state}")
        new_agent.process.terminate()
    new_agent.stop()
    new_agent.start()
    assert new_agent.records() == 10


def test_link_events_can_be_switched_off(new_agent, router, peer):
    new_agent.set("link-events = false")
    new_agent.start()
    router.ip("link set eth0 down")
    new_agent.stop()
    new_agent.start()
    assert new_agent.records() == 0
