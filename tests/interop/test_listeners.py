"""Listeners whose device or address is not there when the agent starts."""

import socket

import pytest

from rig import tls
from rig.commands import run
from rig.network import Host, join
from rig.session import Session
from rig.waiting import PATIENCE, until

ADDRESS = "192.0.2.1"


@pytest.fixture
def operator(router, cleanup):
    return cleanup.enter_context(Host("operator"))


def plug_in(router, operator, device):
    join(device, (router, [f"{ADDRESS}/24"]), (operator, ["192.0.2.10/24"]))


def await_binding(agent, times):
    until(lambda: agent.log().count("listening for") >= times, "the listener to be bound")


def manage(agent, operator):
    with operator.call(socket.create_connection, (ADDRESS, 6513), PATIENCE) as connection:
        secured = tls.client(agent.credentials("admin"))(connection)
    with Session(secured) as session:
        session.call("<get/>")


def test_a_listener_follows_its_device_and_answers_on_no_other(new_agent, router, operator):
    listener = 'protocol = "netconf-tls"\naddress = "0.0.0.0:6513"\ndevice = "mgmt0"'
    new_agent.add_table(f"[[listen]]\n{listener}")
    new_agent.start()
    new_agent.await_log("cannot listen on 0.0.0.0:6513 in mgmt0 yet")
    for times in (1, 2):
        plug_in(router, operator, "mgmt0")
        await_binding(new_agent, times)
        manage(new_agent, operator)
        router.ip("link delete mgmt0")

    join("mgmt0", (router, []), (operator, []))
    await_binding(new_agent, 3)
    plug_in(router, operator, "eth0")
    with pytest.raises(ConnectionRefusedError):
        manage(new_agent, operator)


def test_a_listener_waits_for_its_address(new_agent, router, operator):
    router.ip("link set lo up")
    new_agent.add_table(f'[[listen]]\nprotocol = "netconf-tls"\naddress = "{ADDRESS}:6513"')
    new_agent.start()
    new_agent.await_log(f"cannot listen on {ADDRESS}:6513 yet")
    plug_in(router, operator, "eth0")
    await_binding(new_agent, 1)
    manage(new_agent, operator)


def test_a_syslog_listener_follows_a_device_that_is_replaced_unseen(new_agent, router, operator):
    listener = 'protocol = "syslog-udp"\naddress = "0.0.0.0:514"\ndevice = "mgmt0"'
    new_agent.add_table(f"[[listen]]\n{listener}")
    plug_in(router, operator, "mgmt0")
    new_agent.start()
    with new_agent.frozen():
        router.ip("link delete mgmt0")
        plug_in(router, operator, "mgmt0")
    await_binding(new_agent, 2)
    run(*operator.launcher, "logger", "--udp", "--server", ADDRESS, "--port", "514", "hello")
    until(lambda: new_agent.records("SYSLOG") == 1, "the message")
    new_agent.stop()
