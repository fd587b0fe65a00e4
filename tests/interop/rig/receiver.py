"""A call-home receiver (RFC 8071). It listens only while a test waits for a call."""

import socket
from contextlib import ExitStack

from . import ports
from .session import BASE_1_1, Session
from .waiting import PATIENCE


class Receiver:
    def __init__(self, secure, address="127.0.0.1", port=0, *, host=None, transport="netconf-tls"):
        """`secure` turns a TCP connection into `transport`'s byte stream; `host` is a namespace."""
        self.secure, self.address, self.transport = secure, address, transport
        self.sessions = []
        self._bind = (lambda *where: host.call(ports.bound, *where)) if host else ports.bound
        self._sockets = ExitStack()
        self._listener = None
        self.port = self._sockets.enter_context(self._bind(address, port)).getsockname()[1]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._sockets.close()

    def listen(self, buffer_bytes=None):
        """Starts listening ahead of `pick_up`, for a first attempt that must not be refused."""
        self._listener = self._sockets.enter_context(self._bind(self.address, self.port))
        if buffer_bytes:
            self._listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, buffer_bytes)
        self._listener.settimeout(PATIENCE)
        self._listener.listen()

    def pick_up(self):
        """The agent's next TCP connection."""
        if not self._listener:
            self.listen()
        listener, self._listener = self._listener, None
        with listener:
            connection, _ = listener.accept()
        connection.settimeout(PATIENCE)
        return self._sockets.enter_context(connection)

    def accept(self, base=BASE_1_1, kind=Session):
        """The agent's next session, with both hellos exchanged."""
        session = kind(self.secure(self.pick_up()), base)
        self.sessions.append(self._sockets.enter_context(session))
        return session
