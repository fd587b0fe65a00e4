"""Numbered events: ietf-alarms (RFC 8632) for even numbers, and ietf-vrrp (RFC 8347) for odd."""

import ipaddress

from lxml import etree

from .xmlns import ALARMS, NOTIFICATION, VRRP, text

MASTERS = ipaddress.ip_network("2001:db8::/64")


def event(number):
    if number % 2:
        return (
            f'<vrrp-new-master-event xmlns="{VRRP}">'
            f"<master-ip-address>{MASTERS[number]}</master-ip-address>"
            "<new-master-reason>priority</new-master-reason></vrrp-new-master-event>"
        )
    # The characters of several bytes catch a chunk size that counts characters.
    return alarm(number, "Liaison coupée &amp; 光纤 &lt;断&gt;")


def dated(number, time):
    """An event with a time of its producer's choosing."""
    time = f"<eventTime>{time}</eventTime>"
    return f'<notification xmlns="{NOTIFICATION}">{time}{event(number)}</notification>'


def alarm(number, alarm_text):
    return (
        f'<alarm-notification xmlns="{ALARMS}"><resource>port-{number}</resource>'
        '<alarm-type-id xmlns:exa="urn:example:alarm-types">exa:link-down</alarm-type-id>'
        "<time>2026-03-01T10:00:00Z</time><perceived-severity>major</perceived-severity>"
        f"<alarm-text>{alarm_text}</alarm-text></alarm-notification>"
    )


def number_of(content):
    if resource := text(content, "self::al:alarm-notification/al:resource"):
        return int(resource.removeprefix("port-"))
    master = text(content, "self::vrrp:vrrp-new-master-event/vrrp:master-ip-address")
    assert master, f"expected an event, and got {etree.tostring(content)}"
    return int(ipaddress.ip_address(master)) - int(MASTERS[0])


def numbers_of(contents):
    """The numbers of events made by `event`, each of which must have arrived unchanged."""
    numbers = [number_of(content) for content in contents]
    for number, content in zip(numbers, contents, strict=True):
        assert _outline(content) == _outline(etree.fromstring(event(number)))
    return numbers


def _outline(element):
    return [(node.tag, node.text) for node in element.iter()]
