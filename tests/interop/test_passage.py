"""What is accepted at a limit reaches our own collector, and no record blocks those after it."""

import json
import shutil
import socket
import ssl
import struct
from pathlib import Path

import pytest
from lxml import etree

from rig import pushing, udp_notif
from rig.collector import FLAGS
from rig.commands import run
from rig.configuration import ACKNOWLEDGED, REPLAY, edit_config, subscription, subscriptions
from rig.waiting import PATIENCE, until
from rig.xmlns import ENVELOPE, NC, NM, NOTIFICATION, SN

EVENT_BYTES, NESTING = 256 << 10, 256
PARSER = etree.XMLParser(huge_tree=True)


def declarations(count):
    return "".join(f' xmlns:p{n}="urn:p{n}"' for n in range(count))


def attributes(count):
    return "".join(f' p{n % 127}:a{n}="v"' for n in range(count))


def nested(depth, inner="", more=""):
    return f"<n{more}>" * depth + inner + "</n>" * depth


def filled(character):
    start, end = '<e xmlns="urn:e">', "x</e>"
    return start + character * (EVENT_BYTES - len(start + end)) + end


def annotated(depth):
    """In XML, each level declares a namespace for each of its annotations."""
    inner = {"n": annotated(depth - 1)} if depth else {}
    return {"@": {f"m{n}:a": "v" for n in range(16)}, **inner}


SMALL = [
    f'<e xmlns="urn:e"{declarations(127)}{attributes(128)}>two\nlines<b/>and more</e>',
    # The agent adds a 129th declaration, to keep its wrapper's default namespace out.
    f"<p0:e{declarations(128)}><b/></p0:e>",
    f'<e xmlns="urn:e">{nested(127, more=declarations(1))}</e>',
    f'<e xmlns="urn:e">{nested(NESTING - 1, "&#10;")}</e>',
    f'<{"p" * 128}:{"e" * 2000} xmlns:{"p" * 128}="urn:{"n" * 252}"/>',
    f'<envelope xmlns="{ENVELOPE}"><contents>{nested(5)}</contents></envelope>',
    f'<subscription-terminated xmlns="{ENVELOPE}"><id xmlns="{SN}"/></subscription-terminated>',
    f'<message xmlns="{NM}"><notifications/><message-footer/></message>',
    json.dumps({"m:e": annotated(12)}),
    '{"m:e":' + '{"n":' * 125 + "{}" + "}" * 126,
    json.dumps({f"{'m' * 128}:{'e' * 127}": {}}),
]
LARGE = [filled(">"), filled("\t"), json.dumps({"m:e": {"v": [0] * (65_536 - 3)}})]
LAST = '<last xmlns="urn:e"/>'


def outline(xml):
    elements = etree.fromstring(xml, PARSER) if isinstance(xml, str) else xml
    return [(each.tag, dict(each.attrib), each.text, each.tail) for each in elements.iter()]


def assert_arrived(event, content):
    """`content` is XML, as text or as an element, or a JSON object."""
    if isinstance(content, dict) and event.startswith("{"):
        assert content == json.loads(event)
    elif isinstance(content, dict):
        assert outline(content["homeward-events:opaque-event"]["xml"]) == outline(event)
    elif event.startswith("{"):
        (name,) = json.loads(event)
        assert outline(content)[0][0] == "{{urn:homeward:module:{}}}{}".format(*name.split(":"))
    else:
        assert outline(content) == outline(event)


@pytest.fixture
def roomy(new_agent):
    new_agent.set(f"limits.nesting = {NESTING}")
    new_agent.set("udp-notif.enabled = true")
    (new_agent.directory / "yang").mkdir(exist_ok=True)
    shutil.copy(Path(__file__).parents[1] / "data/example-state.yang", new_agent.directory / "yang")
    new_agent.start()
    return new_agent


def subscribe(agent, collector, terms, stream="NETCONF"):
    ((transport, endpoint),) = collector.endpoints.items()
    if transport == "udp-notif":
        agent.configure(udp_notif.subscription(terms, stream=stream), udp_notif.instance(endpoint))
    else:
        agent.configure(subscription(endpoint, terms, options=ACKNOWLEDGED, stream=stream))


def contents(collector):
    return [line.get("xml") or line["json"] for line in collector.lines()]


def await_text(collector, words):
    until(lambda: words.encode() in collector.output.read_bytes().rpartition(b"\n")[0], words)


@pytest.mark.parametrize("encoding", ["xml", "json"])
@pytest.mark.parametrize("transport", FLAGS)
def test_events_at_every_limit_reach_the_collector(roomy, new_collector, transport, encoding):
    # A collector that is kept waiting for the CPU loses the datagrams that overflow its socket.
    events = [*SMALL, *([] if transport == "udp-notif" else LARGE), LAST]
    assert roomy.offer(events) == []
    collector = new_collector(transports=[transport]).start()
    subscribe(roomy, collector, f"{REPLAY}<encoding>encode-{encoding}</encoding>")
    await_text(collector, "replay-completed")
    for event, content in zip(events, contents(collector)[1:-1], strict=True):
        assert_arrived(event, content)


