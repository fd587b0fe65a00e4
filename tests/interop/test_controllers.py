"""Management call home: the settings' controllers are dialled with no subscription."""

import json
from itertools import pairwise

import pytest
from ncclient import manager
from netconf_client.connect import connect_ssh, connect_tls
from netconf_client.ncclient import Manager

from rig import ssh, tls
from rig.capture import SYN, Capture
from rig.commands import attempt
from rig.configuration import GET_CONFIG, config, edit_config, subscription, subscriptions
from rig.network import Host, join
from rig.receiver import Receiver
from rig.waiting import LEEWAY, PATIENCE, until
from rig.xmlns import text

ROUTER = ["192.0.2.1/24", "192.0.2.2/24", "2001:db8::1/64"]
OFFICE = ["192.0.2.10/24", "2001:db8::10/64"]

either_protocol = pytest.mark.parametrize("protocol", ["netconf-ssh", "netconf-tls"])


def table(**keys):
    lines = [f"{key.replace('_', '-')} = {json.dumps(value)}" for key, value in keys.items()]
    return "\n".join(["[[controllers]]", *lines])


@pytest.fixture
def controller(new_agent, cleanup):
    """Adds a controller to the settings, and returns its end."""

    def controller(protocol, address="127.0.0.1", *, user="admin", host=None, **keys):
        secure = tls.client(new_agent.credentials(user))
        if protocol == "netconf-ssh":
            secure = ssh.client(new_agent, user)
        end = cleanup.enter_context(Receiver(secure, address, host=host))
        new_agent.add_table(table(protocol=protocol, address=address, port=end.port, **keys))
        return end

    return controller


@pytest.fixture
def office(router, cleanup):
    host = cleanup.enter_context(Host("office"))
    join("eth0", (router, ROUTER), (host, OFFICE))
    return host


def test_ncclient_configures_a_device_that_has_no_listener(new_agent, router, cleanup):
    router.ip("link set lo up")
    secure = tls.client(new_agent.credentials("receiver"))
    receiver = cleanup.enter_context(Receiver(secure, host=router))
    new_agent.add_table(table(protocol="netconf-ssh", address="127.0.0.1"))
    new_agent.start()
    client = router.call(
        lambda: manager.call_home(
            host="127.0.0.1",
            timeout=PATIENCE,
            username="admin",
            key_filename=str(ssh.key_of(new_agent, "admin")),
            hostkey_b64=ssh.host_key_base64(new_agent),
            allow_agent=False,
            look_for_keys=False,
        )
    )
    with client:
        client.edit_config(config(subscriptions(subscription(receiver))), target="running")
        receiver.accept().expect("subscription-started")


@either_protocol
def test_netconf_client_takes_the_call(new_agent, controller, receiver, protocol):
    end = controller(protocol)
    new_agent.start()
    if protocol == "netconf-ssh":
        key = ssh.key_of(new_agent, "admin")
        session = connect_ssh(sock=end.pick_up(), username="admin", key_filename=key)
    else:
        certificate, key, trusted = new_agent.credentials("admin")
        session = connect_tls(
            sock=end.pick_up(), certfile=certificate, keyfile=key, ca_certs=trusted
        )
    with Manager(session, timeout=PATIENCE) as client:
        client.edit_config(config(subscriptions(subscription(receiver))))
    assert new_agent.state("sn:stream") == "NETCONF"


@either_protocol
def test_a_controller_has_its_users_rights_and_is_dialled_again(
    new_agent, controller, receiver, protocol
):
    end = controller(protocol, user="receiver")
    new_agent.start()
    first = end.accept()
    reply = first.request(edit_config(subscriptions(subscription(receiver))))
    assert text(reply, ".//nc:error-tag") == "access-denied"
    first.call("<close-session/>")
    first.close()
    second = end.accept()
    second.call(GET_CONFIG)
    new_agent.stop()
    assert second.connection.recv(1) == b""


@either_protocol
def test_the_peer_must_prove_the_configured_user(new_agent, controller, protocol):
    end = controller(protocol, user="receiver", username="admin")
    new_agent.start()
    with pytest.raises((EOFError, OSError, ssh.paramiko.SSHException)):
        end.accept()
    new_agent.await_log('the peer proved to be "receiver", not "admin"')


