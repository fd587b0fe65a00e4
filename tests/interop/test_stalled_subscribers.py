"""A subscriber that stops reading keeps its session, and one that has gone loses it.

Both take longer than the keepalives' sum. crates/net/src/liveness.rs has the quick test.
"""

import signal
import socket

import pytest
from lxml import etree

from rig import ssh, tls
from rig.configuration import subscription
from rig.curl import Curl
from rig.events import alarm, number_of
from rig.receiver import Receiver
from rig.session import Session
from rig.subscribing import establish
from rig.waiting import PATIENCE, until
from rig.xmlns import select

pytestmark = pytest.mark.long

# More bytes than the kernel and any client hold.
COUNT, TEXT = 120, "x" * 100_000
LONGER_THAN_THE_DEFAULT = "<hw:keepalive><hw:idle-time>45</hw:idle-time></hw:keepalive>"


def dynamic_subscriptions(agent):
    return select(agent.get(), "sn:subscriptions/sn:subscription[sn:id > 1]")


@pytest.fixture
def subscribers(new_agent, router, cleanup):
    """Subscribes on each kind of session. Returns functions that each take one's next event."""
    agent, secure = new_agent, tls.client(new_agent.credentials("receiver"))
    router.ip("link set lo up")
    ports = {each: agent.listen(each) for each in ("netconf-tls", "netconf-ssh", "restconf")}
    controller = cleanup.enter_context(Receiver(secure, host=router))
    keys = f'protocol = "netconf-tls"\naddress = "127.0.0.1"\nport = {controller.port}'
    agent.add_table(f"[[controllers]]\n{keys}")
    agent.start()

    address = ("127.0.0.1", ports["netconf-tls"])
    over_tls = Session(secure(router.call(socket.create_connection, address, PATIENCE)))
    openssh = ssh.OpenSsh(agent, ports["netconf-ssh"]).connection(user="receiver")
    pipe, process = router.call(cleanup.enter_context, openssh)
    sessions = [cleanup.enter_context(over_tls), controller.accept(), Session(pipe)]
    takers = []
    for session in sessions:
        session.subscribe(establish())
        takers.append(lambda session=session: number_of(session.take()))
    for version in ("1.1", "2"):
        curl = Curl(agent, ports["restconf"], version)
        _, uri = curl.establish(encoding="encode-xml")
        events = cleanup.enter_context(curl.follow(uri, patience=30 * PATIENCE))
        takers.append(lambda events=events: number_of(etree.fromstring(events.take_text())[1]))
    # Running, it would keep emptying its socket, and only SSH's own window would close.
    process.send_signal(signal.SIGSTOP)
    return takers, process


def fill_the_windows(agent):
    assert agent.offer(alarm(number, TEXT) for number in range(COUNT)) == []


def test_a_subscriber_that_stops_reading_outlasts_the_keepalives(
    new_agent, router, subscribers, cleanup
):
    """A configured receiver that stops reading too, and has 75 s, is the clock."""
    agent, (takers, openssh) = new_agent, subscribers
    fill_the_windows(agent)
    clock = cleanup.enter_context(Receiver(tls.client(agent.credentials("receiver")), host=router))
    agent.configure(subscription(clock, "<configured-replay/>", options=LONGER_THAN_THE_DEFAULT))
    clock.accept()
    until(lambda: agent.state("sn:state") == "active", "the clock to start")
    until(lambda: agent.state("sn:state") == "connecting", "it to be cut off", patience=180)
    assert len(dynamic_subscriptions(agent)) == len(takers)
    openssh.send_signal(signal.SIGCONT)
    for take in takers:
        assert [take() for _ in range(COUNT)] == list(range(COUNT))


@pytest.mark.parametrize("is_stalled", [True, False], ids=["stalled", "being sent to"])
def test_a_subscriber_that_vanishes_is_noticed(new_agent, router, subscribers, is_stalled):
    takers, _ = subscribers
    if is_stalled:
        fill_the_windows(new_agent)
        until(lambda: router.run("ss", "-tno").count("persist") >= len(takers), "closed windows")
    router.drop_everything()
    new_agent.publish([0])
    assert len(dynamic_subscriptions(new_agent)) == len(takers)
    # Left to itself, Linux would take a quarter of an hour or more.
    until(lambda: dynamic_subscriptions(new_agent) == [], "their ends", patience=480)
    new_agent.await_log("timed out: nothing was answered")
