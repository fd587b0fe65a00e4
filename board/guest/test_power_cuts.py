"""Whatever the agent has confirmed survives a SIGKILL of the machine under it."""

import random
import time
from contextlib import ExitStack

from lab.guest import subscription
from lab.load import Collector, Editor, Producer
from rig.configuration import ACKNOWLEDGED, GET_CONFIG, RESUME, edit_config, subscriptions
from rig.subscribing import nacm, rule
from rig.waiting import until
from rig.xmlns import select

MAX_SECONDS_UNDER_LOAD = 3
MAX_SECONDS_INTO_RECOVERY = 1
# After every so many cuts under load, the next boot is cut short as well.
RECOVERY_CUT_EVERY = 4
# Saving cursors as often as the agent can puts more of the cuts inside a save.
SAVE_SECONDS = 1
# Enough that edits go to config.log, and that sled keeps pages in blobs.
RULES, SUBSCRIPTIONS, RECEIVERS = 120, 20, 8


def large_configuration():
    """Rules that match nothing, and subscriptions that leave by a device that is not there."""
    receivers = "".join(
        f"<receiver><name>collector-{number}</name><hw:address>192.0.2.10</hw:address></receiver>"
        for number in range(RECEIVERS)
    )
    entries = (
        f"""<subscription><id>{id}</id><stream>NETCONF</stream>
              <transport>hw:netconf-tls</transport><source-interface>absent</source-interface>
              <receivers>{receivers}</receivers></subscription>"""
        for id in range(2, 2 + SUBSCRIPTIONS)
    )
    rules = (rule("deny", rpc_name=f"operation-{n}", comment="." * 100) for n in range(RULES))
    return edit_config(subscriptions(*entries), nacm(*rules))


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
        # No event up to this one may come again.
        self.saved = -1
        # The acknowledgements before the last cut, each with its age in seconds at the cut.
        self.before_cut = []
        self.oldest_repeat = 0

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
            self.check_repeats()
            time.sleep(self.moments.uniform(0, MAX_SECONDS_UNDER_LOAD))
            cut_at = time.monotonic()
        self.note_saved(cut_at)
        self.cuts += 1
        self.cuts_in_edits += self.editor.sent > self.editor.stored

    def note_saved(self, cut_at):
        """Works out which acknowledgements the agent must have saved, however slow the machine.

        Saves and edits take the store in turn. So an edit that is sent after an acknowledgement is
        answered after any save that missed it, and the next save is due `SAVE_SECONDS` later. An
        edit that is sent after that is answered once the save is done.
        """
        acknowledgements, edits = self.collector.acknowledgements, self.editor.moments
        due_by = edits[-1][0] - SAVE_SECONDS * 1.1
        sent_by = max((sent for sent, answered in edits if answered < due_by), default=0)
        self.saved = max([self.saved, *(last for at, last in acknowledgements if at < sent_by)])
        self.before_cut = [(cut_at - at, last) for at, last in acknowledgements]

    def check_repeats(self):
        first = self.collector.first
        assert first > self.saved, f"event {first} came again, though {self.saved} was saved"
        ages = (age for age, last in self.before_cut if last >= first)
        self.oldest_repeat = max([self.oldest_repeat, *ages])

    def cut_in_recovery(self):
        self.guest.power_on()
        time.sleep(self.moments.uniform(0, MAX_SECONDS_INTO_RECOVERY))
        self.guest.machine.cut_power()
        self.cuts_in_recovery += 1

    def boot(self):
        self.guest.boot()
        running = self.guest.call(GET_CONFIG)
        self.editor.assert_edits_are_in(running)
        assert len(select(running, ".//nacm:rule")) == RULES
        assert len(select(running, ".//sn:receiver")) == 1 + SUBSCRIPTIONS * RECEIVERS

    def drain(self):
        self.collector.last = last = self.producer.sent
        self.guest.publish([last])
        self.producer.accepted.append(last)
        self.collector.join(self.receiver)
        try:
            until(lambda: self.collector.check() or self.collector.newest == last, "the last event")
            self.check_repeats()
            self.guest.await_state("hw:backlog", "0")
        finally:
            self.collector.stop()

    def missing(self):
        return sorted(set(self.producer.accepted) - self.collector.stored)

    def summary(self):
        return (
            f"{self.cuts} under load ({self.cuts_in_edits} during an edit) and "
            f"{self.cuts_in_recovery} in recovery; {len(self.producer.accepted)} events accepted, "
            f"{len(self.missing())} lost, {self.collector.duplicates} duplicated, "
            f"the oldest acknowledged {self.oldest_repeat:.1f} s before its cut; "
            f"{len(self.collector.gaps)} possible gaps announced; "
            f"{self.editor.confirmations} edits confirmed"
        )


def test_confirmed_edits_and_accepted_events_survive_power_cuts(
    new_guest, receiver, pytestconfig, record_property
):
    options, began = pytestconfig.option, time.monotonic()
    new_guest.set(f"cursor-save-seconds = {SAVE_SECONDS}")
    new_guest.boot()
    new_guest.call(large_configuration())
    new_guest.configure(
        subscription(receiver, f"{RESUME}<purpose>0</purpose>", options=ACKNOWLEDGED)
    )
    assert new_guest.shell("ls /var/lib/homeward/sled/blobs")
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
    assert "is damaged or missing" not in new_guest.machine.console(every_boot=True)
