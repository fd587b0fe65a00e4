"""A receiver that falls silent, with no FIN or RST, is noticed, reported and dialled again."""

import pytest

from lab.cable import DEVICE
from lab.guest import subscription
from rig.capture import FIN, RST, Capture
from rig.configuration import RESUME
from rig.waiting import until

KEEPALIVE = """
    <hw:keepalive>
      <hw:idle-time>2</hw:idle-time><hw:probe-interval>2</hw:probe-interval>
      <hw:max-probes>3</hw:max-probes>
    </hw:keepalive>"""


def at_the_port(guest, plugged):
    guest.machine.set_carrier(guest.main, plugged)


def beyond_a_switch(guest, plugged):
    """The guest keeps its carrier."""
    host = guest.main.host
    (host.stop_dropping if plugged else host.drop_everything)()


@pytest.mark.parametrize(
    ("plug", "in_flight"),
    [(at_the_port, 10), (beyond_a_switch, 10), (beyond_a_switch, 0)],
    ids=["at_the_port", "beyond_a_switch", "beyond_a_switch_while_idle"],
)
def test_a_pulled_cable_is_reported_and_costs_no_event(guest, receiver, plug, in_flight):
    pid = guest.pid()
    guest.publish(range(10))
    guest.configure(subscription(receiver, RESUME, options=KEEPALIVE))
    assert receiver.accept().take_replay()[1] == list(range(10))
    guest.await_state("hw:backlog", "0")

    with Capture(guest.main.host, DEVICE, guest.directory) as capture:
        plug(guest, False)
        guest.publish(range(10, 10 + in_flight))
        guest.await_state("sn:state", "connecting")
        assert until(lambda: guest.state("hw:last-error"), "the reason")
        guest.publish(range(10 + in_flight, 30))
        assert guest.state("hw:backlog") == "20"
        replies = [packet for packet in capture.packets() if packet.source_port == receiver.port]
        assert [packet for packet in replies if packet.flags & (FIN | RST)] == []

    plug(guest, True)
    assert receiver.accept().take_replay()[1] == list(range(10, 30))
    guest.await_state("hw:backlog", "0")
    assert (guest.state("sn:state"), guest.pid()) == ("active", pid)
