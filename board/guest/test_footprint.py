"""The agent runs on each target, under BusyBox init on a read-only root, in little memory."""

import time

from lab.guest import STREAM, subscription
from rig.configuration import RESUME
from rig.events import event

MAX_RESIDENT_KIB = 8 * 1024
# Longer than the agent gathers cursors for, so that the measure includes its write to the store.
IDLE_SECONDS = 5


def test_an_idle_agent_that_has_delivered_is_resident_in_8_mib(guest, receiver, record_property):
    assert "ro" in guest.shell("awk '$1 == \"/dev/vda\" { print $4 }' /proc/mounts").split(",")
    guest.configure(subscription(receiver, RESUME))
    session = receiver.accept()
    assert session.take_replay()[1] == []
    guest.shell(f"echo '{event(0)}{event(1)}' | /usr/bin/homeward emit --stream {STREAM}")
    assert session.take_events(2) == [0, 1]
    guest.await_state("hw:backlog", "0")

    time.sleep(IDLE_SECONDS)
    status = guest.process_status()
    resident, anonymous = (int(status[field][0]) for field in ("VmRSS", "RssAnon"))
    record_property("idle VmRSS", f"{resident} KiB, of which {anonymous} KiB anonymous")
    assert guest.state("sn:state") == "active"
    assert resident <= MAX_RESIDENT_KIB
