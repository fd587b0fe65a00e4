"""The producer's end of events.sock."""

from typing import NamedTuple

# Events sent ahead of their answers.
WINDOW = 32


class Refusal(NamedTuple):
    number: int
    code: str
    message: str


class Supplier:
    """A connection that makes one STATE request at a time."""

    def __init__(self, connection):
        self.connection, self._answers = connection, connection.makefile("r", encoding="utf-8")
        self._sent = 0

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        self._answers.close()
        self.connection.close()

    def request(self, operation, content):
        """Returns any refusal."""
        body = content if isinstance(content, bytes) else content.encode()
        self.connection.sendall(b"STATE %s %d\n%s" % (operation.encode(), len(body), body))
        self._sent += 1
        while True:
            verdict, number, *reason = self._answers.readline().rstrip("\n").split(" ", 3)
            if verdict == "ERR":
                return Refusal(int(number), *reason)
            if int(number) == self._sent:
                return None

    def merge(self, content):
        assert self.request("merge", content) is None

    def replace(self, content):
        assert self.request("replace", content) is None

    def delete(self, path):
        assert self.request("delete", path) is None


def offer(connection, events, stream="NETCONF"):
    """Sends `events` on a fresh connection, and returns the refusals once all are answered."""
    bodies = [event.encode() for event in events]
    refusals, sent, answered = [], 0, 0
    with connection.makefile("r", encoding="utf-8") as answers:
        while answered < len(bodies):
            for body in bodies[sent : answered + WINDOW]:
                connection.sendall(b"EVENT %s %d\n%s" % (stream.encode(), len(body), body))
                sent += 1
            line = answers.readline()
            assert line.startswith(("OK ", "ERR ")), f"after {answered} events: {line!r}"
            verdict, number, *reason = line.rstrip("\n").split(" ", 3)
            answered = int(number)
            if verdict == "ERR":
                refusals.append(Refusal(answered, *reason))
    return refusals
