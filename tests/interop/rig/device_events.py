"""The notifications of homeward-events, as a receiver sees them."""

import socket

from . import tls
from .configuration import RESUME, subscription
from .receiver import Receiver
from .waiting import PATIENCE
from .xmlns import EVENTS, local_name


class Feed:
    """A subscription to one stream. On leaving, all that it brought must be valid."""

    def __init__(self, agent, stream, yanglint, host=None):
        self._yanglint = yanglint
        self._receiver = Receiver(tls.client(agent.credentials("receiver")), host=host)
        agent.configure(subscription(self._receiver, RESUME, stream=stream))
        self.accept()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with self._receiver:
            self._yanglint.sessions(self._receiver.sessions)

    def accept(self):
        self._session = self._receiver.accept()
        self._session.expect("subscription-started")

    def take(self, name=None):
        """The next event's leaves, with its own name as `event` and its `eventTime`."""
        while local_name(content := self._session.take()) == "replay-completed":
            pass
        assert content.tag == f"{{{EVENTS}}}{name or local_name(content)}"
        leaves = {local_name(leaf): leaf.text or "" for leaf in content}
        return leaves | {"event": local_name(content), "eventTime": content.getprevious().text}

    def expect(self, event, /, **wanted):
        """The next event, which has these leaves; `_` stands for `-`, and None for absence."""
        leaves = self.take(event)
        assert {key: leaves.get(key.replace("_", "-")) for key in wanted} == wanted
        return leaves


def send_datagrams(path, *datagrams):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
        sender.settimeout(PATIENCE)
        sender.connect(str(path))
        for datagram in datagrams:
            sender.send(datagram)
