"""Two faults at once: what was confirmed stays stored, and no loss is hidden."""

import shutil

import pytest

from rig.collector import numbers
from rig.commands import run
from rig.configuration import (
    ACKNOWLEDGED,
    GET_CONFIG,
    RESUME,
    acknowledge,
    change,
    edit_config,
    subscription,
    subscriptions,
)
from rig.subscribing import nacm, rule
from rig.waiting import PATIENCE, until
from rig.xmlns import select, text, texts

MANY_RULES = nacm(*(rule("deny", rpc_name=f"rpc-{n}", comment="." * 100) for n in range(120)))


def reboot(agent, name):
    """The agent's next start is in another boot."""
    (agent.directory / "boot-id").write_text(name)
    agent.set('boot-id-file = "boot-id"')


def last_segment(agent):
    return max((agent.directory / "state/journal/NETCONF").iterdir())


@pytest.mark.parametrize("earlier_edits", [0, 1, 12])
def test_an_edit_on_a_full_disk_is_kept_or_refused(new_agent, disk, receiver, earlier_edits):
    def ids():
        return texts(new_agent.call(GET_CONFIG), ".//sn:subscription/sn:id")

    def restart():
        # It cannot save on a full disk, and says so with its status.
        new_agent.process.terminate()
        new_agent.process.wait(PATIENCE)
        new_agent.start()

    new_agent.start()
    new_agent.call(edit_config(MANY_RULES, subscriptions(subscription(receiver))))
    for number in range(earlier_edits):
        new_agent.configure(change(f"<purpose>{number}</purpose>"))
    disk.fill()
    confirmed = ["1"]
    with new_agent.session() as session:
        for id in range(2, 14):
            reply = session.request(edit_config(subscriptions(subscription(receiver, id=id))))
            if select(reply, "nc:ok"):
                confirmed.append(str(id))
            else:
                assert "No space left" in text(reply, "*/nc:error-message")
            disk.fill()
    restart()
    assert ids() == confirmed
    disk.free()
    new_agent.publish([0])
    restart()
    assert ids() == confirmed


def test_a_nearly_full_disk_is_left_to_the_journal_and_harms_no_copy(new_agent, disk, receiver):
    state = new_agent.directory / "state"
    new_agent.start()
    new_agent.configure(subscription(receiver, RESUME))
    new_agent.stop()
    (state / "room").write_bytes(bytes(61440))
    disk.fill()
    (state / "room").unlink()
    for first in (0, 50):
        new_agent.start()
        new_agent.publish(range(first, first + 50))
        new_agent.stop()
    disk.free()
    (state / "config.copy").unlink()
    new_agent.start()
    assert new_agent.state("hw:backlog") == "100"


@pytest.fixture
def confirmed(new_agent, receiver):
    """A stopped agent with a large configuration, whose receiver has confirmed 1,200 events."""
    new_agent.start()
    entry = subscription(receiver, RESUME, options=ACKNOWLEDGED)
    new_agent.call(edit_config(MANY_RULES, subscriptions(entry)))
    new_agent.publish(range(1200))
    with receiver.accept() as session:
        # The start, the end of the replay, and the events.
        for _ in range(1202):
            session.take()
        session.call(acknowledge(1202))
    new_agent.stop()
    return new_agent.directory / "state"


@pytest.mark.parametrize("files", ["sled/blobs/*", "sled/db", "progress.log"])
def test_saved_cursors_outlive_the_loss_of_any_one_kind_of_file(new_agent, confirmed, files):
    paths = list(confirmed.glob(files))
    assert paths
    for path in paths:
        path.write_bytes(b"")
    new_agent.start()
    assert new_agent.state("hw:backlog") == "0"
    assert len(select(new_agent.call(GET_CONFIG), ".//nacm:rule")) == 120


