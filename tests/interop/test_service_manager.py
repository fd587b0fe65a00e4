"""Readiness, the watchdog, and sockets that a service manager holds."""

import signal
import socket
import subprocess
from contextlib import suppress

import pytest

from rig.agent import connect
from rig.device_events import send_datagrams
from rig.events import event
from rig.manager import Manager
from rig.waiting import PATIENCE, until

# Passes standard input on as the one socket of sd_listen_fds(3).
HAND_OVER = ["sh", "-c", 'LISTEN_PID=$$ LISTEN_FDS=1 exec "$@" 3<&0 </dev/null', "sh"]


@pytest.mark.parametrize("prefix", ["", "@"], ids=["path", "abstract"])
def test_the_manager_hears_of_readiness_reloading_and_stopping(new_agent, cleanup, prefix):
    manager = Manager(new_agent, f"{prefix}{new_agent.directory}/notify", cleanup)
    new_agent.spawn()
    assert manager.hear() == {"READY": "1"}
    new_agent.publish([0])
    assert new_agent.records() == 1
    new_agent.process.send_signal(signal.SIGHUP)
    assert manager.hear().keys() == {"RELOADING", "MONOTONIC_USEC"}
    assert manager.hear() == {"READY": "1"}
    new_agent.stop()
    assert manager.hear() == {"STOPPING": "1"}


def test_the_watchdog_is_fed_again_and_again(new_agent, cleanup):
    manager = Manager(new_agent, f"{new_agent.directory}/notify", cleanup)
    new_agent.environment["WATCHDOG_USEC"] = "60000"
    new_agent.launcher = ["sh", "-c", 'WATCHDOG_PID=$$ exec "$@"', "sh"]
    new_agent.spawn()
    assert manager.hear() == {"READY": "1"}
    assert [manager.hear() for _ in range(5)] == [{"WATCHDOG": "1"}] * 5


def test_a_manager_that_has_gone_does_not_stop_the_agent(new_agent):
    new_agent.environment["NOTIFY_SOCKET"] = f"{new_agent.directory}/gone"
    new_agent.start()
    new_agent.await_log("cannot notify the service manager")
    new_agent.publish([0])


def test_a_manager_that_does_not_read_holds_nothing_up_and_hears_later(new_agent, cleanup):
    address = f"{new_agent.directory}/notify"
    manager, waiting = Manager(new_agent, address, cleanup), []
    # A sender's own buffer can fill before the manager's queue does, so it takes several.
    while not waiting or waiting[-1]:
        sender = cleanup.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        waiting.append(0)
        with suppress(BlockingIOError):
            while sender.sendto(b"OTHER=1", socket.MSG_DONTWAIT, address):
                waiting[-1] += 1
    new_agent.start()
    new_agent.publish([0])
    assert all(manager.hear() == {"OTHER": "1"} for _ in range(sum(waiting)))
    assert manager.hear() == {"READY": "1"}


def activate(agent, *paths, options=()):
    agent.launcher = ["systemd-socket-activate", *options, *(f"--listen={path}" for path in paths)]
    agent.spawn()
    agent.await_log(f"Listening on {paths[-1]}")
    assert " is ready" not in agent.log()


def test_a_producer_that_comes_first_starts_the_agent_and_loses_nothing(new_agent):
    activate(new_agent, new_agent.netconf_socket, new_agent.events_socket)
    new_agent.publish(range(10))
    assert new_agent.records() == 10
    new_agent.stop()
    assert new_agent.events_socket.exists()
    assert not new_agent.syslog_socket.exists()


def test_a_syslog_message_that_comes_first_starts_the_agent_and_is_kept(new_agent):
    activate(new_agent, new_agent.syslog_socket, options=["--datagram"])
    send_datagrams(new_agent.syslog_socket, b"one", b"two")
    new_agent.await_ready()
    until(lambda: new_agent.records("SYSLOG") == 2, "both messages")


def test_a_socket_that_the_settings_do_not_name_is_reported(new_agent):
    activate(new_agent, new_agent.directory / "stray.sock", new_agent.events_socket)
    new_agent.publish([0])
    new_agent.await_log(f"no use for the inherited socket {new_agent.directory}/stray.sock")


def test_a_producer_that_comes_between_two_agents_is_served_by_the_second(new_agent, cleanup):
    held = cleanup.enter_context(socket.socket(socket.AF_UNIX))
    held.bind(str(new_agent.events_socket))
    held.listen()
    new_agent.launcher = HAND_OVER
    new_agent.start(stdin=held)
    new_agent.stop()
    with connect(new_agent.events_socket) as early:
        early.sendall(b"EVENT NETCONF %d\n%s" % (len(event(1)), event(1).encode()))
        new_agent.start(stdin=held)
        assert early.recv(100) == b"OK 1\n"


def test_restarts_lose_no_syslog_message_on_a_held_socket(new_agent, cleanup):
    held = cleanup.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    held.bind(str(new_agent.syslog_socket))
    new_agent.launcher = HAND_OVER
    logger = subprocess.Popen(
        ["logger", "--socket-errors=on", "--socket", new_agent.syslog_socket], stdin=subprocess.PIPE
    )
    cleanup.enter_context(logger)
    cleanup.callback(logger.kill)
    # A pipe holds all of this.
    logger.stdin.write(b"x\n" * 30_000)
    logger.stdin.close()
    for _ in range(3):
        new_agent.start(stdin=held)
        new_agent.stop()
    new_agent.start(stdin=held)
    assert logger.wait(PATIENCE) == 0
    until(lambda: new_agent.records("SYSLOG") == 30_000, "every message")
