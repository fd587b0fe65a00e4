"""SIGHUP replaces the certificates and keys, whole or not at all, and ends no session."""

import shutil
import signal
import socket
import ssl

import pytest

from rig import tls
from rig.agent import Agent
from rig.configuration import REPLAY, subscription
from rig.receiver import Receiver
from rig.session import Session
from rig.waiting import PATIENCE


@pytest.fixture
def port(new_agent):
    return new_agent.listen()


@pytest.fixture
def session(new_agent, port, receiver):
    """A call home that is up."""
    new_agent.start()
    new_agent.configure(subscription(receiver, REPLAY))
    session = receiver.accept()
    session.take_replay()
    return session


@pytest.fixture
def other(binary, directory):
    """A set-up under another CA."""
    return Agent(binary, directory / "other")


def log_in(port, secure):
    with socket.create_connection(("127.0.0.1", port), PATIENCE) as connection:
        return Session(secure(connection))


def test_new_keys_serve_new_sessions_and_open_ones_carry_on(
    new_agent, port, session, other, cleanup
):
    old = tls.client(new_agent.credentials("admin"))
    operator = cleanup.enter_context(log_in(port, old))
    for new, own in zip(other.credentials("agent"), new_agent.credentials("agent"), strict=True):
        shutil.copy(new, own)
    new_agent.process.send_signal(signal.SIGHUP)
    new_agent.await_log("reloaded the certificates")

    new_agent.publish([0])
    assert session.take_events(1) == [0]
    operator.call("<get/>")
    with pytest.raises(ssl.SSLCertVerificationError):
        log_in(port, old)
    log_in(port, tls.client(other.credentials("admin"))).close()
    renewed = cleanup.enter_context(Receiver(tls.client(other.credentials("receiver"))))
    new_agent.configure(subscription(renewed, REPLAY, id=2))
    assert renewed.accept().take_replay()[1] == [0]


# What goes wrong, and a word that the log must have for it.
FAULTS = {
    "missing-key": (lambda own, _: own.credentials("agent").key.unlink(), "agent.key"),
    "empty-cas": (lambda own, _: own.credentials("agent").trusted.write_text(""), "ca.crt"),
    "half-renewed": (
        lambda own, other: shutil.copy(
            other.credentials("agent").key, own.credentials("agent").key
        ),
        "agent.key",
    ),
    "bad-settings": (lambda own, _: own.set("colour = 1"), "colour"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_reload_names_its_cause_and_keeps_the_old_keys(
    new_agent, port, session, other, fault
):
    old, (damage, cause) = tls.client(new_agent.credentials("admin")), FAULTS[fault]
    damage(new_agent, other)
    new_agent.process.send_signal(signal.SIGHUP)
    new_agent.await_log("cannot reload")
    new_agent.await_log(cause)
    new_agent.publish([0])
    assert session.take_events(1) == [0]
    log_in(port, old).close()
