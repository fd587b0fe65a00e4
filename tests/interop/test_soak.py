"""Sessions, subscriptions, edits and state come and go, and the agent neither grows nor loses.

    tests/interop/run -m long -s test_soak.py      20 minutes, or HOMEWARD_SOAK_SECONDS

Every round uses new names, ids and filters, so whatever is remembered of an old one adds up.
"""

import os
import socket
import time
from contextlib import ExitStack
from statistics import median_low
from typing import NamedTuple

import pytest

from rig import http2, notes, pushing, ssh, tls, usage
from rig.configuration import (
    ACKNOWLEDGED,
    RESUME,
    acknowledge,
    deletion,
    edit_config,
    subscription,
    subscriptions,
)
from rig.curl import Curl
from rig.device_events import send_datagrams
from rig.events import event
from rig.receiver import Receiver
from rig.session import Session
from rig.subscribing import delete, establish, nacm, named_filter, rule, xpath
from rig.waiting import PATIENCE, until
from rig.xmlns import local_name

SECONDS = int(os.environ.get("HOMEWARD_SOAK_SECONDS", "1200"))
# Of one core, for the test, its clients and the agent together.
SHARE = 0.25
BATCH = 100
STREAM = "soak"
# What the allocator may still settle by after the warm-up.
SLACK_KIB = 512
# A call to either absent receiver may be under way at any time.
SLACK_DESCRIPTORS = 2


class Sample(NamedTuple):
    anonymous_kib: int
    descriptors: int


def everything(round):
    """A filter that no other round has."""
    return xpath(f"/*[not(. = 'round {round}')]")


def await_text(session, words):
    """Reads updates until one has `words`."""
    deadline = time.monotonic() + PATIENCE
    while words not in "".join(session.take().itertext()):
        assert time.monotonic() < deadline, f"no update had {words!r}"


