"""The .deb's units, unchanged and with their sandbox, under real systemd."""

import re
import ssl

import pytest

from lab.cable import DEVICE, whole_session
from lab.device_events import add_link, fields, take_link_change
from lab.guest import FAMILIES, GUEST_IPV4, KEYS, STREAM, subscription
from lab.interfaces import add_vrf, bring_up
from lab.systemd import SERVICE, SystemdGuest
from rig.capture import SYN, Capture
from rig.configuration import ACKNOWLEDGED, GET_CONFIG, RESUME
from rig.events import event
from rig.waiting import until

MAX_EXPOSURE = 2.0
ONLY_NET_BIND_SERVICE = f"{1 << 10:016x}"
PRIVILEGED_PORT = 830
# Holds the agent back at boot for as long as the test likes.
GATE = """
[Unit]
Before=homeward.service

[Service]
Type=oneshot
ExecStart=/bin/busybox sh -c 'until [ -e /run/open ]; do sleep 0.2; done'

[Install]
WantedBy=multi-user.target"""


@pytest.fixture
def new_guest(makings, directory):
    with SystemdGuest(*makings, directory) as guest:
        guest.at_boot(bring_up(guest.main.port))
        yield guest


@pytest.fixture
def guest(new_guest):
    new_guest.boot_and_install()
    new_guest.provision()
    return new_guest


def assert_is_confined(guest):
    status = guest.process_status()
    assert set(status["Uid"]) == {guest.shell("id -u homeward")} != {"0"}
    assert status["CapEff"] == status["CapBnd"] == [ONLY_NET_BIND_SERVICE]
    assert (status["NoNewPrivs"], status["Seccomp"]) == (["1"], ["2"])
    mounts = map(str.split, guest.shell(f"cat /proc/{guest.pid()}/mountinfo").splitlines())
    modes = {mount[4]: mount[5][:2] for mount in mounts}
    assert [modes[path] for path in ("/", "/var/lib", "/var/lib/homeward")] == ["ro", "ro", "rw"]


def assert_calls_home_marked_in_the_vrf(guest):
    for id, dscp, (source, address) in zip((1, 2), (46, 10), FAMILIES, strict=True):
        receiver = guest.receiver(guest.red, address)
        terms = f"{RESUME}<dscp>{dscp}</dscp><source-vrf>red</source-vrf>"
        with Capture(guest.red.host, DEVICE, guest.directory) as capture:
            guest.configure(subscription(receiver, terms, id=id))
            assert receiver.accept().take_replay()[1] == list(range(10))
            packets = whole_session(capture, receiver, source)
        assert packets[0].flags == SYN
        assert {packet.dscp for packet in packets} == {dscp}


def test_vrfs_dscp_low_ports_and_link_events_work_in_the_sandbox(
    new_guest, receiver, record_property
):
    guest = new_guest
    guest.at_boot(add_vrf("red", guest.red))
    guest.boot_and_install()
    assert guest.unit(SERVICE, "ActiveState") == "active"
    assert "SYSLOG" in guest.shell("homeward status")
    guest.provision(
        f'[[listen]]\nprotocol = "netconf-tls"\naddress = "0.0.0.0:{PRIVILEGED_PORT}"\n'
        'device = "red"'
    )
    assert_is_confined(guest)
    report = guest.shell(f"systemd-analyze security {SERVICE}")
    exposure = float(re.search(r"Overall exposure level .*: ([\d.]+)", report)[1])
    record_property("systemd-analyze security", exposure)
    assert exposure <= MAX_EXPOSURE

    guest.publish(range(10))
    assert_calls_home_marked_in_the_vrf(guest)
    with guest.session(PRIVILEGED_PORT, GUEST_IPV4, guest.red) as session:
        session.call(GET_CONFIG)

    guest.configure(subscription(receiver, id=3, stream="NETCONF"))
    session = receiver.accept()
    session.expect("subscription-started")
    guest.shell(add_link("spare"))
    assert take_link_change(session, ["spare"]) == ("link-up", "spare", None)
    assert guest.unit(SERVICE, "NRestarts") == "0"


