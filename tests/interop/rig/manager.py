"""A service manager, as far as sd_notify(3) goes."""

import socket

from .waiting import PATIENCE


class Manager:
    """The far end of $NOTIFY_SOCKET."""

    def __init__(self, agent, address, cleanup):
        self.socket = cleanup.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        self.socket.bind(address.replace("@", "\0"))
        self.socket.settimeout(PATIENCE)
        agent.environment["NOTIFY_SOCKET"] = address

    def hear(self):
        return dict(line.split("=") for line in self.socket.recv(4096).decode().splitlines())
