"""A panic in any task ends the process. These tests need a dynamically linked binary."""

import subprocess
from pathlib import Path

import pytest

from rig.agent import connect
from rig.commands import run
from rig.configuration import REPLAY, subscription
from rig.events import alarm
from rig.manager import Manager

MARK = "make-it-panic"
# The journal's write is on a blocking thread, and the refusal's on the event loop.
REQUESTS = {"a blocking thread": ("NETCONF", alarm(0, MARK)), "the event loop": (MARK, "<a/>")}


@pytest.fixture(scope="module")
def launcher(scratch):
    library = scratch / "overcount.so"
    run("cc", "-shared", "-fPIC", "-o", library, Path(__file__).parent / "rig/overcount.c")
    return ["env", f"LD_PRELOAD={library}", f"OVERCOUNT={MARK}"]


def send(agent, stream, event):
    with connect(agent.events_socket) as producer:
        producer.sendall(f"EVENT {stream} {len(event)}\n{event}".encode())
        return producer.recv(100)


@pytest.mark.parametrize("place", REQUESTS)
def test_a_panic_ends_the_agent_and_the_next_has_what_was_accepted(new_agent, launcher, place):
    new_agent.launcher = launcher
    new_agent.start()
    new_agent.publish(range(3))
    assert send(new_agent, *REQUESTS[place]) == b""
    status, log = new_agent.await_end()
    assert status == 101
    assert log.splitlines()[-1].startswith("error: thread '")
    assert ("thread 'main' panicked at" in log) == (place == "the event loop")
    new_agent.start()
    assert new_agent.records() == 3


def test_the_panic_is_logged_through_a_pipe_too(new_agent, launcher, cleanup):
    manager = Manager(new_agent, f"{new_agent.directory}/notify", cleanup)
    new_agent.launcher = launcher
    new_agent.spawn(stderr=subprocess.PIPE)
    assert manager.hear() == {"READY": "1"}
    with new_agent.process.stderr as pipe:
        assert send(new_agent, *REQUESTS["the event loop"]) == b""
        assert new_agent.await_end()[0] == 101
        assert b"panicked at" in pipe.read().splitlines()[-1]


def test_a_panic_ends_the_collector(agent, new_collector, launcher):
    collector = new_collector()
    collector.launcher = launcher
    collector.start()
    assert agent.offer([alarm(0, MARK)]) == []
    agent.configure(subscription(collector.endpoints["netconf-tls"], REPLAY))
    status, log = collector.await_end()
    assert status == 101
    assert "panicked at" in log.splitlines()[-1]
