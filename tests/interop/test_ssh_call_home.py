"""Call home over SSH (RFC 8071): the delivery promise, marking, keepalives and `receive --ssh`."""

import re
import socket
import subprocess
import time

import pytest
from lxml import etree
from ncclient import manager
from netconf_client.connect import connect_ssh
from netconf_client.ncclient import Manager

from rig import ssh
from rig.capture import SYN, Capture
from rig.commands import attempt
from rig.configuration import ACKNOWLEDGED, REPLAY, acknowledge, edit_config, subscription
from rig.events import numbers_of
from rig.receiver import Receiver
from rig.subscribing import nacm, rule
from rig.waiting import LEEWAY, PATIENCE, until
from rig.xmlns import HW, identity

# The agent gives up after three seconds of silence.
KEEPALIVE = """<hw:keepalive><hw:idle-time>1</hw:idle-time><hw:probe-interval>1</hw:probe-interval>
    <hw:max-probes>2</hw:max-probes></hw:keepalive>"""


@pytest.fixture
def receiver_on(new_agent, cleanup):
    def receiver_on(*where, host=None, **options):
        secure = ssh.client(new_agent, "receiver", **options)
        return cleanup.enter_context(Receiver(secure, *where, host=host, transport="netconf-ssh"))

    return receiver_on


@pytest.fixture
def receiver(receiver_on):
    return receiver_on()


def assert_replay(messages, count):
    started, *records, _ = (etree.fromstring(message)[1] for message in messages)
    assert identity(started, "sn:transport") == (HW, "netconf-ssh")
    assert numbers_of(records) == list(range(count))


def test_ncclient_takes_the_call_on_the_default_port(new_agent, router, receiver, yanglint):
    router.ip("link set lo up")
    new_agent.start()
    new_agent.publish(range(10))
    # ncclient's caller turns on chunked framing after the hello, while its reader runs on. What
    # comes in between is misread, so the stream is withheld until the call has been taken.
    new_agent.call(edit_config(nacm(rule("deny", "/sn:streams"))))
    new_agent.configure(re.sub("<hw:port>.*</hw:port>", "", subscription(receiver, REPLAY)))
    client = router.call(
        lambda: manager.call_home(
            host="127.0.0.1",
            timeout=PATIENCE,
            username="receiver",
            key_filename=str(ssh.key_of(new_agent, "receiver")),
            hostkey_b64=ssh.host_key_base64(new_agent),
            allow_agent=False,
            look_for_keys=False,
        )
    )
    with client:
        new_agent.call(edit_config(nacm()))
        messages = [client.take_notification(timeout=PATIENCE).notification_xml for _ in range(12)]
        new_agent.await_state("hw:backlog", "0")
    assert_replay(messages, 10)
    yanglint.notifications([message.encode() for message in messages])
    status = attempt(new_agent.binary, "status", "--config", new_agent.settings)
    assert "127.0.0.1:4334" in status.stdout


def test_netconf_client_takes_the_call_and_acknowledges(agent, receiver):
    agent.publish(range(10))
    agent.configure(subscription(receiver, REPLAY, options=ACKNOWLEDGED))
    key = ssh.key_of(agent, "receiver")
    session = connect_ssh(sock=receiver.pick_up(), username="receiver", key_filename=key)
    with Manager(session, timeout=PATIENCE) as client:
        messages = [client.take_notification(timeout=PATIENCE).notification_xml for _ in range(12)]
        assert agent.state("hw:backlog") == "10"
        client.dispatch(acknowledge(12))
        assert agent.state("hw:backlog") == "0"
    assert_replay(messages, 10)


@pytest.mark.parametrize("window", [1 << 15, 200_000])
@pytest.mark.parametrize("ending", ["channel", "connection"])
def test_what_waits_for_window_is_not_counted_as_delivered(agent, receiver_on, window, ending):
    receiver = receiver_on(default_window_size=window)
    agent.publish(range(2000))
    agent.configure(subscription(receiver, REPLAY))
    channel = receiver.accept().connection
    # paramiko grants window only as its buffer is read.
    until(lambda: len(channel.in_buffer) > window - 10_000, "the window to fill")
    channel.transport.global_request("keepalive@openssh.com")
    (channel if ending == "channel" else channel.transport).close()
    taken = channel.makefile("rb").read().count(b"</notification>")
    assert 0 < taken < 2000

    _, numbers = receiver.accept().take_replay()
    assert numbers[0] < taken
    assert numbers == list(range(numbers[0], 2000))


def test_a_small_window_and_new_keys_midway_lose_nothing(agent, receiver_on):
    receiver = receiver_on(default_window_size=1 << 15)
    agent.publish(range(2000))
    agent.configure(subscription(receiver, REPLAY))
    session = receiver.accept()
    session.expect("subscription-started")
    for first in range(0, 2000, 500):
        session.connection.transport.renegotiate_keys()
        assert session.take_events(500) == list(range(first, first + 500))
    agent.await_state("hw:backlog", "0")


def test_the_peer_must_prove_the_configured_user(agent, receiver):
    agent.configure(subscription(receiver, options="<hw:username>admin</hw:username>"))
    with pytest.raises((EOFError, OSError, ssh.paramiko.SSHException)):
        receiver.accept()
    agent.await_log('the peer proved to be "receiver", not "admin"')


@pytest.mark.parametrize(
    ("greeting", "words"),
    [
        (b"", f"did not finish in {LEEWAY} s"),
        (b"\x16\x03\x01" + bytes(300) + b"\r\n", "not speak SSH"),
    ],
    ids=["silent", "not-ssh"],
)
def test_a_peer_that_is_no_ssh_client_is_dialled_again(new_agent, receiver, greeting, words):
    new_agent.set(f"limits.phase-seconds = {LEEWAY}")
    new_agent.start()
    new_agent.configure(subscription(receiver))
    receiver.pick_up().sendall(greeting)
    new_agent.await_log(words)
    receiver.accept().expect("subscription-started")


