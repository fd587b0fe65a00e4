"""What the agent puts on the wire, between network namespaces: marking, origin and keepalives."""

from itertools import pairwise

import pytest

from rig import tls, udp_notif
from rig.capture import ACK, FIN, RST, SYN, Capture
from rig.commands import with_file_replaced
from rig.configuration import KEEPALIVE, REPLAY, change, deletion, subscription
from rig.events import alarm
from rig.network import Host, join
from rig.receiver import Receiver
from rig.waiting import LEEWAY, until
from rig.xmlns import HW, identity

ROUTER = ["192.0.2.1/24", "2001:db8::1/64"]
COLLECTOR = ["192.0.2.10/24", "2001:db8::10/64"]
IPV4, IPV6 = "192.0.2.10", "2001:db8::10"
STATE = "sn:configured-subscription-state"

either_family = pytest.mark.parametrize("address", [IPV4, IPV6], ids=["ipv4", "ipv6"])


@pytest.fixture
def collector(router, cleanup):
    """The host that the router's routing table leads to, by eth0."""
    host = cleanup.enter_context(Host("collector"))
    join("eth0", (router, ROUTER), (host, COLLECTOR))
    return host


@pytest.fixture
def twin(cleanup):
    """A host for a second link, on which the collector's addresses are used again."""
    return cleanup.enter_context(Host("twin"))


@pytest.fixture
def agent(new_agent, collector):
    new_agent.start()
    new_agent.publish(range(4))
    return new_agent


@pytest.fixture
def receiver_on(new_agent, cleanup):
    secure = tls.client(new_agent.credentials("receiver"))
    return lambda host, *where: cleanup.enter_context(Receiver(secure, *where, host=host))


@pytest.fixture
def capture(collector, directory, cleanup):
    return cleanup.enter_context(Capture(collector, "eth0", directory))


def served(receiver, numbers=range(4)):
    session = receiver.accept()
    assert session.take_replay()[1] == list(numbers)
    return session


def whole_conversation(agent, session, receiver, capture):
    """Ends subscription 1, and returns the agent's packets from its first SYN to its last ACK."""
    agent.configure(deletion())
    session.expect("subscription-terminated")
    assert session.has_ended()
    port = session.connection.getpeername()[1]
    session.close()

    def closed():
        packets = capture.packets()
        own = [each for each in packets if each.source_port == port]
        ends = [each for each in packets if each.destination_port == port and each.flags & FIN]
        return bool(ends) and any(
            each.flags & RST or each.acknowledgement == (ends[0].sequence + 1) % 2**32
            for each in own
        )

    until(closed, "the capture of the connection's end")
    packets = capture.towards(receiver)
    assert packets[0].flags == SYN
    assert any(packet.payload_bytes for packet in packets)
    return packets


@either_family
@pytest.mark.parametrize("dscp", [None, 46])
def test_every_packet_has_the_dscp_from_the_syn_on(
    agent, collector, receiver_on, capture, address, dscp
):
    receiver = receiver_on(collector, address)
    agent.configure(subscription(receiver, REPLAY + (f"<dscp>{dscp}</dscp>" if dscp else "")))
    packets = whole_conversation(agent, served(receiver), receiver, capture)
    assert {packet.dscp for packet in packets} == {dscp or 0}


def test_a_new_dscp_takes_a_new_connection_marked_from_its_syn(
    agent, collector, receiver_on, capture
):
    receiver = receiver_on(collector, IPV4)
    agent.configure(subscription(receiver, REPLAY + "<dscp>10</dscp>"))
    first = served(receiver)
    ports = {first.connection.getpeername()[1]: {10}}
    agent.await_state("hw:backlog", "0")
    agent.configure(change("<dscp>48</dscp>"))
    second = served(receiver, [])
    ports[second.connection.getpeername()[1]] = {48}
    packets = whole_conversation(agent, second, receiver, capture)
    marks = {port: {each.dscp for each in packets if each.source_port == port} for port in ports}
    assert marks == ports


