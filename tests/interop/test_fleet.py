"""Many call-home sessions and one collector. One agent stands for the fleet: each of its
subscriptions calls another loopback address, in a namespace, and so has a session of its own.

    tests/interop/run -m 'long or not long' -s test_fleet.py      prints the figures

The spread is judged by the waits that the agent has drawn, and by no call's coming before its time.
A busy machine changes neither, whereas it bunches the calls as the collector sees them.
"""

import asyncio
import re
import resource
import ssl
import time
from collections import Counter
from contextlib import suppress
from datetime import datetime
from ipaddress import ip_address
from itertools import islice
from threading import Thread

import pytest

from rig import ports, usage
from rig.collector import Endpoint
from rig.configuration import QUICK_RETRY, REPLAY, subscription
from rig.session import BASE_1_0, END_OF_MESSAGE
from rig.waiting import PATIENCE, until
from rig.xmlns import NC, SN, select, text

PORT = 4335
# For a step that every session must take.
FLEET_PATIENCE = 6 * PATIENCE
HELLO = f"""<hello xmlns="{NC}">
    <capabilities><capability>{BASE_1_0}</capability></capabilities></hello>"""


def enlist(agent, ids, port, retry=""):
    endpoints = {id: Endpoint("netconf-tls", ip_address("127.1.0.1") + id, port) for id in ids}
    entries = (subscription(endpoint, REPLAY, id=id) for id, endpoint in endpoints.items())
    while some := [entry.replace(QUICK_RETRY, retry) for entry in islice(entries, 50)]:
        agent.configure(*some)


def receivers(agent):
    """For polling. The pause leaves the agent's one thread some time for its sessions."""
    time.sleep(0.5)
    reply = agent.call(f'<get><filter><subscriptions xmlns="{SN}"/></filter></get>')
    return select(reply, "nc:data/sn:subscriptions/sn:subscription/sn:receivers/sn:receiver")


class FleetCollector:
    """One life of a collector that takes any number of calls. It ends as if it were killed."""

    def __init__(self, agent, host, size):
        self._size = size
        self._listener = host.call(ports.bound, "0.0.0.0", PORT)
        credentials = agent.credentials("receiver")
        self._context = ssl.create_default_context(cafile=credentials.trusted)
        self._context.load_cert_chain(credentials.certificate, credentials.key)
        # By the address that was called: the time of each call, and the alarms that have come.
        self.calls, self.alarms = {}, {}

    def __enter__(self):
        self._listener.listen(self._size)
        self._listener.setblocking(False)
        self._loop, self._end = asyncio.new_event_loop(), asyncio.Event()
        self._thread = Thread(target=self._run)
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._loop.call_soon_threadsafe(self._end.set)
        self._thread.join()

    def await_alarm(self, number):
        def have_it():
            return sum(number in each for each in list(self.alarms.values())) == self._size

        until(have_it, f"every session to bring alarm {number}", FLEET_PATIENCE)

    def _run(self):
        with self._listener, asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            self._accepting = self._loop.create_task(self._accept())
            runner.run(self._end.wait())

    async def _accept(self):
        async with asyncio.TaskGroup() as sessions:
            while True:
                connection, _ = await self._loop.sock_accept(self._listener)
                address = connection.getsockname()[0]
                self.calls.setdefault(address, []).append(time.time())
                sessions.create_task(self._serve(connection, self.alarms.setdefault(address, [])))

    async def _serve(self, connection, alarms):
        reader, writer = await asyncio.open_connection(
            sock=connection,
            ssl=self._context,
            server_hostname="localhost",
            ssl_handshake_timeout=FLEET_PATIENCE,
        )
        try:
            writer.write(HELLO.encode() + END_OF_MESSAGE)
            with suppress(asyncio.IncompleteReadError):
                while True:
                    message = await reader.readuntil(END_OF_MESSAGE)
                    alarms += map(int, re.findall(rb">port-(\d+)<", message))
        finally:
            writer.transport.abort()


