"""A name with two addresses, of which the first fails at some step after TCP has connected."""

import threading
from contextlib import suppress
from types import SimpleNamespace

import pytest

from rig import certificates, http2, ports, ssh, tls, udp_notif
from rig.commands import with_file_replaced
from rig.configuration import GET_CONFIG, REPLAY, subscription
from rig.receiver import Receiver
from rig.session import Session
from rig.waiting import LEEWAY, PATIENCE, until

# The resolver keeps this order, since the first is also the address that is sent from.
FIRST, SECOND = "127.0.0.1", "127.0.0.2"
NAME = "localhost"


@pytest.fixture
def agent(new_agent, directory):
    """It has not been started."""
    (directory / "hosts").write_text(f"{FIRST} {NAME}\n{SECOND} {NAME}\n")
    new_agent.launcher = with_file_replaced("/etc/hosts", directory / "hosts")
    new_agent.environment["RESOLV_MULTI"] = "on"
    new_agent.set(f"limits.phase-seconds = {LEEWAY}")
    return new_agent


def hang_up(connection, _):
    connection.close()


def stall(connection, _):
    return connection


def babble(connection, _):
    connection.sendall(b"220 mail.example.com ESMTP\r\n" * 100)
    connection.close()


def hang_up_after_the_handshake(connection, secure):
    secure(connection).close()


def send_a_bad_hello(connection, secure):
    stream = secure(connection)
    stream.sendall(b"<goodbye/>]]>]]>")
    return stream


def hang_up_after_the_hellos(connection, secure):
    Session(secure(connection)).close()


@pytest.fixture
def first(cleanup):
    """Has the first address treat every call in one way. Returns its port and its calls."""

    def listen(treat, secure=None):
        listener = cleanup.enter_context(ports.bound(FIRST))
        listener.listen()
        calls = []

        def serve():
            with suppress(OSError):
                while connection := listener.accept()[0]:
                    connection.settimeout(PATIENCE)
                    calls.append(connection)
                    calls.append(treat(connection, secure))

        threading.Thread(target=serve, daemon=True).start()
        cleanup.callback(listener.shutdown, 2)
        return listener.getsockname()[1], calls

    return listen


def client_of(agent, protocol, user):
    if protocol == "netconf-ssh":
        return ssh.client(agent, user)
    return (http2.secure if protocol == "restconf" else tls.client)(agent.credentials(user))


NETCONF_FAULTS = [
    ("netconf-tls", hang_up),
    ("netconf-tls", stall),
    ("netconf-tls", babble),
    ("netconf-tls", send_a_bad_hello),
    ("netconf-tls", hang_up_after_the_hellos),
    ("netconf-ssh", hang_up),
    ("netconf-ssh", hang_up_after_the_handshake),
]


@pytest.mark.parametrize(("protocol", "treat"), NETCONF_FAULTS)
def test_a_netconf_receiver_is_reached_at_its_second_address(
    agent, first, cleanup, protocol, treat
):
    secure = client_of(agent, protocol, "receiver")
    port, calls = first(treat, secure)
    receiver = cleanup.enter_context(Receiver(secure, SECOND, port, transport=protocol))
    receiver.listen()
    agent.start()
    # One attempt is for all the addresses.
    entry = subscription(receiver, host=NAME)
    agent.configure(entry.replace("</hw:retry>", "<hw:max-attempts>1</hw:max-attempts></hw:retry>"))
    receiver.accept().expect("subscription-started")
    assert calls


@pytest.mark.parametrize(
    ("protocol", "treat"),
    [
        ("netconf-tls", send_a_bad_hello),
        ("netconf-ssh", babble),
        ("restconf", hang_up),
        ("restconf", hang_up_after_the_handshake),
    ],
)
def test_a_controller_is_reached_at_its_second_address(agent, first, cleanup, protocol, treat):
    secure = client_of(agent, protocol, "admin")
    port, calls = first(treat, secure)
    controller = cleanup.enter_context(Receiver(secure, SECOND, port))
    controller.listen()
    agent.add_table(f'[[controllers]]\nprotocol = "{protocol}"\naddress = "{NAME}"\nport = {port}')
    agent.start()
    if protocol == "restconf":
        client = http2.Client(cleanup.enter_context(secure(controller.pick_up())))
        stream = client.get("/restconf")
        client.read_until(lambda: stream in client.statuses)
        assert client.statuses[stream] == 200
    else:
        controller.accept().call(GET_CONFIG)
    assert calls


@pytest.mark.parametrize(
    "fault", ["untrusted", (404,), (500,), (503, {"Retry-After": 3600})], ids=str
)
def test_an_https_receiver_is_reached_at_its_second_address(agent, new_server, directory, fault):
    credentials = agent.credentials("receiver")
    if fault == "untrusted":
        own = certificates.make(directory, "stranger", alternatives=f"DNS:{NAME}")
        credentials = credentials._replace(certificate=own.path, key=own.key)
    bad = new_server(credentials, address=FIRST)
    bad.answer = lambda _: fault
    good = new_server(address=SECOND, port=bad.port)
    agent.start()
    agent.publish([0])
    agent.configure(subscription(good, REPLAY, host=NAME))
    assert good.await_event(0)[:2] == ["subscription-started", 0]
    assert bool(bad.posts) == (fault != "untrusted")


def test_an_https_server_that_never_answers_is_passed_over(agent, new_server, cleanup):
    bad, is_over = new_server(address=FIRST), threading.Event()
    cleanup.callback(is_over.set)
    bad.answer_get = lambda: is_over.wait() and (404,)
    good = new_server(address=SECOND, port=bad.port)
    agent.start()
    agent.configure(subscription(good, host=NAME))
    good.await_event("subscription-started")
    assert bad.gets


def test_a_udp_notif_receiver_is_reached_at_its_second_address(agent, cleanup):
    collector = cleanup.enter_context(udp_notif.Socket(SECOND))
    agent.set("udp-notif.enabled = true")
    agent.start()
    named = SimpleNamespace(address=NAME, port=collector.port)
    agent.configure(udp_notif.subscription(), udp_notif.instance(named))
    assert b"subscription-started" in collector.take().payload
    agent.await_log("the datagrams do not arrive")


def test_the_last_error_has_the_fault_of_each_address(agent, first):
    port, _ = first(hang_up)
    agent.start()
    agent.configure(subscription(SimpleNamespace(transport="netconf-tls", port=port), host=NAME))
    error = until(lambda: agent.state("hw:last-error"), "the last error")
    assert f"{FIRST}:{port}: the TLS handshake" in error
    assert f"cannot connect to {SECOND}:{port}" in error
