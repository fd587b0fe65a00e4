"""The agent on damaged state does what docs/storage.md says, and announces each loss."""

import shutil

import pytest

from rig.commands import attempt
from rig.configuration import ACKNOWLEDGED, RESUME, acknowledge, change, edit_config, subscription
from rig.events import numbers_of
from rig.subscribing import FROM_THE_START, establish, named_filter, xpath
from rig.xmlns import SN, local_name, text

# How many of the events the receiver has confirmed.
CONFIRMED = 10
RECORD_HEADER, SEGMENT_HEADER = 34, 84


class State:
    """The directory of an agent that has stopped, with `count` events in several segments."""

    def __init__(self, agent, count):
        self.count = count
        self.path = agent.directory / "state"
        self.journal = self.path / "journal/NETCONF"
        self.sled, self.copy = self.path / "sled", self.path / "config.copy"
        self.segments = sorted(self.journal.iterdir())
        firsts = [int(each.stem) - int(self.segments[0].stem) for each in self.segments]
        # The numbers of the events in each segment.
        self.held = [range(*ends) for ends in zip(firsts, [*firsts[1:], count], strict=True)]

    def alarm_in(self, index):
        """The number of an alarm in the middle of a segment, and an offset in its text."""
        number = self.held[index][len(self.held[index]) // 2] & ~1
        return number, self.segments[index].read_bytes().index(b"port-%d<" % number)

    def start_of_record(self, index, offset):
        """Of the alarm at `offset`. Its sequence number follows its checksum and its length."""
        data = self.segments[index].read_bytes()
        sequence = int(self.segments[0].stem) + self.alarm_in(index)[0]
        return data.rindex(sequence.to_bytes(8), 0, offset) - 8


def flip(path, offset):
    data = bytearray(path.read_bytes())
    data[offset] ^= 0xFF
    path.write_bytes(data)


def cut(path, length):
    path.write_bytes(path.read_bytes()[:length])


@pytest.fixture
def state(new_agent, receiver):
    new_agent.set("limits.journal-bytes = 262144")
    new_agent.start()
    new_agent.publish(range(CONFIRMED))
    new_agent.configure(subscription(receiver, RESUME, options=ACKNOWLEDGED))
    with receiver.accept() as session:
        session.take_replay()
        session.call(acknowledge(len(session.notifications)))
    # Where a segment ends depends on how the events happen to be batched.
    state = State(new_agent, CONFIRMED)
    while len(state.held) < 4 or len(state.held[-1]) < 8:
        new_agent.publish(range(state.count, state.count + 10))
        state = State(new_agent, state.count + 10)
    new_agent.stop()
    return state


def announced(session, first, last):
    """The events that were announced as lost. All others from `first` to `last` must come."""
    lost, due = [], first
    while due <= last:
        content = session.take()
        if not content.tag.startswith(f"{{{SN}}}"):
            assert numbers_of([content]) == [due]
            due += 1
        elif count := text(content, "hw:skipped-records"):
            lost += range(due, due + int(count))
            due += int(count)
    assert last not in lost
    return lost


def start_and_publish(agent, state):
    agent.start()
    agent.publish([state.count])


# Each of these damages one segment, and returns the events that it has destroyed.


def flipped_text(state, index):
    number, offset = state.alarm_in(index)
    flip(state.segments[index], offset)
    return [number]


def flipped_length(state, index):
    number, offset = state.alarm_in(index)
    flip(state.segments[index], state.start_of_record(index, offset) + 6)
    return [number]


def flipped_last_byte(state, index):
    flip(state.segments[index], -1)
    return state.held[index][-1:]


def flipped_version(state, index):
    flip(state.segments[index], 11)
    return []


def flipped_end_of_header(state, index):
    flip(state.segments[index], SEGMENT_HEADER - 5)
    return []


def cut_in_a_record(state, index):
    number, offset = state.alarm_in(index)
    cut(state.segments[index], offset)
    return range(number, state.held[index].stop)


def cut_in_the_header(state, index):
    cut(state.segments[index], 20)
    return state.held[index]


def missing(state, index):
    state.segments[index].unlink()
    return state.held[index]


@pytest.mark.parametrize("index", [0, 2, -1], ids=["first", "middle", "last"])
@pytest.mark.parametrize(
    "damage",
    [
        flipped_text,
        flipped_length,
        flipped_last_byte,
        flipped_version,
        flipped_end_of_header,
        cut_in_a_record,
        cut_in_the_header,
        missing,
    ],
)
def test_a_damaged_segment_costs_only_its_damaged_records(
    new_agent, receiver, state, damage, index
):
    lost = [number for number in damage(state, index) if number >= CONFIRMED]
    start_and_publish(new_agent, state)
    assert announced(receiver.accept(), CONFIRMED, state.count) == lost
    new_agent.await_state("hw:skipped-records", str(len(lost)))


def test_a_torn_last_write_is_no_loss(new_agent, receiver, state):
    last = state.segments[-1]
    start = state.start_of_record(-1, state.alarm_in(-1)[1])
    last.write_bytes(last.read_bytes() + last.read_bytes()[start : start + RECORD_HEADER + 50])
    start_and_publish(new_agent, state)
    assert announced(receiver.accept(), CONFIRMED, state.count) == []


def test_a_missing_journal_is_announced_until_that_is_confirmed(new_agent, receiver, state):
    shutil.rmtree(state.journal.parent)
    start_and_publish(new_agent, state)
    with receiver.accept() as session:
        assert announced(session, CONFIRMED, state.count) == list(range(CONFIRMED, state.count))
    new_agent.kill()
    new_agent.start()
    assert announced(receiver.accept(), CONFIRMED, state.count) == list(
        range(CONFIRMED, state.count)
    )


def test_a_dynamic_subscriber_is_told_of_damage(new_agent, state):
    lost = [*flipped_text(state, 1), *missing(state, 2)]
    start_and_publish(new_agent, state)
    with new_agent.session() as session:
        session.subscribe(establish(FROM_THE_START))
        assert announced(session, 0, state.count) == lost


def flipped_settings(state):
    flip(state.sled / "conf", 3)


def file_for_directory(state):
    shutil.rmtree(state.sled)
    state.sled.write_text("not a directory")


def overwritten_log(state):
    (state.sled / "db").write_bytes(b"\xa5" * (state.sled / "db").stat().st_size)


@pytest.mark.parametrize(
    ("damage", "is_set_aside"),
    [(flipped_settings, True), (file_for_directory, True), (overwritten_log, False)],
)
def test_a_damaged_database_is_restored_and_no_cursor_moves(
    new_agent, receiver, state, damage, is_set_aside
):
    damage(state)
    lost = flipped_text(state, 2)
    start_and_publish(new_agent, state)
    new_agent.await_log("error: the database")
    assert (state.path / "sled.damaged").exists() == is_set_aside
    with receiver.accept() as session:
        assert announced(session, CONFIRMED, state.count) == lost

    # The new database takes edits, and has the configuration without the copy's help.
    new_agent.configure(change("<purpose>mended</purpose>"))
    new_agent.stop()
    state.copy.unlink()
    new_agent.start()
    assert new_agent.state("sn:purpose") == "mended"


@pytest.mark.parametrize(
    "damage",
    [lambda copy: flip(copy, 40), lambda copy: cut(copy, 40), lambda copy: cut(copy, 0)],
    ids=["flipped", "cut", "empty"],
)
def test_a_damaged_copy_is_written_anew_and_no_cursor_moves(new_agent, receiver, state, damage):
    sound = state.copy.read_bytes()
    damage(state.copy)
    start_and_publish(new_agent, state)
    new_agent.await_log("config.copy is damaged")
    assert state.copy.read_bytes() == sound
    assert announced(receiver.accept(), CONFIRMED, state.count) == []


@pytest.fixture
def logged_edits(new_agent, state):
    """A configuration too large to be copied for each edit, and so two edits in config.log."""
    new_agent.start()
    large = (named_filter(name, xpath(f"/a['{'x' * 8000}']")) for name in "abc")
    new_agent.call(edit_config(*large))
    for purpose in ("first", "second"):
        new_agent.configure(change(f"<purpose>{purpose}</purpose>"))
    new_agent.stop()
    return state.path / "config.log"


def test_a_damaged_database_is_restored_with_the_logged_edits(new_agent, state, logged_edits):
    assert b"second" not in state.copy.read_bytes()
    flipped_settings(state)
    new_agent.start()
    assert new_agent.state("sn:purpose") == "second"


@pytest.mark.parametrize(
    "damage",
    [lambda log: flip(log, 40), lambda log: cut(log, -10), lambda log: log.unlink()],
    ids=["flipped", "cut", "missing"],
)
def test_a_damaged_log_of_edits_is_made_good(new_agent, state, logged_edits, damage):
    damage(logged_edits)
    new_agent.start()
    new_agent.stop()
    flipped_settings(state)
    new_agent.start()
    assert new_agent.state("sn:purpose") == "second"


@pytest.mark.parametrize("damage", [flipped_settings, overwritten_log])
def test_with_both_damaged_the_agent_refuses_until_they_are_moved_away(new_agent, state, damage):
    damage(state)
    flip(state.copy, 40)
    # Its supervisor's second try must not find an empty configuration either.
    for _ in range(2):
        done = attempt(new_agent.binary, "run", "--config", new_agent.settings)
        assert done.returncode == 1
        assert "there is no sound copy of the configuration" in done.stderr

    shutil.rmtree(state.sled)
    state.copy.unlink()
    new_agent.start()
    assert new_agent.records() == state.count
    assert "subscription" not in map(local_name, new_agent.get().iter())


def test_a_second_agent_with_its_own_sockets_disturbs_no_delivery(new_agent, receiver, state):
    new_agent.start()
    session = receiver.accept()
    alias, other = new_agent.directory / "alias", new_agent.directory / "other.toml"
    alias.symlink_to(state.path)
    other.write_text('state-directory = "alias"\nrun-directory = "other"')
    done = attempt(new_agent.binary, "run", "--config", other)
    assert done.returncode == 1
    assert "another agent is using the state directory" in done.stderr
    new_agent.publish([state.count])
    assert announced(session, CONFIRMED, state.count) == []
