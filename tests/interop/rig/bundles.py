"""Headers and bundles (draft-ietf-netconf-notification-messages-04), as a receiver sees them."""

import base64
import re

from lxml import etree

from . import commands
from .session import Session
from .xmlns import NM, select, text, texts

CAPABILITY = f"{NM}:1.0"
# docs/messages.md: what a footer's signature covers, and its two leaves.
SIGNED = {
    ("message", b"<"): rb"<message [^>]*>(.*)<message-footer>(.*?)</message-footer>",
    ("notification", b"<"): (
        rb"<notifications>((?:(?!</notifications>).)*)<notification-footer>(.*?)</notification-f"
    ),
    ("message", b"{"): rb':message":\{(.*),"message-footer":\{(.*?)\}',
    ("notification", b"{"): (
        rb'\{("notification-header"(?:(?!"notification-header").)*),"notification-footer":\{(.*?)\}'
    ),
}


class BundledSession(Session):
    """Advertises the capability. `notifications` has the bundles, and `headers` each content's."""

    def __init__(self, connection, base):
        super().__init__(connection, base, [CAPABILITY])
        self.headers = []

    def _keep(self, raw):
        self.notifications.append(raw)
        for header, content in unbundle(raw):
            self.headers.append(header)
            self._unread.append(content)


def unbundle(raw):
    entries = select(etree.fromstring(raw), "/nm:message/nm:notifications")
    assert text(etree.fromstring(raw), "//nm:notification-count") == str(len(entries))
    return [(entry[0], *entry[1]) for entry in entries]


def subscription_ids(header):
    return sorted(map(int, texts(header, "nm:subscription-id")))


def headers(*names, specific=None, operation="replace"):
    """`specific` is a module, a notification, and a header for it."""
    entries = "".join(f"<additional-headers>{name}</additional-headers>" for name in names)
    if specific:
        entries += (
            "<yang-notification-specific-default><yang-module>{}</yang-module>"
            "<yang-notification-name>{}</yang-notification-name><additional-notification-headers>"
            "{}</additional-notification-headers></yang-notification-specific-default>"
        ).format(*specific)
    attributes = f'xmlns:nc="urn:ietf:params:xml:ns:netconf:base:1.0" nc:operation="{operation}"'
    top = "additional-default-headers"
    return f'<{top} xmlns="{NM}" {attributes}>{entries}</{top}>'


def signatures(raw, kind):
    """The signed bytes, the algorithm and the signature of each footer of this kind."""
    found = []
    for covered, footer in re.findall(SIGNED[kind, raw[:1]], raw, re.DOTALL):
        algorithm, value = re.findall(rb'signature-\w+(?:>|":")([^<"]+)', footer)
        found.append((covered, algorithm.decode(), base64.b64decode(value)))
    return found


def openssl_verifies(certificate, covered, algorithm, signature, directory):
    key, data, value = (directory / name for name in ("public.pem", "covered", "signature"))
    key.write_text(commands.run("openssl", "x509", "-in", certificate, "-pubkey", "-noout"))
    data.write_bytes(covered)
    value.write_bytes(signature)
    digest = [] if algorithm == "ed25519" else ["-digest", algorithm.rpartition("_")[2]]
    words = ["-pubin", "-inkey", key, "-rawin", *digest, "-in", data, "-sigfile", value]
    return commands.attempt("openssl", "pkeyutl", "-verify", *words).returncode == 0
