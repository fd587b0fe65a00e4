"""The documented limits, just under and far over, with the agent's memory and CPU time capped.

Where a default takes long to reach, it is tried with `-m long`, and a lower setting always.

Other files have the rest: test_ssh.py those of SSH, test_syslog.py that of a datagram,
test_fleet.py those on calls, and the tests of each deadline are beside what it ends.
"""

import re
from contextlib import suppress

import pytest

from rig import notes, probes, pushing
from rig.bundles import BundledSession
from rig.configuration import REPLAY, edit_config, subscription
from rig.events import alarm
from rig.subscribing import establish, named_filter, xpath
from rig.waiting import until
from rig.xmlns import MONITORING, select

KIB, MIB = 1 << 10, 1 << 20
# `--data` counts the heap and the threads' stacks. Each wait has a deadline besides.
CAP = ["prlimit", f"--data={256 * MIB}", "--cpu=120", "--"]
UDP = "udp-notif.enabled = true"


def case(name, probe, fits, beyond, cause, *settings, long=False):
    """`fits` is taken. Each of `beyond` is refused, with a text that matches `cause`."""
    marks = [pytest.mark.long] if long else []
    return pytest.param(probe, fits, beyond, cause, settings, id=name, marks=marks)


def exact(name, probe, most, far, *rest, **options):
    return case(name, probe, most, (most + 1, far), *rest, **options)


