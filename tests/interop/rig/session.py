"""A NETCONF client session (RFC 6241, RFC 6242) on any connected byte stream.

It reads only when asked to, so a test stalls it by not asking. It is strict about framing, and
keeps every message for yanglint.
"""

import re

from lxml import etree

from .conversation import Conversation
from .xmlns import NC, text, texts

BASE_1_0 = "urn:ietf:params:netconf:base:1.0"
BASE_1_1 = "urn:ietf:params:netconf:base:1.1"
END_OF_MESSAGE = b"]]>]]>"


class Session(Conversation):
    def __init__(self, connection, base=BASE_1_1, more=()):
        super().__init__()
        self.connection = connection
        self._input = connection.makefile("rb")
        self._chunked = False
        offered = "".join(f"<capability>{each}</capability>" for each in (base, *more))
        self._send(f'<hello xmlns="{NC}"><capabilities>{offered}</capabilities></hello>'.encode())
        self.hello = etree.fromstring(self._receive())
        assert base in texts(self.hello, "/nc:hello/nc:capabilities/nc:capability")
        self._chunked = base == BASE_1_1
        self.id = int(text(self.hello, "nc:session-id"))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        self._input.close()
        self.connection.close()

    def request(self, operation):
        return self.pipeline([operation])[0]

    def pipeline(self, operations):
        """Sends them all at once, and returns their replies."""
        requests = {
            str(id): f'<rpc xmlns="{NC}" message-id="{id}">{operation}</rpc>'.encode()
            for id, operation in enumerate(operations, len(self.exchanges) + 1)
        }
        self._send(*requests.values())
        return [self._await_reply(*each) for each in requests.items()]

    def _await_reply(self, message_id, request):
        while (reply := etree.fromstring(raw := self._receive())).tag != f"{{{NC}}}rpc-reply":
            self._keep(raw)
        assert reply.get("message-id") == message_id
        self.exchanges.append((request, raw))
        return reply

    def has_unread(self):
        """Whether a notification came before the latest reply, and has not been taken."""
        return bool(self._unread)

    def has_ended(self):
        """Waits for the agent's next move, and says whether that is to close the connection."""
        return not self._unread and self._input.peek(1) == b""

    def _send(self, *messages):
        if self._chunked:
            framed = (b"\n#%d\n%s\n##\n" % (len(each), each) for each in messages)
        else:
            framed = (each + END_OF_MESSAGE for each in messages)
        self.connection.sendall(b"".join(framed))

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
