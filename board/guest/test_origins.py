"""A subscription is valid while its VRF or interface exists, and loses nothing in between."""

from typing import NamedTuple

import pytest

from lab.cable import DEVICE
from lab.guest import subscription
from lab.interfaces import add_vrf, bring_up, delete_vrf, index_of
from rig.capture import Capture
from rig.configuration import RESUME

STATE = "sn:configured-subscription-state"
DRIVER = "/sys/bus/virtio/drivers/virtio_net"


class Origin(NamedTuple):
    leaf: str
    name: str
    create: str
    destroy: str


def vrf(guest):
    return Origin("source-vrf", "red", add_vrf("red", guest.red), delete_vrf("red", guest.red))


def interface(guest):
    """A port whose driver is unbound and bound again, as when a line card is reseated."""
    port = guest.red.port
    card = guest.shell(f"basename $(readlink /sys/class/net/{port}/device)")
    destroy = f"echo {card} >{DRIVER}/unbind"
    guest.shell(destroy)
    create = f"echo {card} >{DRIVER}/bind\nip link set {port} name uplink{bring_up('uplink')}"
    return Origin("source-interface", "uplink", create, destroy)


def assert_invalid_while_publishing(guest, origin, numbers):
    guest.await_state(STATE, "invalid")
    assert origin.name in guest.state("hw:invalid-reason")
    guest.publish(numbers)
    assert guest.state("hw:backlog") == str(len(numbers))


def assert_valid_and_delivering(guest, receiver, numbers):
    assert receiver.accept().take_replay()[1] == list(numbers)
    assert (guest.state(STATE), guest.state("hw:invalid-reason")) == ("valid", None)
    guest.await_state("hw:backlog", "0")


@pytest.mark.parametrize("kind", [vrf, interface])
def test_the_backlog_is_delivered_when_the_origin_appears_or_returns_under_a_new_index(guest, kind):
    origin, pid = kind(guest), guest.pid()
    receiver = guest.receiver(guest.red)
    terms = f"{RESUME}<{origin.leaf}>{origin.name}</{origin.leaf}>"
    with Capture(guest.main.host, DEVICE, guest.directory) as elsewhere:
        guest.configure(subscription(receiver, terms))
        indexes = set()
        for numbers in (range(10), range(10, 20)):
            if indexes:
                guest.shell(origin.destroy)
            assert_invalid_while_publishing(guest, origin, numbers)
            guest.shell(origin.create)
            indexes.add(guest.shell(index_of(origin.name)))
            assert_valid_and_delivering(guest, receiver, numbers)

        # The agent is held still, so it never sees the name missing: only the index tells.
        guest.shell(f"kill -STOP {pid}\n{origin.destroy}\n{origin.create}\nkill -CONT {pid}")
        indexes.add(guest.shell(index_of(origin.name)))
        guest.publish(range(20, 30))
        assert_valid_and_delivering(guest, receiver, range(20, 30))

        assert len(indexes) == 3
        assert elsewhere.towards(receiver) == []
