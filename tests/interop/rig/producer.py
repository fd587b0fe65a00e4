"""The producer's end of events.sock."""

from typing import NamedTuple

# Events sent ahead of their answers.
WINDOW = 32


class Refusal(NamedTuple):
    number: int
    code: str
    message: str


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