def presented_certificate(guest):
    with guest.session() as session:
        return session.connection.getpeercert(binary_form=True)


def test_reload_keeps_sessions_and_a_start_succeeds_only_with_a_ready_agent(guest, receiver):
    pid, renewed = guest.pid(), guest.keys.for_agent()
    expected = ssl.PEM_cert_to_DER_cert(renewed.path.read_text())
    guest.configure(subscription(receiver))
    session = receiver.accept()
    session.expect("subscription-started")

    guest.put_keys(renewed)
    assert presented_certificate(guest) != expected
    guest.shell(f"systemctl reload {SERVICE}")
    guest.machine.await_console("reloaded the certificates and keys")
    assert presented_certificate(guest) == expected

    guest.put(f"{KEYS}/agent.key", "not a key")
    guest.await_unit(SERVICE, "ActiveState", "active")
    guest.shell(f"systemctl reload {SERVICE}")
    guest.machine.await_console("cannot reload")
    assert presented_certificate(guest) == expected
    guest.publish(range(10))
    assert session.take_events(10) == list(range(10))
    guest.await_unit(SERVICE, "ActiveState", "active")
    assert guest.pid() == pid

    guest.shell(f"systemctl stop {SERVICE}")
    assert guest.unit(SERVICE, "Result") == "success"
    # With that key the process starts, and never says that it is ready.
    assert guest.shell(f"systemctl --quiet start {SERVICE} 2>&- || echo refused") == "refused"
    guest.put_keys(renewed)
    guest.await_unit(SERVICE, "ActiveState", "active")
    assert presented_certificate(guest) == expected


def test_the_watchdog_replaces_a_stopped_agent_and_a_waiting_producer_is_served(guest, receiver):
    guest.configure(subscription(receiver, RESUME, options=ACKNOWLEDGED))
    guest.publish(range(10))
    assert receiver.accept().take_replay()[1] == list(range(10))
    pid, fed = guest.pid(), guest.unit(SERVICE, "WatchdogTimestampMonotonic")
    until(lambda: guest.unit(SERVICE, "WatchdogTimestampMonotonic") != fed, "the watchdog's feed")
    assert (guest.pid(), guest.unit(SERVICE, "NRestarts")) == (pid, "0")

    guest.shell(f"kill -STOP {pid}")
    guest.publish(range(10, 20))
    guest.machine.await_console("Failed with result 'watchdog'")
    assert guest.pid() not in (0, pid)
    assert guest.unit(SERVICE, "NRestarts") == "1"
    assert receiver.accept().take_replay()[1] == list(range(20))


def test_producers_that_start_before_the_agent_at_boot_lose_nothing(guest, receiver):
    syslog = guest.receiver(guest.main, port=4336)
    guest.configure(
        subscription(receiver, RESUME), subscription(syslog, RESUME, id=2, stream="SYSLOG")
    )
    guest.put("/etc/systemd/system/gate.service", GATE)
    guest.put("/events.xml", "".join(map(event, range(100))))
    guest.shell("systemctl --no-reload enable gate.service; sync")
    guest.machine.cut_power()
    guest.power_on()
    guest.await_unit("gate.service", "ActiveState", "activating")

    guest.shell(f"""
        (homeward emit --stream {STREAM} /events.xml && echo early: accepted) >/dev/console 2>&1 &
        for number in $(seq 0 19); do
            echo "<30>early: $number" | socat -u - UNIX-SENDTO:/run/homeward/syslog.sock
        done""")
    # The listener, and the connection that waits in its queue.
    until(lambda: guest.shell("grep -c events.sock /proc/net/unix") == "2", "emit to connect")
    assert guest.pid() == 0

    guest.shell("touch /run/open")
    guest.machine.await_console("early: accepted")
    assert receiver.accept().take_replay()[1] == list(range(100))
    guest.await_state("hw:backlog", "20", id=2)
    session = syslog.accept()
    session.expect("subscription-started")
    messages = [fields(each)[1]["message"] for each in session.take_before("replay-completed")]
    assert messages == [str(number) for number in range(20)]
