"""The device's state: the kernel's interfaces, and what producers supply."""

import json
import socket
import subprocess

import pytest

from rig.agent import connect
from rig.commands import attempt
from rig.network import Host, join
from rig.pushing import (
    ALL_INTERFACES,
    BAR,
    FOO,
    HOUR,
    establish,
    fan,
    foo,
    hops,
    on_change,
    periodic,
)
from rig.subscribing import delete, leaves, operation
from rig.updates import Node, take_update
from rig.waiting import until
from rig.xmlns import INTERFACES, NACM

LEVEL = f"{FOO}/level"
TYPES = {
    "lo": "softwareLoopback",
    "br0": "bridge",
    "eth0": "ethernetCsmacd",
    "v0": "ethernetCsmacd",
    "v1": "ethernetCsmacd",
}
STATES = {"UP": "up", "DOWN": "down", "LOWERLAYERDOWN": "lower-layer-down", "UNKNOWN": "up"}


@pytest.fixture
def read(device, cleanup):
    """Starts the agent, and returns a function that gives the values at a path."""

    def start():
        device.start()
        session = cleanup.enter_context(device.session())
        return lambda path: Node.from_xml(session.call("<get/>")[0]).values(path)

    return start


def as_leaves(link):
    """What RFC 8343 calls the values that `ip` gives."""
    received, sent = link["stats64"]["rx"], link["stats64"]["tx"]
    return {
        "type": f"iana-if-type:{TYPES[link['ifname']]}",
        "if-index": link["ifindex"],
        "phys-address": link["address"] if link["address"].strip("0:") else None,
        "enabled": json.dumps("UP" in link["flags"]),
        "admin-status": "up" if "UP" in link["flags"] else "down",
        "oper-status": STATES[link["operstate"]],
        "statistics/in-octets": received["bytes"],
        "statistics/in-unicast-pkts": received["packets"] - received["multicast"],
        "statistics/in-multicast-pkts": received["multicast"],
        "statistics/in-discards": received["dropped"],
        "statistics/in-errors": received["errors"],
        "statistics/out-octets": sent["bytes"],
        "statistics/out-unicast-pkts": sent["packets"],
        "statistics/out-discards": sent["dropped"],
        "statistics/out-errors": sent["errors"],
    }


def test_the_interfaces_are_what_ip_says(device, router, yanglint, cleanup):
    peer = cleanup.enter_context(Host("peer"))
    join("eth0", (router, ["192.0.2.1/24"]), (peer, ["192.0.2.2/24"]))
    device.start()
    router.ip("link add br0 type bridge")
    router.ip("link add v0 up type veth peer name v1")
    with router.call(socket.socket, socket.AF_INET, socket.SOCK_DGRAM) as sender:
        for _ in range(5):
            sender.sendto(bytes(1000), ("192.0.2.2", 9))
    session = cleanup.enter_context(device.session())

    def sample():
        id = session.subscribe(establish(ALL_INTERFACES, periodic(HOUR)))
        contents = take_update(session).contents
        session.call(delete(id))
        return contents

    def agrees(data):
        links = json.loads(router.ip("-json -statistics link"))
        wanted = {
            (link["ifname"], leaf): value if value is None else str(value)
            for link in links
            # A kernel with tunnel modules gives each namespace a few more.
            if link["ifname"] in TYPES
            for leaf, value in as_leaves(link).items()
        }
        names = data.values(f"{ALL_INTERFACES}/interface/name")
        given = {key: data.get("{}/interface={}/{}".format(ALL_INTERFACES, *key)) for key in wanted}
        print(given.items() ^ wanted.items())
        is_busy = int(wanted["eth0", "statistics/out-octets"]) > 5000
        return is_busy and given == wanted and sorted(names) == sorted(it["ifname"] for it in links)

    until(lambda: agrees(sample()), "an update to agree with ip")
    until(lambda: agrees(Node.from_xml(device.get())), "get to agree with ip")
    yanglint.updates(session.notifications)
    yanglint.data("data", device.get())


def test_a_renamed_interface_is_another_entry(device, router, log_in):
    router.ip("link add br0 type bridge")
    session = log_in()
    session.call(establish(ALL_INTERFACES, on_change()))
    take_update(session)
    router.ip("link set br0 name lan,1")
    assert take_update(session).summary() == [
        ("delete", f"{ALL_INTERFACES}/interface=br0"),
        ("create", f"{ALL_INTERFACES}/interface=lan%2C1"),
    ]


def test_the_interfaces_can_be_switched_off(device, read):
    device.set("interface-state = false")
    assert read()(ALL_INTERFACES) == []


def emit(device, *words, content=""):
    return attempt(
        device.binary, "emit", "--config", device.settings, "--state", *words, input=content
    )


def test_emit_merges_replaces_and_deletes_what_its_owner_has(device, read):
    read = read()

    def do(*words, content=""):
        done = emit(device, *words, content=content)
        assert done.returncode == 0, done.stderr

    do(content=foo(fan("x/y"), level=1) + hops("a"))
    do(content=json.dumps({"example-module:foo": {"bar": "x", "packets": "5"}}))
    assert [read(f"{FOO}/{leaf}") for leaf in ("level", "bar", "packets")] == [["1"], ["x"], ["5"]]
    do("--delete", f"{FOO}/fan=a,x%2Fy")
    assert (read(f"{FOO}/fan"), read(LEVEL)) == ([], ["1"])
    do("--replace", content=foo(level=2))
    assert (read(LEVEL), read(f"{FOO}/bar"), read(f"{BAR}/hop")) == (["2"], [], ["a"])
    do("--owner", "other", content=foo(level=3))
    assert read(LEVEL) == ["3"]
    do("--owner", "other", "--delete", "/")
    assert read(LEVEL) == ["2"]


