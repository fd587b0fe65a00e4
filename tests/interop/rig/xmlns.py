"""XML namespaces, and reading elements by their prefixes."""

from lxml import etree

NC = "urn:ietf:params:xml:ns:netconf:base:1.0"
NOTIFICATION = "urn:ietf:params:xml:ns:netconf:notification:1.0"
SN = "urn:ietf:params:xml:ns:yang:ietf-subscribed-notifications"
HW = "urn:homeward:yang:subscriptions"
EVENTS = "urn:homeward:yang:events"
LIBRARY = "urn:ietf:params:xml:ns:yang:ietf-yang-library"
ALARMS = "urn:ietf:params:xml:ns:yang:ietf-alarms"
VRRP = "urn:ietf:params:xml:ns:yang:ietf-vrrp"
NACM = "urn:ietf:params:xml:ns:yang:ietf-netconf-acm"
MONITORING = "urn:ietf:params:xml:ns:yang:ietf-netconf-monitoring"
BASE_EVENTS = "urn:ietf:params:xml:ns:yang:ietf-netconf-notifications"
NMDA = "urn:ietf:params:xml:ns:yang:ietf-netconf-nmda"
DATASTORES = "urn:ietf:params:xml:ns:yang:ietf-datastores"
NETMOD = "urn:ietf:params:xml:ns:netmod:notification"
NM = "urn:ietf:params:xml:ns:yang:ietf-notification-messages"
SNR = "urn:ietf:params:xml:ns:yang:ietf-subscribed-notif-receivers"
UNT = "urn:ietf:params:xml:ns:yang:ietf-udp-notif-transport"
ENVELOPE = "urn:ietf:params:xml:ns:yang:ietf-yp-notification"
YP = "urn:ietf:params:xml:ns:yang:ietf-yang-push"
INTERFACES = "urn:ietf:params:xml:ns:yang:ietf-interfaces"
EXAMPLE = "https://example.com/sample-data/1.0"

PREFIXES = {
    "yp": YP,
    "nm": NM,
    "iypn": ENVELOPE,
    "nc": NC,
    "sn": SN,
    "hw": HW,
    "lib": LIBRARY,
    "al": ALARMS,
    "vrrp": VRRP,
    "nacm": NACM,
    "ncm": MONITORING,
    "ncn": BASE_EVENTS,
    "netmod": NETMOD,
}


def select(element, path):
    return element.xpath(path, namespaces=PREFIXES)


def texts(element, path):
    return [found.text or "" for found in select(element, path)]


def text(element, path):
    """The text of the one element at `path`, or None if there is none."""
    found = texts(element, path)
    assert len(found) <= 1, f"{path} matches {found}"
    return found[0] if found else None


def identity(element, path):
    """The namespace and name of the identity that the leaf at `path` holds."""
    (leaf,) = select(element, path)
    prefix, _, name = leaf.text.rpartition(":")
    return leaf.nsmap[prefix or None], name


def local_name(element):
    return etree.QName(element).localname
