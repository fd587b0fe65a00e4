"""What can no longer be sent, or may not be, shows: in a replay's reply, in state and in status."""

import json
from datetime import UTC, datetime

import pytest

from rig.commands import run
from rig.configuration import REPLAY, RESUME, deletion, edit_config, subscription
from rig.events import dated, event, numbers_of
from rig.subscribing import establish, in_seconds, nacm, rule, xpath
from rig.xmlns import text

COUNT = 600


@pytest.fixture
def small(new_agent):
    """An agent whose journal holds about a quarter of `COUNT` events."""
    new_agent.set("limits.journal-bytes = 65536")
    new_agent.start()
    return new_agent


@pytest.mark.parametrize("restarts", [False, True], ids=["running", "restarted"])
@pytest.mark.parametrize("every", [10, 1])
@pytest.mark.parametrize("odd_time", ["1970-01-01T00:00:01Z", "2099-01-01T00:00:00Z"])
def test_a_replay_is_revised_past_all_that_has_aged_out_whatever_the_events_times(
    small, odd_time, every, restarts
):
    start = in_seconds(-5)
    times = {}
    for first in range(0, COUNT, 10):
        for number in range(first, first + 10):
            # A segment ends with a batch, so each ends with an odd time.
            is_odd = (number + 1) % every == 0 and number > 0
            times[number] = odd_time if is_odd else in_seconds(0)
        assert small.offer(dated(n, times[n]) for n in range(first, first + 10)) == []
    if restarts:
        small.kill()
        small.start()
    oldest = COUNT - small.records()
    assert oldest > COUNT / 2
    now = datetime.now(UTC)
    aged_out = (datetime.fromisoformat(times[number]) for number in range(oldest))
    latest = max(time for time in aged_out if time < now)

    with small.session() as session:
        reply = session.call(establish(replay_start_time=start))
        revision = text(reply, "sn:replay-start-time-revision")
        assert revision
        assert latest <= datetime.fromisoformat(revision) <= now
        assert text(small.get(), ".//sn:stream/sn:replay-log-aged-time") == revision
        wanted = [n for n in range(oldest, COUNT) if not times[n].startswith("1970")]
        assert numbers_of(session.take_before("replay-completed")) == wanted
        reply = session.call(establish(replay_start_time=now.isoformat()))
        assert text(reply, "sn:replay-start-time-revision") is None


def test_a_configured_replay_does_not_start_in_the_future(small, receiver):
    assert small.offer(dated(n, "2099-01-01T00:00:00Z") for n in range(COUNT)) == []
    small.configure(subscription(receiver, REPLAY))
    for _ in range(2):
        with receiver.accept() as session:
            started, _ = session.take_replay()
            assert datetime.fromisoformat(text(started, "sn:replay-start-time")) < datetime.now(UTC)
            small.await_state("hw:backlog", "0")


@pytest.mark.parametrize("how", ["stop", "kill"])
def test_skipped_records_outlives_a_restart_and_counts_each_once(small, receiver, how):
    # Nothing but the loss itself makes it save.
    small.stop()
    small.set("cursor-save-seconds = 3600")
    small.start()
    small.configure(subscription(receiver, RESUME))
    small.publish(range(COUNT))
    skipped = str(COUNT - small.records())
    for _ in range(2):
        with receiver.accept() as session:
            session.take_replay()
            small.await_state("hw:backlog", "0")
        assert small.state("hw:skipped-records") == skipped
        # An edit waits for the save that is under way.
        small.configure(subscription(receiver, RESUME))
        getattr(small, how)()
        small.start()
        assert small.state("hw:skipped-records") == skipped

    small.configure(deletion())
    small.configure(subscription(receiver))
    getattr(small, how)()
    small.start()
    assert small.state("hw:skipped-records") == "0"


def test_status_shows_what_access_rules_withhold_apart_from_what_a_filter_drops(agent, receiver):
    def status(*words):
        return run(agent.binary, "status", "--config", agent.settings, *words)

    agent.call(edit_config(nacm(rule("deny", module_name="ietf-vrrp"))))
    but_one = xpath("/*[not(ietf-alarms:resource = 'port-2')]")
    agent.configure(subscription(receiver, RESUME + but_one))
    session = receiver.accept()
    session.take_replay()
    assert agent.offer(map(event, range(11))) == []
    assert session.take_events(5) == [0, 4, 6, 8, 10]
    (entry,) = json.loads(status("--json"))["subscriptions"][0]["receivers"]
    assert (entry["excluded-event-records"], entry["withheld-records"]) == (6, 5)
    assert "records withheld by access rules: 5\n" in status()
    agent.await_state("hw:backlog", "0")
    agent.stop()
    agent.start()
    assert agent.state("hw:withheld-records") == "5"
