"""A standard error that is not being read holds nothing up."""

import os
import re
import select
import signal
import socket
import subprocess
import termios
from contextlib import suppress

import pytest

from rig.collector import Endpoint
from rig.configuration import subscription
from rig.manager import Manager
from rig.waiting import PATIENCE, until
from rig.xmlns import texts

KINDS = ["pipe", "non-blocking pipe", "socket", "terminal"]


class Stuck:
    """A descriptor, `writer`, that takes nothing until `read_through` is called."""

    def __init__(self, kind, cleanup):
        self._is_terminal = kind == "terminal"
        if self._is_terminal:
            self._reader, self.writer = os.openpty()
            termios.tcflow(self.writer, termios.TCOOFF)
        else:
            ends = (end.detach() for end in socket.socketpair()) if kind == "socket" else os.pipe()
            self._reader, self.writer = ends
            os.set_blocking(self.writer, False)
            with suppress(BlockingIOError):
                while True:
                    os.write(self.writer, b"\n" * 4096)
            os.set_blocking(self.writer, kind != "non-blocking pipe")
        cleanup.callback(os.close, self._reader)
        cleanup.callback(os.close, self.writer)

    def read_through(self, words):
        if self._is_terminal:
            termios.tcflow(self.writer, termios.TCOON)
        text = b""
        while words.encode() not in text:
            assert select.select([self._reader], [], [], PATIENCE)[0], text[-200:]
            text += os.read(self._reader, 1 << 16)
        return [line for line in text.decode().splitlines() if line]


def reload(agent, manager):
    agent.process.send_signal(signal.SIGHUP)
    assert "RELOADING" in manager.hear()
    assert manager.hear() == {"READY": "1"}


@pytest.mark.parametrize("kind", KINDS)
def test_the_agent_works_on_and_counts_the_lines_that_it_drops(new_agent, cleanup, kind):
    manager = Manager(new_agent, f"{new_agent.directory}/notify", cleanup)
    log = Stuck(kind, cleanup)
    new_agent.spawn(stderr=log.writer)
    assert manager.hear() == {"READY": "1"}
    new_agent.publish([0])
    # Each reload fails with one line, which quotes this key.
    key = "k" * 50_000
    new_agent.set(f"{key} = 1")
    for _ in range(10):
        reload(new_agent, manager)
    new_agent.unset(key)
    reload(new_agent, manager)
    new_agent.publish([1])

    lines = log.read_through("reloaded the certificates and keys")
    counts = re.findall(r"^warning: dropped (\d+) log lines", "\n".join(lines), re.MULTILINE)
    kept = [line for line in lines if re.search(" is ready|reload", line)]
    assert counts
    assert sum(map(int, counts)) + len(kept) == 12
    new_agent.stop()
    assert log.read_through("the cursors are saved")[-1] == "info: stopped; the cursors are saved"


@pytest.mark.parametrize("kind", ["pipe", "terminal"])
def test_sigterm_ends_an_agent_whose_log_is_stuck(new_agent, cleanup, kind):
    manager = Manager(new_agent, f"{new_agent.directory}/notify", cleanup)
    new_agent.spawn(stderr=Stuck(kind, cleanup).writer)
    assert manager.hear() == {"READY": "1"}
    new_agent.stop()


def test_a_fatal_error_is_the_last_line_and_needs_no_reader(agent, cleanup):
    words = [agent.binary, "run", "--config", agent.settings]
    second = subprocess.run(words, stderr=subprocess.PIPE, text=True, timeout=PATIENCE)
    assert second.returncode == 1
    assert second.stderr.startswith("homeward: another agent is using the state directory")
    stuck = Stuck("pipe", cleanup).writer
    assert subprocess.run(words, stderr=stuck, timeout=PATIENCE).returncode == 1


def test_the_agent_can_log_into_its_own_syslog_socket(new_agent, router, cleanup):
    router.ip("link add uplink type veth peer name other")
    manager = Manager(new_agent, f"{new_agent.directory}/notify", cleanup)
    new_agent.spawn(stderr=subprocess.PIPE)
    assert manager.hear() == {"READY": "1"}
    with new_agent.process.stderr as pipe:
        logger = subprocess.Popen(["logger", "--socket", new_agent.syslog_socket], stdin=pipe)
    cleanup.enter_context(logger)
    cleanup.callback(logger.kill)
    nowhere, origin = (
        Endpoint("netconf-tls", "127.0.0.1", 9),
        "<source-interface>uplink</source-interface>",
    )
    new_agent.configure(*(subscription(nowhere, origin, id=id) for id in range(1, 1501)))
    router.ip("link delete uplink")
    states = "//sn:configured-subscription-state"
    until(lambda: set(texts(new_agent.get(), states)) == {"invalid"}, "all to be invalid")
    # The queue holds at least this many of their lines, however late logger reads them.
    until(lambda: new_agent.records("SYSLOG") > 500, "the lines to come back")
    new_agent.stop()