def test_emit_reports_what_is_refused_and_keeps_the_rest(device, read):
    read = read()
    done = emit(device, content=f"{foo(level=256)}\n{foo(bar='x')}")
    assert done.returncode == 1
    assert "level" in done.stderr
    assert "1 accepted, 1 refused" in done.stderr
    assert (read(LEVEL), read(f"{FOO}/bar")) == ([], ["x"])
    for words in (["--delete", "/example-module:nothing"], ["--transient", "--owner", "x"]):
        assert emit(device, *words).returncode != 0


def test_transient_state_goes_when_its_pipe_closes(device, read):
    read = read()
    words = [device.binary, "emit", "--config", device.settings, "--state", "--transient"]
    with subprocess.Popen(words, stdin=subprocess.PIPE, text=True) as process:
        print(foo(level=1), file=process.stdin, flush=True)
        until(lambda: read(LEVEL) == ["1"], "the state to come")
    assert process.returncode == 0
    until(lambda: read(LEVEL) == [], "the state to go")


def test_layers_lie_over_the_kernel_and_go_with_their_connections(device, read):
    read = read()
    lo = f"{ALL_INTERFACES}/interface=lo"
    with device.supplier() as lower:
        described = leaves(interface=leaves(name="lo", description="mine"))
        lower.merge(foo(level=1) + operation("interfaces", described, INTERFACES))
        assert (read(f"{lo}/description"), read(f"{lo}/if-index")) == (["mine"], ["1"])
        with device.supplier() as upper:
            upper.merge(foo(level=2))
            upper.delete(ALL_INTERFACES)
            assert (read(LEVEL), read(f"{lo}/description")) == (["2"], ["mine"])
            assert upper.request("keep", "fans") is None
            upper.merge(foo(bar="kept"))
        until(lambda: read(LEVEL) == ["1"], "the upper layer to go")
    until(lambda: read(LEVEL) == [], "the lower layer to go")
    assert (read(f"{FOO}/bar"), read(f"{lo}/description")) == (["kept"], [])


BAD = [
    ("merge", "<foo", "malformed"),
    ("merge", b"\xff\xfe", "malformed"),
    ("merge", '{"example-module:foo": ', "malformed"),
    ("merge", foo(bar="new", level=256), "invalid"),
    ("merge", foo(bar="new", unknown=1), "invalid"),
    ("merge", foo("<fan><tray>a</tray></fan>"), "invalid"),
    ("merge", foo(fan("x", "<mains/>", battery="true")), "invalid"),
    ("merge", foo(fan("x", blade="square")), "invalid"),
    ("merge", foo("text"), "invalid"),
    ("merge", foo('<level nc:operation="create">2</level>'), "invalid"),
    ("replace", foo(level="<deeper/>"), "invalid"),
    ("replace", '<foo xmlns="urn:example:unloaded"/>', "invalid"),
    ("replace", operation("nacm", leaves(enable_nacm="false"), NACM), "invalid"),
    ("merge", foo("<log>" * 100 + "</log>" * 100), "too-big"),
    ("merge", foo(bar="x" * 300_000), "too-big"),
    ("delete", "example-module:foo", "malformed"),
    ("delete", f"{FOO}/unknown", "invalid"),
    ("delete", f"{FOO}/fan=a", "malformed"),
    ("delete", f"{FOO}/fan=a,b/name", "invalid"),
    ("keep", "../up", "malformed"),
]


def test_a_bad_request_is_refused_whole_and_the_connection_goes_on(device, read):
    read = read()
    with device.supplier() as supplier:
        supplier.merge(foo(level=1))
        for number, (how, content, code) in enumerate(BAD, 2):
            assert supplier.request(how, content)[:2] == (number, code), content[:200]
        assert (read(LEVEL), read(f"{FOO}/bar")) == (["1"], [])
        assert supplier.request("append", foo()).code == "protocol"


def test_all_state_together_is_bounded(device, read):
    device.set("limits.state-bytes = 8192")
    device.set("limits.producers = 4")
    read = read()
    with device.supplier() as first, device.supplier() as second:
        first.merge(foo(bar="x" * 5000))
        refusal = second.request("merge", hops("y" * 5000))
        assert (refusal.code, "limits.state-bytes" in refusal.message) == ("too-big", True)
        assert read(BAR) == []
        for _ in range(5):
            first.replace(foo(bar="z" * 5000))
        first.delete(FOO)
        second.merge(hops("y" * 5000))
        refusals = []
        for owner in "abcde":
            first.request("keep", owner)
            refusals.append(first.request("merge", foo(level=1)))
        assert refusals[:4] == [None] * 4
        assert "limits.producers" in refusals[4].message


def test_a_stalled_producer_holds_up_nothing(device, log_in):
    session = log_in()
    with (
        device.supplier() as stalled,
        device.supplier() as other,
        connect(device.events_socket) as deaf,
    ):
        stalled.merge(foo(bar="x"))
        stalled.connection.sendall(b"STATE merge 1000\n<foo")
        deaf.setblocking(False)
        with pytest.raises(BlockingIOError):
            deaf.sendall(b"STATE merge 1\n<" * 1_000_000)
        session.call(establish(FOO, on_change()))
        assert take_update(session).contents.get(f"{FOO}/bar") == "x"
        other.merge(foo(level=1))
        assert take_update(session).summary() == [("create", LEVEL, "1")]
        stalled.close()
        assert take_update(session).summary() == [("delete", f"{FOO}/bar")]
