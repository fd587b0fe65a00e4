"""Each subscription and listener keeps to its VRF, where three tables lead to one address."""

from contextlib import ExitStack

import pytest

from lab.cable import DEVICE, whole_session
from lab.guest import FAMILIES, GUEST_IPV4, GUEST_IPV6, HOST_IPV4, HOST_IPV6, subscription
from lab.interfaces import add_empty_vrf, add_vrf, delete_vrf, enslave, index_of
from rig.capture import SYN, Capture
from rig.configuration import GET_CONFIG, RESUME
from rig.waiting import until
from rig.xmlns import text

MANAGEMENT_PORT = 6514


@pytest.fixture
def origins(new_guest):
    """Boots with both VRFs, and gives each cable with the terms that lead to it."""
    guest = new_guest
    guest.at_boot(add_vrf("red", guest.red))
    guest.at_boot(add_vrf("blue", guest.blue))
    guest.boot()
    return {
        guest.main: "",
        guest.red: "<source-vrf>red</source-vrf>",
        guest.blue: "<source-vrf>blue</source-vrf>",
    }


def assert_each_receiver_gets_its_own(guest, receivers, terms):
    """Subscription n is for receivers[n], with terms[n]."""
    for receiver in receivers:
        receiver.listen()
    guest.configure(*(subscription(each, terms[id], id=id) for id, each in enumerate(receivers)))
    sessions = [receiver.accept() for receiver in receivers]
    for id, session in enumerate(sessions):
        assert text(session.expect("subscription-started"), "sn:id") == str(id)
    guest.publish(range(20))
    for id, session in enumerate(sessions):
        assert session.take_events(20) == list(range(20))
        guest.await_state("hw:backlog", "0", id)
        session.call(GET_CONFIG)
        assert len(session.notifications) == 21


def test_each_subscription_reaches_only_its_own_receiver_with_its_own_dscp(new_guest, origins):
    guest = new_guest
    paths = [(cable, *family) for cable in origins for family in FAMILIES]
    dscps = dict(zip(paths, (8, 10, 16, 26, 46, 63), strict=True))
    receivers = [guest.receiver(cable, address) for cable, _, address in paths]
    terms = [f"<dscp>{dscp}</dscp>{origins[cable]}" for (cable, *_), dscp in dscps.items()]
    with ExitStack() as stack:
        captures = {
            cable: stack.enter_context(Capture(cable.host, DEVICE, guest.directory))
            for cable in origins
        }
        assert_each_receiver_gets_its_own(guest, receivers, terms)
        for ((cable, source, _), dscp), receiver in zip(dscps.items(), receivers, strict=True):
            packets = whole_session(captures[cable], receiver, source)
            assert packets[0].flags == SYN
            assert {packet.dscp for packet in packets} == {dscp}, (cable.host.name, source)


def test_subscriptions_that_differ_only_in_their_vrf_share_no_session(new_guest, origins):
    receivers = [new_guest.receiver(cable) for cable in origins]
    assert_each_receiver_gets_its_own(new_guest, receivers, list(origins.values()))


@pytest.mark.parametrize(
    ("source", "address"),
    [("203.0.113.1/32", HOST_IPV4), ("2001:db8:1::1/128", HOST_IPV6)],
    ids=["ipv4", "ipv6"],
)
def test_a_vrf_with_no_route_does_not_fall_back_to_the_main_table(new_guest, source, address):
    guest = new_guest
    # With a source address in the VRF, only the route is missing.
    guest.at_boot(f"{add_empty_vrf('red')}\nip address add {source} dev red")
    guest.boot()
    stranger, receiver = guest.receiver(guest.main, address), guest.receiver(guest.red, address)
    with Capture(guest.main.host, DEVICE, guest.directory) as capture:
        guest.configure(subscription(receiver, f"{RESUME}<source-vrf>red</source-vrf>"))
        guest.publish(range(5))
        error = until(lambda: guest.state("hw:last-error"), "an attempt to fail")
        guest.shell(f"ip address delete {source} dev red\n{enslave(guest.red, 'red')}")
        assert receiver.accept().take_replay()[1] == list(range(5))
        assert capture.towards(stranger) == []
    assert "the VRF red has no route" in error


def test_an_origin_is_valid_only_with_an_address_of_its_own_vrf(new_guest, origins):
    guest, red = new_guest, origins[new_guest.red]
    guest.shell(f"ip address add 203.0.113.1/32 dev {guest.red.port}")
    source = "<source-address>203.0.113.1</source-address>"
    reasons = {
        red + source: None,
        f"<source-interface>{guest.red.port}</source-interface>": None,
        "<source-interface>red</source-interface>": None,
        source: "source-address 203.0.113.1 is in another VRF",
        origins[guest.blue] + source: "source-address 203.0.113.1 is in another VRF",
        f"<source-vrf>{guest.red.port}</source-vrf>": (
            f'source-vrf "{guest.red.port}" is not a VRF; source-interface names other devices'
        ),
    }
    receiver = guest.receiver(guest.red)
    guest.configure(*(subscription(receiver, terms, id=id) for id, terms in enumerate(reasons)))
    for id, reason in enumerate(reasons.values()):
        guest.await_state("hw:invalid-reason", reason, id)
    guest.shell("ip link set red down")
    guest.await_state("hw:invalid-reason", 'source-vrf "red" is down', 0)


def answers(guest, cable, address):
    try:
        session = guest.session(MANAGEMENT_PORT, address, cable)
    except ConnectionRefusedError:
        return False
    with session:
        session.call(GET_CONFIG)
    return True


def assert_only_red_is_answered(guest):
    for address in (GUEST_IPV4, GUEST_IPV6):
        until(lambda address=address: answers(guest, guest.red, address), "the listener to bind")
        assert not answers(guest, guest.blue, address)
        assert not answers(guest, guest.main, address)


def test_a_listener_answers_only_in_its_vrf_once_that_appears_and_after_it_is_remade(new_guest):
    guest = new_guest
    for address in ("0.0.0.0", "[::]"):
        guest.add_table(
            f'[[listen]]\nprotocol = "netconf-tls"\naddress = "{address}:{MANAGEMENT_PORT}"\n'
            'device = "red"'
        )
    guest.at_boot(add_vrf("blue", guest.blue))
    guest.boot()
    assert not answers(guest, guest.main, GUEST_IPV4)

    guest.shell(add_vrf("red", guest.red))
    assert_only_red_is_answered(guest)

    index = guest.shell(index_of("red"))
    guest.shell(delete_vrf("red", guest.red) + add_vrf("red", guest.red))
    assert guest.shell(index_of("red")) != index
    assert_only_red_is_answered(guest)