@pytest.mark.parametrize(
    ("address", "source", "added"),
    [
        (IPV4, "192.0.2.2", "192.0.2.2/24"),
        # The kernel would not choose a deprecated address by itself.
        (IPV6, "2001:db8::2", "2001:db8::2/64 preferred_lft 0"),
    ],
    ids=["ipv4", "ipv6"],
)
def test_source_address_is_awaited_and_then_on_every_packet(
    agent, router, collector, receiver_on, capture, address, source, added
):
    receiver = receiver_on(collector, address)
    terms = f"{REPLAY}<dscp>16</dscp><source-address>{source}</source-address>"
    agent.configure(subscription(receiver, terms))
    assert agent.state(STATE) == "invalid"
    assert source in agent.state("hw:invalid-reason")
    router.add_address("eth0", added)
    packets = whole_conversation(agent, served(receiver), receiver, capture)
    assert {(packet.source, packet.dscp) for packet in packets} == {(source, 16)}


@either_family
def test_two_links_with_one_receiver_address_are_told_apart_by_device(
    agent, router, collector, twin, receiver_on, capture, directory, cleanup, address
):
    join("eth1", (router, ROUTER), (twin, COLLECTOR))
    captures = {1: capture, 2: cleanup.enter_context(Capture(twin, "eth1", directory))}
    receivers = {1: receiver_on(collector, address, 4335), 2: receiver_on(twin, address, 4335)}
    for id, device in (1, "eth0"), (2, "eth1"):
        terms = f"{REPLAY}<dscp>{id}</dscp><source-interface>{device}</source-interface>"
        agent.configure(subscription(receivers[id], terms, id=id))
    for id, receiver in receivers.items():
        started, numbers = receiver.accept().take_replay()
        assert (started.findtext("{*}id"), numbers) == (str(id), [0, 1, 2, 3])
    until(lambda: all(each.packets() for each in captures.values()), "packets on both links")
    for id, receiver in receivers.items():
        assert {packet.dscp for packet in captures[id].towards(receiver)} == {id}


def test_a_subscription_follows_its_device_and_never_takes_another_route(
    agent, router, collector, twin, receiver_on, capture
):
    receiver = receiver_on(twin, IPV4, 4335)
    agent.configure(subscription(receiver, REPLAY + "<source-interface>mgmt</source-interface>"))
    assert agent.state(STATE) == "invalid"
    assert "mgmt" in agent.state("hw:invalid-reason")

    join("mgmt", (router, ROUTER), (twin, COLLECTOR))
    served(receiver)
    assert agent.state(STATE) == "valid"
    agent.await_state("hw:backlog", "0")

    index = router.describe("mgmt")["ifindex"]
    router.ip("link delete mgmt")
    agent.await_state(STATE, "invalid")
    agent.publish(range(4, 8))
    assert agent.state("hw:backlog") == "4"

    join("mgmt", (router, ROUTER), (twin, COLLECTOR))
    assert router.describe("mgmt")["ifindex"] != index
    served(receiver, range(4, 8))
    assert agent.state(STATE) == "valid"

    # This shows that the other route was open, and that the capture has caught up.
    control = receiver_on(collector, IPV4, 4336)
    agent.configure(subscription(control, REPLAY, id=2))
    served(control, range(8))
    until(lambda: bool(capture.towards(control)), "packets on the other route")
    assert capture.towards(receiver) == []


def test_a_receiver_that_can_still_be_reached_is_told_that_the_origin_has_gone(
    agent, collector, receiver_on, yanglint
):
    receiver = receiver_on(collector, IPV4)
    agent.configure(subscription(receiver, REPLAY + "<source-interface>eth0</source-interface>"))
    session = served(receiver)
    agent.configure(change("<source-interface>missing0</source-interface>"))
    assert identity(session.expect("subscription-terminated"), "sn:reason") == (
        HW,
        "origin-unavailable",
    )
    yanglint.sessions([session])


@either_family
def test_a_host_name_is_looked_up_and_the_default_port_called(
    new_agent, collector, receiver_on, capture, directory, address
):
    agent, hosts = new_agent, directory / "hosts"
    hosts.write_text(f"{IPV4} noc.example.com\n{IPV6} noc.example.com\n")
    agent.launcher = [*agent.launcher, *with_file_replaced("/etc/hosts", hosts)]
    agent.start()
    agent.publish(range(4))
    # Only one of the name's two addresses listens.
    receiver = receiver_on(collector, address, 4335)
    entry = subscription(receiver, REPLAY + "<dscp>16</dscp>", host="noc.example.com")
    agent.configure(entry.replace("<hw:port>4335</hw:port>", ""))
    packets = whole_conversation(agent, served(receiver), receiver, capture)
    assert {packet.dscp for packet in packets} == {16}