def test_a_receiver_whose_cursor_is_lost_is_told_of_all_that_it_may_lack(
    new_agent, confirmed, receiver, yanglint
):
    shutil.rmtree(confirmed / "sled")
    (confirmed / "progress.log").unlink()
    new_agent.set("limits.journal-bytes = 1048576")
    new_agent.start()
    new_agent.await_log("receivers may be sent again what they had confirmed")
    new_agent.publish(range(1200, 5000))
    with receiver.accept() as session:
        started = session.expect("subscription-started")
        (first,) = session.take_events(1)
        assert text(started, "hw:skipped-bound") == "at-most"
        assert int(text(started, "hw:skipped-records")) == first > 1200
        yanglint.notifications(session.notifications[:1])


def zeroed_end(segment):
    segment.write_bytes(segment.read_bytes()[:-3000] + bytes(3000))


def cut_end(segment):
    segment.write_bytes(segment.read_bytes()[:-3000])


def zeroed_header(segment):
    segment.write_bytes(bytes(60) + segment.read_bytes()[60:])


def removed(segment):
    segment.unlink()


@pytest.fixture
def killed(new_agent, new_collector):
    """The agent has been killed before any save. Its collector has the events 0 to 39 of 50."""
    new_agent.set("cursor-save-seconds = 3600")
    new_agent.start()
    collector = new_collector().start()
    endpoint = collector.endpoints["netconf-tls"]
    new_agent.configure(subscription(endpoint, RESUME, options=ACKNOWLEDGED))
    collector.await_lines(1)
    new_agent.publish(range(40))
    until(lambda: len(numbers(collector.lines())) == 40, "the first events")
    collector.kill()
    new_agent.publish(range(40, 50))
    new_agent.kill()
    return collector


@pytest.mark.parametrize("is_rebooted", [False, True], ids=["same boot", "next boot"])
@pytest.mark.parametrize("damage", [zeroed_end, cut_end, zeroed_header, removed])
def test_damage_after_a_kill_neither_drops_nor_repeats_a_record_nor_hides_a_loss(
    new_agent, killed, damage, is_rebooted
):
    segment = last_segment(new_agent)
    damage(segment)
    if is_rebooted:
        reboot(new_agent, "next")
    new_agent.start()
    new_agent.publish(range(50, 80))
    killed.start()
    until(lambda: 79 in numbers(killed.lines()), "the last event")
    stored = numbers(killed.lines())
    assert stored == sorted(set(stored))
    assert set(stored) >= {*range(40), *range(50, 80)}

    gaps = [line for line in killed.lines() if "skipped-records" in line]
    announced, lost = sum(line["skipped-records"] for line in gaps), 80 - len(stored)
    bounds = {line.get("skipped-bound") for line in gaps}
    if damage is zeroed_header:
        assert (lost, announced) == (0, 0)
    elif is_rebooted:
        assert announced >= lost > 0
        assert bounds == {"at-most"}
    else:
        # The count takes in what the collector has, and had not been saved as confirmed.
        assert announced == (50 if damage is removed else lost) > 0
        assert bounds == {None}


def test_a_damaged_database_in_the_lower_layer_of_an_overlay_is_set_aside(
    new_agent, confirmed, cleanup
):
    layers = new_agent.directory / "layers"
    layers.mkdir()
    run("mount", "-t", "tmpfs", "homeward-test", layers)
    cleanup.callback(run, "umount", "--lazy", layers)
    lower, upper, work = (layers / name for name in ("lower", "upper", "work"))
    (confirmed / "sled/conf").write_text("damaged settings")
    shutil.copytree(confirmed, lower)
    upper.mkdir()
    work.mkdir()
    options = f"lowerdir={lower},upperdir={upper},workdir={work},redirect_dir=off"
    run("mount", "-t", "overlay", "-o", options, "homeward-test", confirmed)
    cleanup.callback(run, "umount", "--lazy", confirmed)

    new_agent.start()
    assert (confirmed / "sled.damaged/conf").read_text() == "damaged settings"
    new_agent.configure(change("<purpose>mended</purpose>"))
    new_agent.stop()
    (confirmed / "config.copy").unlink()
    new_agent.start()
    assert (new_agent.state("sn:purpose"), new_agent.state("hw:backlog")) == ("mended", "0")
