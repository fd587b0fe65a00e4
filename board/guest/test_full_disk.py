"""A full ext4 disk refuses clearly, and the agent recovers from it with no restart."""

from lab.guest import subscription
from rig.configuration import GET_CONFIG, RESUME, change, edit_config, subscriptions
from rig.events import alarm
from rig.xmlns import text

# A disk is full by whole blocks, so a short write can still fit in a file's last one.
LONGER_THAN_A_BLOCK = "x" * 20_000
# Writing out a file frees the blocks that ext4 had set aside for it, hence the passes.
FILL = """
    for pass in 1 2 3; do
        cat /dev/zero >>/var/lib/ballast || sync
    done
    df /var/lib | awk 'NR == 2 { print $4 }'"""


def test_a_full_disk_refuses_events_and_edits_until_there_is_room(guest, receiver):
    pid = guest.pid()
    guest.configure(subscription(receiver, f"{RESUME}<purpose>before</purpose>"))
    guest.publish(range(10))
    assert guest.shell(FILL).splitlines()[-1] == "0"

    refusals = guest.offer(alarm(number, LONGER_THAN_A_BLOCK) for number in range(3))
    assert [(each.number, each.code) for each in refusals] == [(n, "storage") for n in (1, 2, 3)]
    assert "No space left" in refusals[0].message
    assert "No space left" in text(guest.get(), ".//sn:stream[sn:name='alarms']//hw:write-error")
    assert "No space left" in guest.shell("/usr/bin/homeward status")
    with guest.session() as admin:
        reply = admin.request(edit_config(subscriptions(change("<purpose>refused</purpose>"))))
    assert "No space left" in text(reply, "*/nc:error-message")
    assert guest.state("sn:purpose") == "before"
    session = receiver.accept()
    assert session.take_replay()[1] == list(range(10))

    guest.shell("rm /var/lib/ballast; sync")
    guest.publish(range(10, 20))
    assert session.take_events(10) == list(range(10, 20))
    assert text(guest.get(), ".//sn:stream[sn:name='alarms']//hw:write-error") is None
    guest.configure(change("<purpose>after</purpose>"))
    assert guest.pid() == pid

    guest.machine.cut_power()
    guest.boot()
    assert text(guest.call(GET_CONFIG), ".//sn:purpose") == "after"
    assert text(guest.get(), ".//sn:stream[sn:name='alarms']//hw:records") == "20"