class Soak:
    def __init__(self, agent, cleanup):
        self.agent = agent
        agent.set("netconf-events = true")
        agent.set("limits.phase-seconds = 600")
        agent.set("limits.journal-bytes = 1048576")
        agent.set("limits.update-journal-bytes = 262144")
        agent.add_table(f'[[streams]]\nname = "{STREAM}"')
        notes.install(agent)
        self.ports = {each: agent.listen(each) for each in ("netconf-tls", "netconf-ssh")}
        self.curl = Curl(agent, agent.listen("restconf"), "1.1")
        agent.start()
        self.secure = {
            "netconf-tls": tls.client(agent.credentials("admin")),
            "netconf-ssh": ssh.client(agent, "admin"),
        }
        self.secure_http2 = http2.secure(agent.credentials("receiver"))
        # These three last throughout: a subscriber that stays, a receiver that is called anew in
        # each round, and journalled updates for a receiver that never answers.
        self.witness = cleanup.enter_context(agent.session())
        self.witness.subscribe(establish(stream=STREAM))
        self.noc, absent = (self.receiver("netconf-tls", cleanup) for _ in range(2))
        journalled = pushing.target(notes.ALL) + pushing.periodic(100) + pushing.JOURNALLED
        agent.configure(
            subscription(self.noc, RESUME, options=ACKNOWLEDGED, stream=STREAM),
            subscription(absent, journalled, id=2, stream=None),
        )

    def receiver(self, transport, stack):
        return stack.enter_context(Receiver(self.secure[transport], transport=transport))

    def dial(self, port, stack):
        return stack.enter_context(socket.create_connection(("127.0.0.1", port), PATIENCE))

    def session(self, transport, stack):
        stream = self.secure[transport](self.dial(self.ports[transport], stack))
        if transport == "netconf-ssh":
            stack.callback(stream.get_transport().close)
        return stack.enter_context(Session(stream))

    def run_round(self, round):
        numbers = list(range(round * BATCH, (round + 1) * BATCH))
        one, other = sorted(self.ports, reverse=round % 2 == 1)
        with ExitStack() as stack:
            operator, watcher = self.session(one, stack), self.session(other, stack)
            dynamic = operator.subscribe(establish(everything(round), stream=STREAM))
            trigger = pushing.on_change() if round % 3 else pushing.periodic(10)
            watcher.subscribe(pushing.establish(notes.ALL, trigger))
            called = self.configure(round, operator, self.receiver(one, stack))
            web = http2.Client(
                stack.enter_context(self.secure_http2(self.dial(self.curl.port, stack)))
            )
            fetched = web.get(self.curl.establish(stream=STREAM)[1])
            web.read_until(lambda: web.statuses)
            # A peer that goes before its handshake is done.
            self.dial(self.ports[one], stack).sendall(b"\x16")

            assert self.agent.offer(map(event, numbers), STREAM) == []
            send_datagrams(self.agent.syslog_socket, b"<30>soak-%d: a round" % round)
            stack.enter_context(self.agent.supplier()).merge(notes.notes({round: f"round {round}"}))

            for session in (self.witness, operator, called):
                assert session.take_events(BATCH) == numbers
            self.witness.notifications.clear()
            web.read_until(lambda: web.count(fetched) == BATCH)
            await_text(watcher, f"round {round}")
            self.take_call(numbers)
            watcher.call("<get/>")

            gone = named_filter(f"f{round}", "", "delete")
            operator.call(edit_config(subscriptions(deletion(10 + round)), gone))
            called.expect("subscription-terminated")
            if one == "netconf-ssh":
                called.connection.get_transport().close()
            # Otherwise the session just ends, as the others do.
            if round % 4 < 2:
                operator.call(delete(dynamic))
                operator.call("<close-session/>")

    def configure(self, round, operator, receiver):
        """Adds a filter and a subscription, changes the access rules, and takes the call."""
        terms = f"<stream-filter-name>f{round}</stream-filter-name>"
        entry = subscription(receiver, terms, id=10 + round, name=f"r{round}", stream=STREAM)
        rules = nacm(rule("deny", module_name=f"example-{round}"))
        receiver.listen()
        filters = named_filter(f"f{round}", everything(round))
        operator.call(edit_config(filters, subscriptions(entry), rules))
        session = receiver.accept()
        session.expect("subscription-started")
        return session

    def take_call(self, numbers):
        with self.noc.accept() as session:
            started, replayed = session.take_replay()
            assert "skipped-records" not in map(local_name, started)
            assert replayed == numbers
            session.call(acknowledge(len(session.notifications)))
        self.noc.sessions.clear()

    def settle_store(self):
        """sled's cache takes thousands of edits to reach its size, which is more than a run has."""
        with self.agent.session() as session:
            for name in map("settling-{}".format, range(3000)):
                session.call(edit_config(named_filter(name, everything(name))))
                session.call(edit_config(named_filter(name, "", "delete")))

    def sample(self):
        process = self.agent.process
        return Sample(usage.kib(process, "RssAnon"), usage.descriptors(process))

    def cpu_seconds(self):
        return sum(os.times()[:4]) + usage.cpu_seconds(self.agent.process)

    def check_end(self, descriptors):
        """Once its peers' ends have been noticed, the agent has no more open than it had."""
        until(
            lambda: self.sample().descriptors <= descriptors + SLACK_DESCRIPTORS,
            f"the agent to be back at {descriptors} descriptors",
        )
        self.agent.await_state("hw:backlog", "0")
        assert "error: " not in self.agent.log()


def test_rounds_of_churn_lose_no_event_and_leave_no_descriptor(new_agent, cleanup):
    """Too short to judge memory, since the agent's caches are still filling."""
    soak = Soak(new_agent, cleanup)
    before = soak.sample()
    for round in range(16):
        soak.run_round(round)
    soak.check_end(before.descriptors)


@pytest.mark.long
def test_memory_and_descriptors_stay_flat_and_no_event_is_lost(new_agent, cleanup):
    soak = Soak(new_agent, cleanup)
    soak.settle_store()
    before, samples = soak.sample(), []
    began, spent = time.monotonic(), soak.cpu_seconds()
    while time.monotonic() - began < SECONDS:
        soak.run_round(len(samples))
        time.sleep(max(0.05, began + (soak.cpu_seconds() - spent) / SHARE - time.monotonic()))
        samples.append(soak.sample())

    count, busy = len(samples), usage.cpu_seconds(new_agent.process)
    print(f"\n{count} rounds, {count * BATCH} events, {busy:.0f} s of the agent's CPU")
    print(f"before: {before}")
    parts = (samples[at * count // 10 : (at + 1) * count // 10] for at in range(10))
    tenths = [Sample(*map(median_low, zip(*part, strict=True))) for part in parts]
    for at, tenth in enumerate(tenths, 1):
        print(f"median of tenth {at:2}: {tenth}")
    # The first three are the warm-up.
    assert tenths[-1].anonymous_kib <= tenths[3].anonymous_kib + SLACK_KIB
    soak.check_end(before.descriptors)