@pytest.mark.parametrize(("address", "source"), [("127.0.0.1", "127.0.0.7"), ("::1", "::1")])
def test_every_packet_has_the_dscp_and_the_source(
    new_agent, router, receiver_on, directory, address, source
):
    router.ip("link set lo up")
    receiver = receiver_on(address, host=router)
    new_agent.start()
    new_agent.publish(range(4))
    with Capture(router, "lo", directory) as capture:
        terms = f"{REPLAY}<dscp>46</dscp><source-address>{source}</source-address>"
        new_agent.configure(subscription(receiver, terms))
        assert receiver.accept().take_replay()[1] == list(range(4))
        until(
            lambda: sum(each.payload_bytes for each in capture.towards(receiver)) > 3000,
            "the capture of the events",
        )
        packets = capture.towards(receiver)
    assert packets[0].flags == SYN
    assert {(packet.dscp, packet.source) for packet in packets} == {(46, source)}


class Freezable:
    """A connection whose reader can be stopped, while its kernel goes on answering."""

    def __init__(self, connection):
        self._connection, self.is_frozen, self.reads = connection, False, 0

    def __getattr__(self, name):
        return getattr(self._connection, name)

    def recv(self, count):
        if self.is_frozen:
            time.sleep(0.02)
            raise TimeoutError
        data = self._connection.recv(count)
        self.reads += 1
        return data


def test_keepalives_keep_a_live_peer_and_drop_a_hung_one(agent, receiver):
    secure = receiver.secure
    receiver.secure = lambda connection: secure(Freezable(connection))
    agent.configure(subscription(receiver, options=KEEPALIVE))
    session = receiver.accept()
    session.expect("subscription-started")
    connection = session.connection.transport.sock
    # Two reads a probe, and more probes than may go unanswered.
    enough = connection.reads + 8
    until(lambda: connection.reads >= enough, "keepalives")
    session.call("<get/>")
    connection.is_frozen = True
    agent.await_log("answers no SSH keepalives")
    connection.is_frozen = False
    until(lambda: not session.connection.transport.is_active(), "the connection's end")
    receiver.accept().expect("subscription-started")


@pytest.fixture
def receive(new_agent, receiver, directory, cleanup):
    """Starts `homeward receive --ssh`, and returns the files of its output and its log."""

    def receive(*options):
        output, log = directory / "received", directory / "receive.log"
        words = [
            new_agent.binary,
            "receive",
            "--raw",
            "--ssh",
            "--config",
            new_agent.settings,
            *options,
        ]
        with output.open("w") as stdout, log.open("w") as stderr:
            words += ["--listen", f"127.0.0.1:{receiver.port}"]
            process = cleanup.enter_context(subprocess.Popen(words, stdout=stdout, stderr=stderr))
        cleanup.callback(process.kill)
        until(lambda: "listening on" in log.read_text(), "receive to start")
        return output, log

    return receive


def test_receive_prints_acknowledges_and_outlives_a_session(agent, receiver, receive):
    agent.publish(range(2000))
    agent.configure(subscription(receiver, REPLAY, options=ACKNOWLEDGED))
    output, log = receive()
    agent.await_state("hw:backlog", "0")
    until(lambda: re.search(b"replay-completed.*\n", output.read_bytes()), "the end of the replay")
    assert_replay(output.read_bytes().splitlines(), 2000)
    agent.stop()
    agent.start()
    agent.publish([2000])
    until(lambda: "port-2000<" in output.read_text(), "the next session")
    assert "panicked" not in log.read_text()


def test_receive_picks_the_host_key_that_it_knows(new_agent, receiver, receive, directory):
    own, other = (ssh.generate(directory / name, "ecdsa") for name in ["own", "other"])
    settings = new_agent.settings.read_text()
    new_agent.settings.write_text(settings.replace('agent_ed25519"]', f'agent_ed25519", "{own}"]'))
    (directory / "hosts").write_text(ssh.public(other).read_text() + ssh.public(own).read_text())
    new_agent.start()
    new_agent.configure(subscription(receiver))
    output, _ = receive("--host-keys", directory / "hosts")
    until(lambda: "subscription-started" in output.read_text(), "a session")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--host-keys", "keys/admin_ed25519.pub"], "is not known"),
        (["--user", "admin"], 'refused our key for "admin"'),
    ],
)
def test_receive_says_which_key_is_wrong(agent, receiver, receive, monkeypatch, options, words):
    monkeypatch.chdir(agent.directory)
    agent.configure(subscription(receiver))
    output, log = receive(*options)
    until(lambda: words in log.read_text(), "the complaint")
    assert output.read_text() == ""


def test_receive_drops_a_silent_device(receiver, receive):
    _, log = receive()
    with socket.create_connection(("127.0.0.1", receiver.port), PATIENCE):
        until(lambda: "did not finish in time" in log.read_text(), "the deadline")


@pytest.mark.parametrize(("options", "port"), [([], 4335), (["--ssh"], 4334)])
def test_receive_listens_on_the_assigned_port(new_agent, router, cleanup, options, port):
    router.ip("link set lo up")
    words = [*router.launcher, new_agent.binary, "receive", "--raw", "--config", new_agent.settings]
    process = cleanup.enter_context(subprocess.Popen([*words, *options], stderr=subprocess.PIPE))
    cleanup.callback(process.kill)
    assert b"listening on" in process.stderr.readline()
    router.call(socket.create_connection, ("127.0.0.1", port), PATIENCE).close()
