"""TCP ports that belong to one test."""

import socket


def bound(address, port=0):
    """A socket that holds a port without listening.

    Calls to the port are refused, and the kernel hands it to no one else; but a listener that
    sets SO_REUSEADDR can share it.
    """
    held = socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET)
    held.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    held.bind((address, port))
    return held
