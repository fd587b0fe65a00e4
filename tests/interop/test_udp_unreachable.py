"""UDP-notif to other hosts, whose ICMP errors are late, rate-limited, or not about a port."""

from types import SimpleNamespace

import pytest
from lxml import etree

from rig.configuration import REPLAY
from rig.events import number_of
from rig.network import Host, join, slow_link
from rig.udp_notif import Socket, instance, subscription
from rig.waiting import PATIENCE, until
from rig.xmlns import SN

ROUTER = ["192.0.2.1/24", "2001:db8::1/64"]
COLLECTOR = ["192.0.2.10/24", "2001:db8::10/64"]
IPV4, IPV6 = "192.0.2.10", "2001:db8::10"
PORT, COUNT = 12345, 40


@pytest.fixture
def collector(router, cleanup):
    host = cleanup.enter_context(Host("collector"))
    # A host tells itself that a neighbour is unreachable by way of loopback.
    router.ip("link set lo up")
    join("eth0", (router, ROUTER), (host, COLLECTOR))
    return host


@pytest.fixture
def agent(new_agent, collector):
    new_agent.set("udp-notif.enabled = true")
    new_agent.start()
    new_agent.publish(range(COUNT))
    return new_agent


def send_to(agent, places):
    """Subscription n is for places[n], which is an address and a port."""
    terms = REPLAY + "<encoding>encode-xml</encoding>"
    for id, (address, port) in enumerate(places):
        agent.configure(instance(SimpleNamespace(address=address, port=port), name=f"c{id}"))
    agent.configure(*(subscription(terms, id=id, name=f"c{id}") for id in range(len(places))))


def take_events(socket, count=COUNT):
    """The events among the next messages. Probes come first, for a round or two."""
    numbers = []

    def has_all():
        content = etree.fromstring(socket.take().payload)[1]
        if etree.QName(content).namespace != SN:
            numbers.append(number_of(content))
        return len(numbers) == count

    socket.settimeout(3 * PATIENCE)
    until(has_all, "the backlog", patience=6 * PATIENCE)
    return numbers


def await_ten_failures(agent, address):
    """That is more than Linux sends errors for before its rate limit sets in."""
    subject = f"[{address}]:{PORT}" if ":" in address else f"{address}:{PORT}"

    def is_logged():
        assert agent.state("hw:backlog", 0) == str(COUNT)
        return any(subject in line and "(10 failures" in line for line in agent.log().splitlines())

    until(is_logged, "ten failures", patience=10 * PATIENCE)


def assert_backlogs_arrive(agent, sockets):
    for socket in sockets:
        assert take_events(socket) == list(range(COUNT)), socket.address
    for id in range(len(sockets)):
        agent.await_state("hw:backlog", "0", id)


def test_closed_ports_that_share_a_rate_limit_keep_their_backlogs(agent, collector, cleanup):
    """There are more than Linux has errors for at once. The open port's cursor is the clock."""
    closed = [(IPV4, PORT + at) for at in range(7)] + [(IPV6, PORT)]
    healthy = cleanup.enter_context(collector.call(Socket, IPV4))
    send_to(agent, [(IPV4, healthy.port), *closed])
    assert take_events(healthy) == list(range(COUNT))
    agent.await_state("hw:backlog", "0", 0)
    for id in range(1, 1 + len(closed)):
        assert (agent.state("hw:backlog", id), agent.state("sn:state", id)) == (
            str(COUNT),
            "connecting",
        )


def test_the_backlog_arrives_once_the_host_is_there(agent, collector, cleanup):
    absent = ["192.0.2.11", "2001:db8::11"]
    send_to(agent, [(address, PORT) for address in absent])
    for id in range(len(absent)):
        error = until(lambda id=id: agent.state("hw:last-error", id), "the last error")
        assert ("No route to host" in error, agent.state("hw:backlog", id)) == (True, str(COUNT))
    with agent.frozen():
        for address in absent:
            collector.add_address("eth0", address)
        sockets = [cleanup.enter_context(collector.call(Socket, each, PORT)) for each in absent]
    assert_backlogs_arrive(agent, sockets)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["no-route", "host-unreachable", "admin-prohibited"])
def test_any_unreachable_keeps_the_backlog(agent, collector, cleanup, kind):
    sockets = [cleanup.enter_context(collector.call(Socket, each, PORT)) for each in (IPV4, IPV6)]
    collector.nft(f"""
        table inet firewall {{ chain inward {{
            type filter hook input priority 0; udp dport {PORT} reject with icmpx type {kind};
        }}; }}""")
    send_to(agent, [(IPV4, PORT), (IPV6, PORT)])
    for id, address in enumerate([IPV4, IPV6]):
        await_ten_failures(agent, address)
        assert agent.state("hw:backlog", id) == str(COUNT)
    collector.nft("delete table inet firewall")
    assert_backlogs_arrive(agent, sockets)


@pytest.mark.long
@pytest.mark.parametrize(("round_trip", "interval"), [(0.001, 1), (1.2, 1), (0.1, 5)])
def test_late_and_seldom_errors_keep_the_backlog(agent, router, cleanup, round_trip, interval):
    far, address = cleanup.enter_context(Host("far")), "198.51.100.10"
    far.sysctl("ipv4/icmp_ratelimit", 1000 * interval)
    ends = (router, ["198.51.100.1/24"]), (far, [f"{address}/24"])
    cleanup.enter_context(slow_link("wan", round_trip / 2, *ends))
    send_to(agent, [(address, PORT)])
    await_ten_failures(agent, address)
    assert (agent.state("hw:backlog", 0), agent.state("sn:state", 0)) == (str(COUNT), "connecting")
    assert_backlogs_arrive(agent, [cleanup.enter_context(far.call(Socket, address, PORT))])
