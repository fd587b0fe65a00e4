"""The local sockets' permissions, the C producer, and the demo, for users other than root."""

import os
from contextlib import contextmanager

import pytest

from rig import PROJECT
from rig.commands import NOBODY, attempt, run
from rig.configuration import (
    GET_CONFIG,
    REPLAY,
    deletion,
    edit_config,
    subscription,
    subscriptions,
)
from rig.events import event
from rig.xmlns import SN, text, texts


@pytest.fixture(scope="module")
def publish(scratch):
    program = scratch / "publish"
    run("cc", "-Wall", "-Wextra", "-Werror", "-o", program, PROJECT / "examples/publish.c")
    return program


@contextmanager
def as_nobody():
    """The kernel checks, and tells the agent, the effective ids at the time of `connect`."""
    groups, group = os.getgroups(), os.getegid()
    os.setgroups([])
    os.setegid(NOBODY["group"])
    os.seteuid(NOBODY["user"])
    try:
        yield
    finally:
        os.seteuid(0)
        os.setegid(group)
        os.setgroups(groups)


def test_by_default_both_sockets_keep_other_users_out(agent, publish):
    with as_nobody():
        # It is the sockets' own modes that refuse: their directory can be entered.
        assert agent.netconf_socket.is_socket()
        with pytest.raises(PermissionError):
            agent.session()
    done = attempt(publish, agent.events_socket, "NETCONF", event(0), **NOBODY)
    assert done.returncode == 3
    assert "Permission denied" in done.stderr
    assert agent.records() == 0


either_grant = pytest.mark.parametrize(
    "grant", ['mode = "0666"', f'group = "{NOBODY["group"]}"'], ids=["mode", "group"]
)


@either_grant
def test_a_user_let_in_to_netconf_may_read_but_not_write_or_publish(new_agent, receiver, grant):
    agent = new_agent
    agent.add_table(f"[sockets.netconf]\n{grant}")
    agent.start()
    agent.configure(subscription(receiver))
    with as_nobody():
        session = agent.session()
        with pytest.raises(PermissionError):
            agent.publish([0])
    with session:
        reply = session.request(edit_config(subscriptions(deletion())))
        assert text(reply, "*/nc:error-tag") == "access-denied"
        assert texts(session.call(GET_CONFIG), ".//sn:id") == ["1"]


@either_grant
def test_a_user_let_in_to_events_may_publish_but_not_read(new_agent, receiver, publish, grant):
    agent = new_agent
    agent.add_table(f"[sockets.events]\n{grant}")
    agent.start()
    run(publish, agent.events_socket, "NETCONF", event(0), **NOBODY)
    with as_nobody(), pytest.raises(PermissionError):
        agent.session()
    agent.configure(subscription(receiver, REPLAY))
    assert receiver.accept().take_replay()[1] == [0]


def test_what_the_c_example_has_published_survives_a_crash(agent, receiver, publish):
    run(publish, agent.events_socket, "NETCONF", *map(event, range(200)))
    agent.kill()
    agent.start()
    agent.configure(subscription(receiver, REPLAY))
    assert receiver.accept().take_replay()[1] == list(range(200))


def test_the_c_example_reports_each_refusal_and_publishes_the_rest(agent, receiver, publish):
    state_change = f'<subscription-completed xmlns="{SN}"><id>1</id></subscription-completed>'
    events = [event(0), '<open xmlns="urn:example:events">', state_change, event(1)]
    done = attempt(publish, agent.events_socket, "NETCONF", *events)
    assert done.returncode == 1
    refusals = [line.split()[:3] for line in done.stderr.splitlines()]
    assert refusals == [["ERR", "2", "malformed"], ["ERR", "3", "forbidden"]]
    agent.configure(subscription(receiver, REPLAY))
    assert receiver.accept().take_replay()[1] == [0, 1]


def test_the_demo_needs_no_privileges_and_leaves_no_files(binary, directory):
    os.chown(directory, NOBODY["user"], NOBODY["group"])
    output = run(binary, "demo", cwd=directory, env={"TMPDIR": directory}, timeout=120, **NOBODY)
    assert "in order" in output
    assert list(directory.iterdir()) == []
