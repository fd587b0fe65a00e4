"""The client end of TLS, on Python's `ssl`."""

import ssl
from pathlib import Path
from typing import NamedTuple


class Credentials(NamedTuple):
    certificate: Path
    key: Path
    # The CA that must have issued the agent's certificate.
    trusted: Path


def client(credentials, version=None):
    """Returns a function that secures a TCP connection, whichever side opened it."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.verify_flags |= ssl.VERIFY_X509_STRICT
    context.load_verify_locations(credentials.trusted)
    if credentials.certificate:
        context.load_cert_chain(credentials.certificate, credentials.key)
    if version:
        context.minimum_version = context.maximum_version = version
    return lambda connection: context.wrap_socket(connection, server_hostname="localhost")
