"""A NETCONF client session (RFC 6241, RFC 6242) on any connected byte stream.

It reads only when asked to, so a test stalls it by not asking. It is strict about framing, and
keeps every message for yanglint.
"""

import re
from collections import deque

from lxml import etree

from .events import numbers_of
from .xmlns import NC, NOTIFICATION, SN, local_name, select, texts

BASE_1_0 = "urn:ietf:params:netconf:base:1.0"
BASE_1_1 = "urn:ietf:params:netconf:base:1.1"
END_OF_MESSAGE = b"]]>]]>"


class Session:
    def __init__(self, connection, base=BASE_1_1):
        self.connection = connection
        # As they were on the wire: each notification, and each request with its reply.
        self.notifications, self.exchanges = [], []
        self._input = connection.makefile("rb")
        self._unread = deque()
        self._chunked = False
        self._send(
            f'<hello xmlns="{NC}"><capabilities><capability>{base}</capability>'
            "</capabilities></hello>".encode()
        )
        self.hello = etree.fromstring(self._receive())
        assert base in texts(self.hello, "/nc:hello/nc:capabilities/nc:capability")
        self._chunked = base == BASE_1_1

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        self._input.close()
        self.connection.close()

    def request(self, operation):
        """Returns the <rpc-reply>, which may hold an error."""
        message_id = str(len(self.exchanges) + 1)
        request = f'<rpc xmlns="{NC}" message-id="{message_id}">{operation}</rpc>'.encode()
        self._send(request)
        while (reply := etree.fromstring(raw := self._receive())).tag != f"{{{NC}}}rpc-reply":
            self._keep(raw)
        assert reply.get("message-id") == message_id
        self.exchanges.append((request, raw))
        return reply

    def call(self, operation):
        """Returns the <rpc-reply> of an operation that must succeed."""
        reply = self.request(operation)
        assert not select(reply, "nc:rpc-error"), etree.tostring(reply)
        return reply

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

    def has_ended(self):
        """Waits for the agent's next move, and says whether that is to close the connection."""
        return not self._unread and self._input.peek(1) == b""

    def _keep(self, raw):
        message = etree.fromstring(raw)
        assert message.tag == f"{{{NOTIFICATION}}}notification", raw
        time, content = message
        assert local_name(time) == "eventTime"
        self.notifications.append(raw)
        self._unread.append(content)

    def _send(self, message):
        if self._chunked:
            self.connection.sendall(b"\n#%d\n%s\n##\n" % (len(message), message))
        else:
            self.connection.sendall(message + END_OF_MESSAGE)

    def _receive(self):
        message = bytearray()
        if not self._chunked:
            while not message.endswith(END_OF_MESSAGE):
                message += self._read(1)
            return bytes(message.removesuffix(END_OF_MESSAGE))
        while (header := self._read(2) + self._input.readline(11)) != b"\n##\n":
            assert re.fullmatch(rb"\n#[1-9][0-9]*\n", header), f"not a chunk's header: {header}"
            message += self._read(int(header[2:]))
        return bytes(message)

    def _read(self, count):
        data = self._input.read(count)
        if len(data) < count:
            raise EOFError("the agent closed the session")
        return data
