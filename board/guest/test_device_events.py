"""The kernel's links and BusyBox's `logger` become notifications."""

from lab.device_events import add_link, fields, take_link_change
from lab.guest import subscription

# Far more reports than a netlink socket's buffer holds.
CHANGES = 300


def subscribe(guest, receiver, stream):
    guest.configure(subscription(receiver, stream=stream))
    session = receiver.accept()
    session.expect("subscription-started")
    return session


def test_link_changes_are_told_and_an_overrun_is_made_up_for(guest, receiver):
    session, port = subscribe(guest, receiver, "NETCONF"), guest.red.port
    links = (port, "busy", "unseen")
    guest.shell(f"ip link set {port} up")
    assert take_link_change(session, links) == ("link-up", port, None)
    guest.machine.set_carrier(guest.red, False)
    assert take_link_change(session, links) == ("link-down", port, "no-carrier")
    guest.shell(add_link("busy"))
    assert take_link_change(session, links) == ("link-up", "busy", None)

    pid = guest.pid()
    guest.shell(f"""
        kill -STOP {pid}
        for step in $(seq {CHANGES}); do ip link set busy mtu $((1300 + step)); done
        ip link delete busy
        {add_link("unseen")}
        kill -CONT {pid}""")
    assert [take_link_change(session, links) for _ in range(3)] == [
        ("events-lost", None, "netlink-overrun"),
        ("link-down", "busy", "removed"),
        ("link-up", "unseen", None),
    ]
    guest.shell("ip link set unseen down")
    assert take_link_change(session, links) == ("link-down", "unseen", "disabled")


def test_the_syslog_socket_serves_as_dev_log(guest, receiver):
    session = subscribe(guest, receiver, "SYSLOG")
    guest.shell(r"""logger -t bgpd -p local3.err "$(printf 'peer <a> \033[1m \377')" """)
    name, leaves = fields(session.take())
    assert name == "syslog-message"
    assert [leaves[leaf] for leaf in ("facility", "severity", "application", "message")] == [
        "local3",
        "error",
        "bgpd",
        r"peer <a> \x1b[1m \xff",
    ]
