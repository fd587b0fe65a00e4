"""Peers that keep a guest busy until its power is cut, and remember what it promised them."""

import random
import socket
import ssl
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from rig.configuration import acknowledge, change, edit_config, subscriptions
from rig.events import event, numbers_of
from rig.waiting import PATIENCE, until
from rig.xmlns import NC, SN, local_name, text, texts

from .guest import EVENTS_PORT, STREAM

WINDOW = 32
# How far the producer may get ahead of the collector: well within the journal's cap.
MAX_LEAD = 2_000
ACKNOWLEDGE_EVERY = 20
FILTERS_KEPT = 8


class Peer:
    """Runs `work` on a thread, on one connection for each boot."""

    def start(self, connection):
        self._connection, self._ending = connection, False
        self._thread = ThreadPoolExecutor(1)
        self._result = self._thread.submit(self._run)

    def _run(self):
        try:
            self.work()
        except (EOFError, ConnectionError, ssl.SSLError):
            if not self._ending:
                raise

    def check(self):
        """Raises what has ended the work early, if anything has."""
        if self._result.done():
            self._result.result()

    def stop(self):
        """Once the power is off: takes in what had already arrived, and ends."""
        self._ending = True
        with suppress(OSError):
            # The base class's method, which leaves TLS able to read.
            socket.socket.shutdown(self._connection, socket.SHUT_RDWR)
        try:
            self._result.result(PATIENCE)
        finally:
            self._thread.shutdown(wait=False)
            self._connection.close()


class Producer(Peer):
    """Numbers its events, and never sends one twice."""

    def __init__(self, collector):
        self._collector = collector
        self.sent, self.accepted = 0, []

    def join(self, guest):
        self.start(guest.connect(EVENTS_PORT))

    def work(self):
        first, answered = self.sent, self.sent
        with self._connection.makefile() as answers:
            while True:
                until(self._may_go_on, "the collector to catch up")
                while self.sent < answered + WINDOW and not self._ending:
                    body = event(self.sent).encode()
                    self.sent += 1
                    with suppress(BrokenPipeError):
                        self._connection.sendall(
                            b"EVENT %s %d\n%s" % (STREAM.encode(), len(body), body)
                        )
                if not (line := answers.readline()).endswith("\n"):
                    raise EOFError("the agent dropped the producer")
                assert line.startswith("OK "), line
                previous, answered = answered, first + int(line[3:])
                self.accepted += range(previous, answered)

    def _may_go_on(self):
        return self._ending or self.sent - self._collector.newest < MAX_LEAD


class Collector(Peer):
    """Keeps only what it acknowledges, so anything else has to be sent to it again."""

    def __init__(self):
        self.stored, self.newest, self.duplicates = set(), -1, 0
        # An event to acknowledge at once, since none will follow it.
        self.last = None
        # The events after which a possible loss was announced.
        self.gaps = set()
        # In this boot: when the agent answered each acknowledgement, and the last event in it.
        self.acknowledgements = []
        # In this boot: the first event that it was sent.
        self.first = None

    def join(self, receiver):
        self._session = receiver.accept()
        self.acknowledgements, self.first = [], None
        self.start(self._session.connection)

    def work(self):
        taken, held, previous = 0, [], -1
        while True:
            content = self._session.take()
            taken += 1
            if content.tag.startswith(f"{{{SN}}}"):
                expected = ("subscription-started", "subscription-modified", "replay-completed")
                assert local_name(content) in expected
                # A batch that a cut has left half written cannot be told from one that is damaged.
                if text(content, "hw:skipped-records"):
                    assert text(content, "hw:skipped-bound") == "at-most"
                    self.gaps.add(max(previous, self.newest))
                continue
            (number,) = numbers_of([content])
            assert number > previous, f"event {number} came after {previous} in one session"
            held.append(previous := number)
            if self.first is None:
                self.first = number
            if len(held) == ACKNOWLEDGE_EVERY or number == self.last:
                self._store(held)
                held = []
                self._session.call(acknowledge(taken))
                self.acknowledgements.append((time.monotonic(), number))

    def _store(self, numbers):
        for number in numbers:
            if number in self.stored:
                self.duplicates += 1
            else:
                assert number > self.newest, f"event {number} first came after {self.newest}"
                self.stored.add(number)
                self.newest = number


class Editor(Peer):
    """Edit n sets a purpose, creates a filter and deletes an old one, so that half of it shows."""

    def __init__(self, seed):
        self._random = random.Random(seed)
        # The newest edit that is known to be stored, and the newest that was sent.
        self.stored = self.sent = 0
        self.confirmations = 0
        # In this boot: when each confirmed edit was sent, and when it was answered.
        self.moments = []

    def join(self, guest):
        self._session = guest.session()
        self.moments = []
        self.start(self._session.connection)

    def work(self):
        while not self._ending:
            self.sent = self.stored + 1
            sent_at = time.monotonic()
            self._session.call(self._edit(self.sent))
            self.moments.append((sent_at, time.monotonic()))
            self.stored = self.sent
            self.confirmations += 1
            time.sleep(self._random.uniform(0, 0.05))

    @staticmethod
    def _edit(number):
        return edit_config(
            subscriptions(change(f"<purpose>{number}</purpose>")),
            f"""<filters xmlns="{SN}" xmlns:nc="{NC}">
                  <stream-filter><name>{number}</name></stream-filter>
                  <stream-filter nc:operation="remove">
                    <name>{number - FILTERS_KEPT}</name>
                  </stream-filter>
                </filters>""",
        )

    def assert_edits_are_in(self, running):
        """Every confirmed edit is there; one that was not answered is whole or absent."""
        found = int(text(running, ".//sn:purpose"))
        assert found in (self.stored, self.sent), f"edit {self.stored} was confirmed"
        filters = sorted(map(int, texts(running, ".//sn:stream-filter/sn:name")))
        assert filters == list(range(1, found + 1))[-FILTERS_KEPT:]
        self.stored = self.sent = found