@pytest.mark.parametrize("envelope", ["false", "true"])
@pytest.mark.parametrize("options", [[], ["--filter", "count(/*) = 1"]], ids=["all", "filtered"])
def test_events_at_every_limit_reach_subscribe(roomy, envelope, options):
    events = [*SMALL, *LARGE, LAST]
    roomy.call(edit_config(subscriptions(udp_notif.envelope(envelope))))
    assert roomy.offer(events) == []
    words = ["--config", roomy.settings, "--since", "1h", "--until", "0s", *options]
    lines = run(roomy.binary, "subscribe", *words).splitlines()
    for event, line in zip(events, lines, strict=True):
        content = etree.fromstring(line, PARSER)[-1]
        assert_arrived(event, content[0] if envelope == "true" else content)


@pytest.mark.parametrize("encoding", ["xml", "json"])
@pytest.mark.parametrize("journal", ["", pushing.JOURNALLED], ids=["live", "journalled"])
def test_state_at_every_limit_reaches_the_collector(roomy, new_collector, journal, encoding):
    def state(value):
        # An update declares the two prefixes anew on every level.
        inner = nested(NESTING - 3, f"<v{attributes(128)}>{value}</v>", ' p0:a="v" p1:a="v"')
        return f'<t xmlns="urn:s"{declarations(127)}><p>{inner}</p></t>'

    collector = new_collector().start()
    terms = pushing.target("/example-state:t") + pushing.on_change() + journal
    with roomy.supplier() as supplier:
        supplier.merge(state("first-value"))
        subscribe(roomy, collector, f"{terms}<encoding>encode-{encoding}</encoding>", stream=None)
        await_text(collector, "first-value")
        supplier.merge(state("second-value"))
        await_text(collector, "second-value")
    assert not any("unreadable" in line for line in collector.lines())


def notification(content):
    time = b"<eventTime>2026-03-01T10:00:00Z</eventTime>"
    return b'<notification xmlns="%s">%s%s</notification>' % (NOTIFICATION.encode(), time, content)


def bundle(*contents):
    entries = b"".join(
        b"<notifications><notification-header><notification-time>2026-03-01T10:00:00Z"
        b"</notification-time></notification-header>"
        b"<notification-contents>%s</notification-contents></notifications>" % content
        for content in contents
    )
    return b'<message xmlns="%s"><message-header/>%s</message>' % (NM.encode(), entries)


GOOD = b'<good xmlns="urn:e"/>'
BAD = [
    b"<open>",
    b"<x>\xff\x1b</x>",
    b"<p:undeclared/>",
    nested(1000).encode(),
    b'<notification-contents-json xmlns="%s">{</notification-contents-json>'
    % NOTIFICATION.encode(),
]


def call_home(agent, collector, messages, cleanup):
    """As a device, sends the messages, and returns once all are acknowledged."""
    own, context = agent.credentials("agent"), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(own.certificate, own.key)
    connection = socket.create_connection(collector.endpoints["netconf-tls"][1:], PATIENCE)
    device = cleanup.enter_context(context.wrap_socket(connection, server_side=True))
    capability = "<capability>urn:ietf:params:netconf:base:1.0</capability>"
    hello = f'<hello xmlns="{NC}"><capabilities>{capability}</capabilities>'
    hello += "<session-id>1</session-id></hello>"
    device.sendall(b"]]>]]>".join([hello.encode(), *messages, b""]))
    heard, answered = b"", 0
    while b"<count>%d</count>" % len(messages) not in heard:
        if heard.count(b"</rpc>") > answered:
            device.sendall(f'<rpc-reply xmlns="{NC}"><ok/></rpc-reply>]]>]]>'.encode())
            answered += 1
        more = device.recv(4096)
        assert more, "the collector has hung up"
        heard += more


@pytest.mark.parametrize("signatures", [[], ["--require-signatures"]], ids=["any", "signed"])
def test_an_unreadable_message_is_announced_and_acknowledged(
    new_agent, new_collector, cleanup, signatures
):
    collector = new_collector(*signatures).start()
    messages = [*map(notification, BAD), b"no XML at all"]
    call_home(new_agent, collector, messages, cleanup)
    texts = [None if signatures else each.decode(errors="replace") for each in messages]
    assert [line.get("text") for line in collector.lines() if line["unreadable"]] == texts
    assert collector.output.read_text().replace("\n", "").isprintable()
    collector.await_log("cannot read what")


def test_an_unreadable_record_costs_its_bundle_no_other(new_agent, new_collector, cleanup):
    collector = new_collector().start()
    call_home(new_agent, collector, [bundle(GOOD, bad, GOOD) for bad in BAD], cleanup)
    expected = [GOOD.decode(), None, GOOD.decode()] * len(BAD)
    assert [line.get("xml") for line in collector.lines()] == expected
    assert all("unreadable" in line for line in collector.lines()[1::3])


def test_an_unreadable_datagram_has_a_line(new_collector):
    collector = new_collector(transports=["udp-notif"]).start()
    with socket.socket(type=socket.SOCK_DGRAM) as device:
        for id, payload in enumerate(map(notification, [BAD[0], GOOD])):
            header = struct.pack("!BBHII", 0x20 | udp_notif.XML, 12, 12 + len(payload), 1, id)
            device.sendto(header + payload, collector.endpoints["udp-notif"][1:])
    bad, good = collector.await_lines(2)
    assert "expected </open>" in bad["unreadable"]
    assert good["xml"] == GOOD.decode()
