"""What a test asks of a NETCONF session, whichever client holds it."""

from collections import deque
from typing import NamedTuple

from lxml import etree

from .events import numbers_of
from .xmlns import NOTIFICATION, SN, local_name, select, text


class Refusal(NamedTuple):
    tag: str
    app_tag: str | None
    message: str
    element: etree._Element


class Conversation:
    """A subclass has `request`, which returns the <rpc-reply>, and `_receive`."""

    def __init__(self):
        # As they were on the wire: each notification, and each request with its reply.
        self.notifications, self.exchanges = [], []
        self._unread = deque()

    def call(self, operation):
        """Returns the <rpc-reply> of an operation that must succeed."""
        reply = self.request(operation)
        assert not select(reply, "nc:rpc-error"), etree.tostring(reply)
        return reply

    def refusal(self, operation):
        (error,) = select(self.request(operation), "nc:rpc-error")
        leaves = (text(error, f"nc:error-{leaf}") for leaf in ("tag", "app-tag", "message"))
        return Refusal(*leaves, error)

    def subscribe(self, operation):
        """Returns the new subscription's id."""
        return int(text(self.call(operation), "sn:id"))

    def take(self):
        """The content of the next notification."""
        if not self._unread:
            self._keep(self._receive())
        return self._unread.popleft()

    def expect(self, name):
        """The next notification, which must be the state change `name`."""
        content = self.take()
        assert content.tag == f"{{{SN}}}{name}", etree.tostring(content)
        return content

    def take_before(self, name):
        """Reads through the state change `name`, and returns what came before it."""
        contents = []
        while (content := self.take()).tag != f"{{{SN}}}{name}":
            contents.append(content)
        return contents

    def take_events(self, count):
        """The numbers of the next `count` notifications, which must all be events."""
        return numbers_of([self.take() for _ in range(count)])

    def take_replay(self):
        """Reads a start and its whole replay; returns the start and the events' numbers."""
        started = self.expect("subscription-started")
        return started, numbers_of(self.take_before("replay-completed"))

    def event_time(self, index):
        return etree.fromstring(self.notifications[index])[0].text

    def _keep(self, raw):
        message = etree.fromstring(raw)
        assert message.tag == f"{{{NOTIFICATION}}}notification", raw
        time, content = message
        assert local_name(time) == "eventTime"
        self.notifications.append(raw)
        self._unread.append(content)
