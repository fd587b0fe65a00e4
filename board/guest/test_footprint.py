"""The agent runs on each target, under BusyBox init on a read-only root, in little memory."""

import time

from lab.guest import STREAM, subscription
from rig.configuration import RESUME
from rig.events import event

MAX_ANONYMOUS_KIB = 2 * 1024
# Longer than the agent gathers cursors for, so that the measure includes its write to the store.
IDLE_SECONDS = 5


def test_an_idle_agent_has_at_most_2_mib_of_anonymous_memory(guest, receiver, record_property):
    assert "ro" in guest.shell("awk '$1 == \"/dev/vda\" { print $4 }' /proc/mounts").split(",")
    guest.configure(subscription(receiver, RESUME))
    session = receiver.accept()
    assert session.take_replay()[1] == []
    guest.shell(f"echo '{event(0)}{event(1)}' | /usr/bin/homeward emit --stream {STREAM}")
    assert session.take_events(2) == [0, 1]
    guest.await_state("hw:backlog", "0")

    time.sleep(IDLE_SECONDS)
    anonymous = int(guest.process_status()["RssAnon"][0])
    binary = int(guest.shell("wc -c </usr/bin/homeward"))
    record_property("idle memory", f"{anonymous} KiB anonymous, and a binary of {binary} bytes")
    assert guest.state("sn:state") == "active"
    assert anonymous <= MAX_ANONYMOUS_KIB