@pytest.fixture
def fleet(new_agent, router, cleanup):
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (limits[1], limits[1]))
    cleanup.callback(resource.setrlimit, resource.RLIMIT_NOFILE, limits)
    router.ip("link set lo up")
    new_agent.set("limits.phase-seconds = 600")
    return new_agent


def await_plans(agent, size, least):
    """Each address's latest wait and the time of its end, once all have drawn `least` or more."""
    plans = {}

    def all_have_one():
        for each in receivers(agent):
            if due := text(each, "hw:next-attempt"):
                failed = text(each, "hw:last-error-time")
                failed, due = (datetime.fromisoformat(at).timestamp() for at in (failed, due))
                if due - failed >= least:
                    plans[text(each, "hw:address")] = (due - failed, due)
        return len(plans) == size

    until(all_have_one, "every receiver to back off", FLEET_PATIENCE + 10 * least)
    return plans


EIGHT_SECONDS = QUICK_RETRY.replace(">20<", ">8000<").replace(">50<", ">8000<")


@pytest.mark.parametrize(
    ("size", "retry", "longest"),
    [
        pytest.param(200, EIGHT_SECONDS, 8, id="200"),
        pytest.param(1000, "", 30, id="1000-with-the-default-backoff", marks=pytest.mark.long),
    ],
)
def test_a_fleet_returns_without_a_stampede(fleet, router, size, retry, longest):
    fleet.set(f"limits.sessions = {size}")
    fleet.start()
    with FleetCollector(fleet, router, size) as collector:
        enlist(fleet, range(size), PORT, retry)
        fleet.publish([0])
        collector.await_alarm(0)
    plans = await_plans(fleet, size, longest / 2)
    fleet.publish([2])
    with FleetCollector(fleet, router, size) as collector:
        restarted = time.time()
        collector.await_alarm(2)
        resident = usage.kib(fleet.process, "VmRSS")

    # The waits are from half of `longest` to all of it. Each quarter of that span has 25% of
    # them, or at least 18% where slow polls favour the long. Under 4% is a chance in 100 million.
    quarters = Counter(min(int(8 * wait / longest) - 4, 3) for wait, _ in plans.values())
    delays = sorted(times[0] - restarted for times in collector.calls.values())
    print(f"\nwaits in each quarter of their span: {[quarters[at] for at in range(4)]}")
    planned = Counter(int(due) for _, due in plans.values())
    print(f"at most {max(planned.values())} calls were planned for one second")
    print(f"calls came from {delays[0]:.1f} s to {delays[-1]:.1f} s after the restart,", end=" ")
    print(f"at most {max(Counter(map(int, delays)).values())} in a second; {resident} KiB resident")
    assert min(quarters[at] for at in range(4)) >= size * 4 // 100
    for address, (_, due) in plans.items():
        (called,) = collector.calls[address]
        # The agent reads its two clocks one after the other, which can shift `due` a little.
        assert called > due - 2
        assert collector.alarms[address] in ([2], [0, 2])


@pytest.mark.long
@pytest.mark.parametrize(
    ("sessions", "refusal"),
    [
        pytest.param(256, "256 call-home sessions are open already (limits.sessions)", id="agent"),
        pytest.param(1000, "too many devices are connected", id="collector"),
    ],
)
def test_either_end_keeps_to_256_sessions(fleet, router, new_collector, sessions, refusal):
    collector = new_collector(address="0.0.0.0")
    collector.launcher = router.launcher
    collector.start()
    fleet.set(f"limits.sessions = {sessions}")
    fleet.start()
    port = collector.endpoints["netconf-tls"].port

    def count(condition):
        return sum(bool(select(each, f"self::*[{condition}]")) for each in receivers(fleet))

    enlist(fleet, range(256), port)
    until(lambda: count("sn:state = 'active'") == 256, "256 sessions", FLEET_PATIENCE)
    enlist(fleet, range(256, 600), port)
    until(
        lambda: count("sn:state = 'connecting' and hw:last-error") == 600 - 256,
        "the others to be turned away",
        FLEET_PATIENCE,
    )
    until(lambda: refusal in fleet.log() + collector.log(), "the cause to be logged")
    assert count("sn:state = 'active'") == 256