def about(name, probe, most, far, *rest, **options):
    """For a limit that counts some overhead too."""
    return case(name, probe, most * 96 // 100, (most * 104 // 100, far), *rest, **options)


def counted(name, probe, default, far, *settings):
    """For a count that is slow to reach. The setting is `name`, up to any slash."""
    key = f"limits.{name.partition('/')[0]}"
    cause = f"resource-denied.*{key}"
    return [
        exact(name, probe, 16, 200, cause, f"{key} = 16", *settings),
        exact(f"{name}/default", probe, default, far, cause, *settings, long=True),
    ]


WATCH = pushing.establish(notes.ALL, pushing.on_change())
UNSEGMENTED = probes.datagrams("<enable-segmentation>false</enable-segmentation>")
SEGMENTED = probes.datagrams("<max-segment-size>64</max-segment-size>")
CASES = [
    # Events
    exact("event-bytes", probes.event_bytes, 256 * KIB, 512 * MIB, "too-big.*limits.event-bytes"),
    about("event-bytes/journal", probes.event_bytes, 16 * KIB, 256 * KIB, "too-big.*journal",
          "limits.journal-bytes = 65536"),
    exact("nesting/event", probes.event_depth, 64, 30_000, "too-big.*nest"),
    exact("nesting/json", probes.json_depth, 64, 18_000, "too-big.*nest"),
    exact("attributes", probes.attributes, 128, 20_000, "too-big.*128 attributes"),
    exact("declarations", probes.declarations, 128, 12_000, "too-big.*128 .*namespaces"),
    exact("namespace", probes.namespace, 256, 250_000, "too long"),
    exact("member-name", probes.member_name, 256, 250_000, "too long"),
    about("json-values", probes.json_values, 65_536, 130_000, "too-big.*values"),
    case("entities", probes.entities, 0, (1, 30), "DOCTYPE is not allowed"),
    case("filter-steps", probes.filter_steps, 250, (520, 60_000), "suspended.*insufficient-res"),
    about("datagram", UNSEGMENTED, 65_507, 250_000, "skipped-records", UDP),
    about("segments", SEGMENTED, 32_768 * 48, 3 * MIB, "skipped-records", UDP,
          "udp-notif.kilobits-per-second = 1000000", f"limits.event-bytes = {4 * MIB}"),

    # Requests
    exact("nesting/request", probes.request_depth, 64, 500_000, "too-big.*nest"),
    exact("rpc-bytes", probes.rpc_bytes, 4 * MIB, 1024 * MIB, "too-big.*limits.rpc-bytes"),
    exact("rpc-elements", probes.request_elements, 128 * KIB, 1_000_000, "too-big.*elements"),
    exact("value-bytes/leaf", probes.leaf_bytes, 8 * KIB, 3 * MIB, "too-big.*limits.value-bytes"),
    exact("value-bytes/xpath", probes.xpath_bytes, 8 * KIB, 3 * MIB, "limits.value-bytes"),
    about("value-bytes/subtree", probes.subtree_bytes, 32 * KIB, 3 * MIB, "limits.value-bytes"),
    *counted("subscriptions", probes.configured, 4096, 16_000),
    *counted("subscriptions/filters", probes.filters, 4096, 40_000),
    *counted("subscriptions/instances", probes.instances, 4096, 16_000, UDP),
    *counted("subscriptions/headers", probes.header_entries, 4096, 20_000),
    *counted("subscriptions/dynamic", probes.dynamic(establish(), 100), 4096, 8000),
    *counted("session-subscriptions", probes.dynamic(establish(), 9999), 1024, 3000),
    *counted("datastore-subscriptions", probes.dynamic(WATCH, 9999), 256, 1000),
    exact("receivers", probes.receivers, 64, 10_000, "resource-denied.*limits.receivers"),
    exact("rule-lists", probes.lists_of_rules, 1024, 10_000, "resource-denied.*1024"),
    exact("rules", probes.rules, 1024, 10_000, "resource-denied.*1024"),
    about("rule-bytes", probes.rule_bytes, MIB, 3 * MIB, "resource-denied.*1048576 bytes"),

    # State
    case("min-period-centiseconds", probes.period, 10, (9, 0), "period-unsupported"),
    about("update-bytes", probes.update_bytes, 4 * MIB, 15 * MIB, "update-too-big"),
    about("state-bytes", probes.state_bytes, 16 * MIB, 1024 * MIB, "too-big.*limits.state-bytes"),
    case("filter-steps/update", probes.update_steps, 700, (1500, 8000), "limits.filter-steps"),
    case("get-steps", probes.get_steps, 2200, (4500, 20_000), "steps", long=True),
    exact("producers/owners", probes.owners, 256, 900, "limits.producers"),

    # Connections
    exact("sessions", probes.sessions, 256 + 4, 900, "limits.sessions"),
    exact("producers", probes.producers, 256, 900, "unavailable.*limits.producers"),
    exact("handshakes", probes.handshakes, 64, 900, "64 newer connections"),

    # RESTCONF
    exact("rpc-bytes/restconf", probes.body_bytes, 4 * MIB, 32 * MIB, "413.*limits.rpc-bytes"),
    *counted("session-subscriptions/restconf", probes.unfetched, 1024, 2000,
             "limits.fetch-seconds = 600"),
    about("headers", probes.header_bytes, 64 * KIB, 128 * KIB, "431"),
    exact("requests-at-once", probes.requests_at_once, 256, 1000, "REFUSED_STREAM"),

    # Files
    exact("streams", probes.streams, 64, 5000, "at most 64 streams"),
    exact("stream-name", probes.stream_name, 64, 100_000, "1 to 64 letters"),
    case("least-journal", probes.least_journal, 64 * KIB, (64 * KIB - 1, 0), "must be from 65536"),
    exact("controllers", probes.controllers, 16, 5000, "at most 16 controllers"),
    about("module-bytes", probes.file_bytes, 16 * MIB, 64 * MIB, "big.yang.*limit of 16777216"),
    about("module-nesting", probes.statement_depth, 128, 100_000, "big.yang.*128 deep"),
    about("module-nodes", probes.schema_nodes, 400_000, 10_000_000, "400000 nodes", long=True),
    about("pattern-states", probes.pattern_states, 10_000, 1_000_000_000, "not checked"),
]  # fmt: skip


@pytest.fixture
def start(new_agent, monkeypatch):
    """Starts the agent under the cap. When the test is over, it must still do its work."""
    # In a debug build on a busy machine, one request at a limit can take many seconds.
    for module in ("agent", "probes", "waiting"):
        monkeypatch.setattr(f"rig.{module}.PATIENCE", 120)

    def start(*settings):
        for line in ("limits.phase-seconds = 600", *settings):
            new_agent.set(line)
        notes.install(new_agent)
        new_agent.listen("netconf-tls")
        new_agent.listen("restconf")
        new_agent.launcher = CAP
        new_agent.start()
        return new_agent

    yield start
    until(lambda: is_alone(new_agent), "the test's sessions to end")
    with new_agent.session() as session:
        session.call(edit_config(named_filter("after", xpath("/*"))))
        session.subscribe(establish())
        new_agent.publish([0])
        assert session.take_events(1) == [0]


def is_alone(agent):
    sessions = probes.get(f'<netconf-state xmlns="{MONITORING}"><sessions/></netconf-state>')
    with suppress(ConnectionError, EOFError):
        return len(select(agent.call(sessions), "//ncm:session")) == 1


@pytest.mark.parametrize(("probe", "fits", "beyond", "cause", "settings"), CASES)
def test_what_fits_is_taken_and_the_rest_is_refused(start, probe, fits, beyond, cause, settings):
    agent = start(*settings)
    assert probe(agent, fits) is None
    for size in beyond:
        refusal = probe(agent, size)
        assert refusal, f"{size} was taken"
        assert re.search(cause, refusal, re.DOTALL), size


def bytes_in(directory):
    return sum(each.stat().st_size for each in directory.iterdir())


def test_a_journal_keeps_all_that_fits_and_then_keeps_to_its_cap(start):
    agent = start()
    journal, large = agent.directory / "state/journal/NETCONF", alarm(0, "x" * 64_000)
    assert agent.offer([large] * 240) == []
    assert agent.records() == 240
    assert agent.offer([large] * 800) == []
    assert 14 * MIB < bytes_in(journal) <= 16 * MIB


def test_journalled_updates_keep_to_their_cap(start, receiver):
    agent = start(f"limits.update-journal-bytes = {MIB}")
    terms = pushing.target(notes.ALL) + pushing.on_change() + pushing.JOURNALLED
    agent.configure(subscription(receiver, terms, stream=None))

    def counts():
        return [int(agent.state(leaf)) for leaf in ("hw:backlog", "hw:skipped-records")]

    def supply(numbers):
        """Each change is journalled before the next is made, so that none are merged."""
        for number in numbers:
            before = sum(counts())
            supplier.merge(notes.notes({0: f"{number} {'x' * 50_000}"}))
            until(lambda: sum(counts()) > before, "the update")  # noqa: B023

    with agent.supplier() as supplier:
        agent.await_state("hw:backlog", "1")
        supply(range(18))
        assert counts() == [19, 0]
        supply(range(18, 60))
        assert counts()[1] >= 40
        assert bytes_in(agent.directory / "state/journal/.updates") <= MIB


def test_a_bundle_is_closed_at_its_limit_however_much_waits(start, receiver):
    agent = start()
    agent.publish(range(3000))
    agent.configure(subscription(receiver, REPLAY))
    with receiver.accept(kind=BundledSession) as session:
        assert session.take_replay()[1] == list(range(3000))
    assert 48 * KIB < max(map(len, session.notifications)) < 80 * KIB