def test_keepalive_probes_are_on_the_wire_and_marked(agent, collector, receiver_on, capture):
    receiver = receiver_on(collector, IPV4)
    agent.configure(subscription(receiver, REPLAY + "<dscp>16</dscp>", options=KEEPALIVE))
    session = served(receiver)

    def probes():
        """RFC 9293 3.8.4: a probe has the sequence number before the next one to be sent."""
        packets = capture.towards(receiver)
        ends = {
            (each.sequence + each.payload_bytes - 1) % 2**32
            for each in packets
            if each.payload_bytes
        }
        found = [each for each in packets if not each.payload_bytes and each.sequence in ends]
        return found if len(found) >= 4 else None

    found = until(probes, "four keepalive probes")
    assert {(probe.flags, probe.dscp) for probe in found} == {(ACK, 16)}
    assert all(later.time - earlier.time > 0.9 for earlier, later in pairwise(found))
    # They were answered, so the session has outlasted the agent's patience.
    agent.publish([4])
    assert session.take_events(1) == [4]


@pytest.mark.parametrize("lost", [range(0), range(4, 24)], ids=["idle", "sending"])
def test_a_silent_drop_is_noticed_and_what_went_into_it_is_sent_again(
    agent, collector, receiver_on, capture, lost
):
    receiver = receiver_on(collector, IPV4)
    # The connection must outlast the publishing of what is to go into it.
    options = KEEPALIVE.replace("probes>2<", f"probes>{LEEWAY}<") if lost else KEEPALIVE
    agent.configure(subscription(receiver, REPLAY + "<dscp>16</dscp>", options=options))
    port = served(receiver).connection.getpeername()[1]
    agent.await_state("hw:backlog", "0")
    collector.drop_everything()
    agent.publish(lost)
    agent.await_state("sn:sent-event-records", str(4 + len(lost)))
    agent.await_state("sn:state", "connecting")
    assert "timed out" in agent.state("hw:last-error")
    assert agent.state("hw:backlog") == str(len(lost))
    back = [packet for packet in capture.packets() if packet.destination_port == port]
    assert back
    assert not any(packet.flags & (FIN | RST) for packet in back)

    collector.stop_dropping()
    served(receiver, lost)
    assert {packet.dscp for packet in capture.towards(receiver)} == {16}


@either_family
def test_https_has_the_dscp_and_keeps_to_its_interface(
    new_agent, router, collector, twin, new_server, directory, cleanup, address
):
    join("eth1", (router, ROUTER), (twin, COLLECTOR))
    (directory / "hosts").write_text(f"{address} localhost\n")
    new_agent.launcher = [*router.launcher, *with_file_replaced("/etc/hosts", directory / "hosts")]
    new_agent.start()
    server = new_server(address=address, host=twin, version="1.0")
    capture = cleanup.enter_context(Capture(twin, "eth1", directory))
    terms = f"{REPLAY}<dscp>18</dscp><source-interface>eth1</source-interface>"
    new_agent.configure(subscription(server, terms, host="localhost"))
    server.await_event("replay-completed")
    until(lambda: sum(each.flags == SYN for each in capture.towards(server)) >= 3, "the capture")
    # A reset for a socket that has gone is the kernel's own.
    assert {each.dscp for each in capture.towards(server) if not each.flags & RST} == {18}


@either_family
def test_udp_notif_has_the_dscp_keeps_to_its_interface_and_is_never_fragmented(
    new_agent, router, collector, twin, directory, cleanup, address
):
    join("eth1", (router, ROUTER), (twin, COLLECTOR))
    router.ip("link set eth1 mtu 1280")
    new_agent.set("udp-notif.enabled = true")
    new_agent.start()
    assert new_agent.offer([alarm(0, "x" * 20_000)]) == []
    socket = cleanup.enter_context(twin.call(udp_notif.Socket, address))
    capture = cleanup.enter_context(Capture(twin, "eth1", directory, "udp"))
    terms = f"{REPLAY}<dscp>16</dscp><source-interface>eth1</source-interface>"
    large = udp_notif.instance(socket, "<max-segment-size>9000</max-segment-size>")
    new_agent.configure(udp_notif.subscription(terms), large)
    lengths = [length for _ in range(3) for length in socket.take().lengths]
    assert max(lengths) == 1280 - (28 if address == IPV4 else 48)
    until(lambda: len(capture.towards(socket)) == len(lengths), "the capture")
    assert {packet.dscp for packet in capture.towards(socket)} == {16}
