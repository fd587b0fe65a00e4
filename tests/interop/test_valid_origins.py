"""A subscription is valid exactly while its origin can be dialled from. VRFs are in board/guest."""

import subprocess
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import pytest

from rig import tls, udp_notif
from rig.configuration import REPLAY, subscription
from rig.network import Host, join
from rig.receiver import Receiver
from rig.waiting import until

ROUTER = ["192.0.2.1/24", "2001:db8::1/64"]
COLLECTOR = ["192.0.2.10/24", "2001:db8::10/64"]
IPV4, IPV6 = "192.0.2.10", "2001:db8::10"
STATE = "sn:configured-subscription-state"
FROM_ETH0 = "<source-interface>eth0</source-interface>"


@pytest.fixture
def collector(router, cleanup):
    host = cleanup.enter_context(Host("collector"))
    router.ip("link set lo up")
    join("eth0", (router, ROUTER), (host, COLLECTOR))
    return host


@pytest.fixture
def agent(new_agent, collector):
    new_agent.set("udp-notif.enabled = true")
    new_agent.start()
    return new_agent


@pytest.fixture
def receiver_at(new_agent, collector, cleanup):
    secure = tls.client(new_agent.credentials("receiver"))
    return lambda address: cleanup.enter_context(Receiver(secure, address, host=collector))


def source(address, leaf="source-address"):
    return f"<{leaf}>{address}</{leaf}>"


def await_invalid(agent, words, id=1):
    until(lambda: words in (agent.state("hw:invalid-reason", id) or ""), f"the reason {words!r}")
    assert agent.state(STATE, id) == "invalid"


def test_an_origin_that_can_never_work_is_invalid_and_says_why(agent, router):
    router.ip("link add br0 up type bridge")
    router.add_address("eth0", "fe80::1/64")
    cases = [
        *(
            (f"<source-vrf>{name}</source-vrf>", IPV4, "not a VRF")
            for name in ("eth0", "br0", "lo")
        ),
        ("<source-interface>lo</source-interface>", IPV4, "is for loopback"),
        (source("127.0.0.1"), IPV4, "is for loopback"),
        (source("::1"), IPV6, "is for loopback"),
        (source("fe80::1"), IPV6, "is link-local"),
        (source("2001:db8::1"), f"::ffff:{IPV4}", "one is IPv4"),
        (source("192.0.2.1"), "fe80::10%eth0", "one is IPv4"),
    ]
    for id, (terms, address, words) in enumerate(cases):
        peer = SimpleNamespace(transport="netconf-tls", address=address, port=4335)
        agent.configure(subscription(peer, terms, id=id))
        await_invalid(agent, words, id)


@pytest.mark.parametrize(
    ("terms", "is_ours", "breaking", "mending", "words"),
    [
        (FROM_ETH0, True, "link set eth0 down", "link set eth0 up", "is down"),
        (FROM_ETH0, False, "link set eth0 down", "link set eth0 up", "has no carrier"),
        (FROM_ETH0, True, "link set eth0 master br0", "link set eth0 nomaster", "is a port"),
        (
            FROM_ETH0,
            True,
            "-4 address flush eth0",
            f"address add {ROUTER[0]} dev eth0",
            "no address",
        ),
        (source("192.0.2.1"), True, "link set eth0 down", "link set eth0 up", "that is down"),
    ],
    ids=["down", "no carrier", "enslaved", "no address", "address down"],
)
def test_validity_follows_the_interface_and_the_backlog_is_kept(
    agent, router, collector, receiver_at, terms, is_ours, breaking, mending, words
):
    host, receiver = router if is_ours else collector, receiver_at(IPV4)
    router.ip("link add br0 type bridge")
    agent.configure(subscription(receiver, REPLAY + terms))
    assert agent.state(STATE) == "valid"
    host.ip(breaking)
    await_invalid(agent, words)
    agent.publish(range(4))
    host.ip(mending)
    assert receiver.accept().take_replay()[1] == list(range(4))


