"""Whatever the agent has confirmed survives a SIGKILL of the machine under it."""

import random
import time
from contextlib import ExitStack

from lab.guest import subscription
from lab.load import Collector, Editor, Producer
from rig.configuration import ACKNOWLEDGED, GET_CONFIG, RESUME
from rig.waiting import until

MAX_SECONDS_UNDER_LOAD = 3
MAX_SECONDS_INTO_RECOVERY = 1
# After every so many cuts under load, the next boot is cut short as well.
RECOVERY_CUT_EVERY = 4


def test_a_cut_loses_what_the_guest_has_not_flushed(guest):
    guest.shell("cd /var/lib; echo kept >flushed; sync; echo lost >unflushed")
    guest.machine.cut_power()
    guest.boot()
    assert guest.shell("cat /var/lib/*flushed") == "kept"


class Campaign:
    def __init__(self, guest, receiver, seed):
        self.guest, self.receiver = guest, receiver
        self.moments = random.Random(seed)
        self.collector, self.editor = Collector(), Editor(seed)
        self.producer = Producer(self.collector)
        self.cuts = self.cuts_in_edits = self.cuts_in_recovery = 0

    def cut_under_load(self):
        """Puts on the load, sees all earlier events arrive, and cuts at a random moment after."""
        owed, confirmations = set(self.producer.accepted), self.editor.confirmations
        newest = self.producer.sent
        peers = {self.collector: self.receiver, self.producer: self.guest, self.editor: self.guest}

        def under_way():
            for peer in peers:
                peer.check()
            return self.collector.newest >= newest and self.editor.confirmations > confirmations

        with ExitStack() as stack:
            for peer, other_end in peers.items():
                peer.join(other_end)
                stack.callback(peer.stop)
            stack.callback(self.guest.machine.cut_power)
            until(under_way, "a new event and a new edit to get through")
            assert sorted(owed - self.collector.stored) == []
            time.sleep(self.moments.uniform(0, MAX_SECONDS_UNDER_LOAD))
        self.cuts += 1
        self.cuts_in_edits += self.editor.sent > self.editor.stored

    def cut_in_recovery(self):
        self.guest.power_on()
        time.sleep(self.moments.uniform(0, MAX_SECONDS_INTO_RECOVERY))
        self.guest.machine.cut_power()
        self.cuts_in_recovery += 1

    def boot(self):
        self.guest.boot()
        self.editor.assert_edits_are_in(self.guest.call(GET_CONFIG))

    def drain(self):
        self.collector.last = last = self.producer.sent
        self.guest.publish([last])
        self.producer.accepted.append(last)
        self.collector.join(self.receiver)
        try:
            until(lambda: self.collector.check() or self.collector.newest == last, "the last event")
            self.guest.await_state("hw:backlog", "0")
        finally:
            self.collector.stop()

    def missing(self):
        return sorted(set(self.producer.accepted) - self.collector.stored)

    def summary(self):
        return (
            f"{self.cuts} under load ({self.cuts_in_edits} during an edit) and "
            f"{self.cuts_in_recovery} in recovery; {len(self.producer.accepted)} events accepted, "
            f"{len(self.missing())} lost, {self.collector.duplicates} duplicated; "
            f"{self.editor.confirmations} edits confirmed"
        )


def test_confirmed_edits_and_accepted_events_survive_power_cuts(
    new_guest, receiver, pytestconfig, record_property
):
    options, began = pytestconfig.option, time.monotonic()
    # Saving cursors as often as the agent can puts more of the cuts inside a save.
    new_guest.set("cursor-save-seconds = 1")
    new_guest.boot()
    new_guest.configure(
        subscription(receiver, f"{RESUME}<purpose>0</purpose>", options=ACKNOWLEDGED)
    )
    campaign = Campaign(new_guest, receiver, options.seed)
    for cut in range(1, options.cuts + 1):
        campaign.cut_under_load()
        if cut % RECOVERY_CUT_EVERY == 0:
            campaign.cut_in_recovery()
        campaign.boot()
        print(f"cut {cut}: {len(campaign.producer.accepted)} events accepted", flush=True)
    campaign.drain()
    seconds = time.monotonic() - began
    record_property("power cuts", f"{campaign.summary()}; seed {options.seed}; {seconds:.0f} s")
    assert campaign.missing() == []