@either_protocol
def test_a_silent_controller_is_dialled_again_and_delays_no_other(new_agent, controller, protocol):
    new_agent.set(f"limits.phase-seconds = {LEEWAY}")
    silent, other = controller(protocol), controller(protocol)
    silent.listen()
    other.listen()
    new_agent.start()
    silent.pick_up()
    other.accept().call(GET_CONFIG)
    new_agent.await_log(f"did not finish in {LEEWAY} s")
    silent.accept().call(GET_CONFIG)


def test_other_sessions_cannot_crowd_a_controller_out(new_agent, controller):
    new_agent.set("limits.sessions = 1")
    end = controller("netconf-tls")
    new_agent.start()
    with new_agent.session():
        end.accept().call(GET_CONFIG)


@either_protocol
@pytest.mark.parametrize(
    ("address", "source"), [("192.0.2.10", "192.0.2.2"), ("2001:db8::10", "2001:db8::1")]
)
def test_every_packet_has_the_dscp_and_the_source(
    new_agent, controller, office, directory, protocol, address, source
):
    end = controller(protocol, address, host=office, dscp=16, source_address=source)
    with Capture(office, "eth0", directory) as capture:
        new_agent.start()
        end.accept().call(GET_CONFIG)
        until(
            lambda: sum(each.payload_bytes for each in capture.towards(end)) > 1500,
            "the capture of the session",
        )
        packets = capture.towards(end)
    assert packets[0].flags == SYN
    assert {(packet.dscp, packet.source) for packet in packets} == {(16, source)}


def test_attempts_back_off(new_agent, controller, office, directory):
    end = controller("netconf-tls", "192.0.2.10", host=office)
    with Capture(office, "eth0", directory) as capture:
        new_agent.start()
        until(lambda: len(capture.towards(end)) >= 5, "five attempts")
        times = [packet.time for packet in capture.towards(end)]
    for (earlier, later), least in zip(pairwise(times), [0.25, 0.5, 1, 2], strict=False):
        assert later - earlier >= least
    assert new_agent.log().count("Connection refused") == 1


@either_protocol
def test_a_controller_is_dialled_through_its_device_whenever_that_exists(
    new_agent, router, controller, office, cleanup, protocol
):
    # The routing table leads to the office, which has the same address.
    annex = cleanup.enter_context(Host("annex"))
    end = controller(protocol, "0.0.0.0", host=annex, device="mgmt")
    settings = new_agent.settings.read_text()
    new_agent.settings.write_text(settings.replace('"0.0.0.0"', '"192.0.2.10"'))
    new_agent.start()
    new_agent.await_log("mgmt")
    for count in [1, 2]:
        end.listen()
        join("mgmt", (router, ["192.0.2.3/24"]), (annex, ["192.0.2.10/24"]))
        end.accept().call(GET_CONFIG)
        assert new_agent.log().count("is up, with the user") == count
        router.ip("link delete mgmt")
        new_agent.await_log("its device or source-address has gone")


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"protocol": "syslog-udp"}, "expected one of `netconf-ssh`, `netconf-tls`"),
        ({"address": "192.0.2.1:4334"}, "with no port"),
        ({"port": 0}, "nonzero"),
        ({"dscp": 64}, "from 0 to 63"),
        ({"device": "a/b"}, "not the name of a network device"),
        ({"source_address": "::1"}, "one is IPv4, the other IPv6"),
        ({"username": ""}, "username is empty"),
        ({"vrf": "mgmt"}, "unknown field `vrf`"),
        ({}, "named twice"),
    ],
)
def test_check_names_a_mistake(new_agent, keys, words):
    sound = {"protocol": "netconf-ssh", "address": "127.0.0.1"}
    new_agent.add_table(table(**sound))
    new_agent.add_table(table(**sound | keys))
    done = attempt(new_agent.binary, "check", "--config", new_agent.settings)
    assert done.returncode == 1
    assert words in done.stderr
