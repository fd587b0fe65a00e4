"""A peer that breaks the rules gets an error or loses its session, and the others carry on."""

import re
import socket
from contextlib import suppress
from pathlib import Path

import pytest

from rig import ssh, tls
from rig.agent import connect
from rig.events import alarm
from rig.session import BASE_1_1, END_OF_MESSAGE, Session
from rig.subscribing import establish, xpath
from rig.waiting import LEEWAY, PATIENCE
from rig.xmlns import NC

HELLO = (
    f'<hello xmlns="{NC}"><capabilities><capability>{BASE_1_1}</capability></capabilities></hello>'
).encode() + END_OF_MESSAGE


def framed(content, before=""):
    message = f'{before}<rpc xmlns="{NC}" message-id="1">{content}</rpc>'.encode()
    return b"\n#%d\n%s\n##\n" % (len(message), message)


CLOSE = framed("<close-session/>")


@pytest.fixture
def phase_seconds():
    return 600


@pytest.fixture(params=["local", "netconf-tls", "netconf-ssh"])
def dial(request, new_agent, cleanup, phase_seconds):
    """Opens a byte stream. A bystander's subscription must outlive whatever is done with it."""
    port = request.param != "local" and new_agent.listen(request.param)
    new_agent.set(f"limits.phase-seconds = {phase_seconds}")
    new_agent.start()
    secure = tls.client(new_agent.credentials("receiver"))
    if request.param == "netconf-ssh":
        secure = ssh.client(new_agent, "receiver")

    def dial():
        if not port:
            return cleanup.enter_context(connect(new_agent.netconf_socket))
        connection = socket.create_connection(("127.0.0.1", port), PATIENCE)
        return cleanup.enter_context(secure(cleanup.enter_context(connection)))

    with new_agent.session() as bystander:
        bystander.subscribe(establish(xpath("/ietf-vrrp:*")))
        yield dial
        new_agent.publish([1])
        assert bystander.take_events(1) == [1]


def resident_mib(agent):
    status = Path(f"/proc/{agent.process.pid}/status").read_text()
    return int(re.search(r"RssAnon:\s+(\d+)", status)[1]) / 1024


@pytest.mark.parametrize(
    ("data", "tags"),
    [
        pytest.param(framed("<get/>") + END_OF_MESSAGE, [], id="request-for-hello"),
        pytest.param(HELLO + b"\n#0\n" + CLOSE, [], id="empty-chunk"),
        pytest.param(HELLO + b"<rpc/>" + END_OF_MESSAGE, [], id="old-framing"),
        pytest.param(HELLO + b"\n#4294967295\n", ["too-big"], id="too-long"),
        pytest.param(HELLO + framed("<a>" * 9999 + "</a>" * 9999) + CLOSE, ["too-big"], id="deep"),
        pytest.param(HELLO + framed("<get>") + CLOSE, ["malformed-message"], id="unclosed"),
        pytest.param(
            HELLO + framed("<get>&e;</get>", '<!DOCTYPE rpc [<!ENTITY e "x">]>') + CLOSE,
            ["malformed-message"],
            id="dtd",
        ),
    ],
)
def test_bad_input_gets_its_error_or_ends_the_session(dial, data, tags):
    stream = dial()
    stream.sendall(data)
    answer = stream.makefile("rb").read().decode()
    assert re.findall("<error-tag>(.*?)<", answer) == tags
    assert ("<ok/>" in answer) == (bool(tags) and data.endswith(CLOSE))


@pytest.mark.parametrize("phase_seconds", [LEEWAY])
def test_a_peer_that_sends_no_hello_loses_its_session(dial):
    answer = dial().makefile("rb").read().decode()
    assert re.findall("<error-tag>|<ok/>", answer) == []


def test_a_subscriber_that_never_reads_costs_no_memory(new_agent, dial):
    session = Session(dial())
    for _ in range(20):
        session.subscribe(establish())
    before = resident_mib(new_agent)
    assert new_agent.offer(alarm(number, "x" * 2000) for number in range(5000)) == []
    assert resident_mib(new_agent) - before < 6


def test_requests_whose_replies_are_never_read_cost_no_memory(new_agent, dial):
    stream = dial()
    stream.sendall(HELLO)
    before = resident_mib(new_agent)
    stream.settimeout(1)
    with suppress(OSError, EOFError):
        stream.sendall(framed("<get/>") * 20_000)
    new_agent.get()
    assert resident_mib(new_agent) - before < 12


def test_a_flood_of_subscriptions_meets_the_limit(dial):
    session = Session(dial())
    replies = [session.request(establish(xpath(f"/*[. = {number}]"))) for number in range(1100)]
    tags = [reply.findtext("{*}rpc-error/{*}error-tag") for reply in replies]
    accepted = tags.count(None)
    assert 0 < accepted < 1100
    assert tags[accepted:] == ["resource-denied"] * (1100 - accepted)