def test_a_tentative_or_duplicate_address_is_not_yet_an_origin(
    agent, router, collector, receiver_at
):
    receiver = receiver_at(IPV6)
    # Detection then takes longer than any test.
    router.sysctl("ipv6/conf/eth0/dad_transmits", 255)
    router.ip("address add 2001:db8::2/64 dev eth0")
    collector.add_address("eth0", "2001:db8::3/64")
    router.ip("address add 2001:db8::3/64 dev eth0")
    agent.configure(subscription(receiver, source("2001:db8::2")))
    agent.configure(subscription(receiver, source("2001:db8::3"), id=2))
    await_invalid(agent, "is tentative")
    await_invalid(agent, "is a duplicate", id=2)
    router.ip("address delete 2001:db8::2/64 dev eth0")
    router.sysctl("ipv6/conf/eth0/dad_transmits", 1)
    router.ip("address add 2001:db8::2/64 dev eth0")
    assert receiver.accept().connection.getpeername()[0] == "2001:db8::2"


@pytest.mark.parametrize("overridden", ["192.0.2.1", "192.0.2.99", "2001:db8::1"])
def test_local_address_wins_over_source_address_and_is_awaited(
    agent, router, collector, cleanup, overridden
):
    socket = cleanup.enter_context(collector.call(udp_notif.Socket, IPV4))
    instance = udp_notif.instance(socket, source("192.0.2.2", "local-address"))
    agent.configure(udp_notif.subscription(source(overridden)), instance)
    await_invalid(agent, "local-address 192.0.2.2 is on no interface")
    router.add_address("eth0", "192.0.2.2/24")
    socket.take()
    assert (socket.source[0], agent.state(STATE)) == ("192.0.2.2", "valid")


def test_a_receiver_that_the_origin_cannot_reach_does_not_stop_the_others(
    agent, router, receiver_at
):
    router.ip("-6 address flush eth0")
    receiver = receiver_at(IPV4)
    agent.configure(subscription(receiver_at(IPV6), FROM_ETH0, name="a"))
    await_invalid(agent, "no address")
    agent.configure(subscription(receiver, name="b"))
    receiver.accept().expect("subscription-started")


@contextmanager
def slow_dumps(agent):
    """Has the agent pause after each request to the kernel, which has made the first datagram of
    its answer by then, and makes the rest as they are read."""
    pid = agent.process.pid
    options = ["--trace=sendto", "--inject=sendto:delay_exit=10ms", "--output=/dev/null"]
    with subprocess.Popen(["strace", "-qf", *options, f"--attach={pid}"]) as strace:
        try:
            status = Path(f"/proc/{pid}/status")
            until(lambda: f"TracerPid:\t{strace.pid}\n" in status.read_text(), "strace to attach")
            yield
        finally:
            strace.terminate()


@pytest.mark.parametrize("pattern", ["2001:db8:1::{:x}", "198.18.{}.{}"], ids=["ipv6", "ipv4"])
def test_other_addresses_coming_and_going_invalidate_nothing(agent, router, pattern):
    """The kernel's list shrinks from two datagrams to one while the agent reads it."""
    is_ipv6 = ":" in pattern
    numbers = [(n,) if is_ipv6 else divmod(n, 256) for n in range(1, 85)]
    last, *addresses = (pattern.format(*number) for number in numbers)
    used, others = addresses[:3], addresses[3:]
    options = "dev eth0 nodad" if is_ipv6 else "dev eth0"
    peer = SimpleNamespace(transport="netconf-tls", address=IPV6 if is_ipv6 else IPV4, port=4335)

    def entry(id, address):
        once = "<hw:max-attempts>1</hw:max-attempts></hw:retry>"
        return subscription(peer, source(address), id=id).replace("</hw:retry>", once)

    def catch_up(verb, state):
        router.ip(f"address {verb} {last} {options}")
        agent.await_state(STATE, state, 0)

    router.batch(f"address add {each} {options}" for each in used)
    agent.configure(entry(0, last))
    catch_up("add", "valid")
    agent.configure(*(entry(id, address) for id, address in enumerate(used, 1)))
    # These come before the others in the kernel's list, so deleting one moves all the rest.
    scope = "" if is_ipv6 else "scope link"
    with slow_dumps(agent):
        for _ in range(30):
            router.batch(f"address add {each} {options} {scope}" for each in others)
            for at in range(0, len(others), 4):
                router.batch(f"address delete {each} {options}" for each in others[at : at + 4])
    catch_up("delete", "invalid")
    invalid = [line for line in agent.log().splitlines() if "is invalid" in line]
    assert [line for line in invalid if "subscription 0 " not in line] == []
