"""syslog.sock, written to by util-linux's logger and by hand."""

import random
import socket
from datetime import datetime
from itertools import count

import pytest

from rig.commands import NOBODY, attempt, run
from rig.device_events import Feed, send_datagrams
from rig.events import alarm
from rig.waiting import PATIENCE, until
from rig.xmlns import texts

MESSAGE = "syslog-message"
# On a full tmpfs, this cannot fit in a file's last page.
LONG = b"<13>app: " + b"\x01" * 20_000


@pytest.fixture
def follow(new_agent, yanglint, cleanup):
    def follow(interval=0):
        new_agent.set(f"syslog.sync-interval-ms = {interval}")
        new_agent.start()
        return cleanup.enter_context(Feed(new_agent, "SYSLOG", yanglint))

    return follow


@pytest.fixture
def send(new_agent):
    return lambda *datagrams: send_datagrams(new_agent.syslog_socket, *datagrams)


def logger(agent, *words):
    return ["logger", "--socket-errors=on", "--socket", agent.syslog_socket, *words]


def test_loggers_rfc_5424_keeps_every_field_and_its_own_time(new_agent, follow):
    feed = follow()
    header = ("--rfc5424=notq", "-p", "local3.err", "-t", "bgpd", "--id=42", "--msgid", "PEER")
    data = ("--sd-id", "peer@32473", "--sd-param", r'name="a \] \"b\""')
    printed = attempt(*logger(new_agent, "--stderr", *header, *data, "Zürich <down> & out")).stderr
    feed.expect(
        MESSAGE,
        facility="local3",
        severity="error",
        eventTime=printed.split()[1],
        hostname=socket.gethostname(),
        application="bgpd",
        process_id="42",
        message_id="PEER",
        structured_data=r'[peer@32473 name="a \] \"b\""]',
        message="Zürich <down> & out",
    )


@pytest.mark.parametrize("form", [["--rfc3164"], []], ids=["with-host", "local"])
def test_loggers_rfc_3164_is_taken_apart(new_agent, follow, form):
    feed = follow()
    run(*logger(new_agent, *form, "-p", "auth.warning", "-t", "sshd", "--id=7", "note: a: b"))
    leaves = feed.expect(
        MESSAGE,
        facility="auth",
        severity="warning",
        hostname=socket.gethostname().partition(".")[0] if form else None,
        application="sshd",
        process_id="7",
        message="note: a: b",
    )
    datetime.strptime(f"2024 {leaves['local-time']}", "%Y %b %d %H:%M:%S")


def test_a_burst_arrives_whole_and_in_order_on_its_own_stream(new_agent, follow):
    feed = follow(interval=1000)
    lines = [f"line {number}" for number in range(2000)]
    run(*logger(new_agent, "-t", "burst"), input="\n".join(lines))
    assert [feed.take(MESSAGE)["message"] for _ in lines] == lines
    assert new_agent.records("NETCONF") == 0


def test_bytes_that_are_not_text_arrive_as_harmless_text(follow, send):
    feed = follow()
    for sent, expected in [
        (b"caf\xe9 \xc0\xaf \xed\xa0\x80 \xe2\x82", r"caf\xe9 \xc0\xaf \xed\xa0\x80 \xe2\x82"),
        (b"\x1b[2J\x00\x07\r\x7f\xc2\x9b.", r"\x1b[2J\x00\x07\x0d\x7f\xc2\x9b."),
        ("\ufffe\uffff\U0001fffe".encode(), r"\xef\xbf\xbe\xef\xbf\xbf\xf0\x9f\xbf\xbe"),
        (b"a\n##\n\t]]>]]></message>&amp;", "a\n##\n\t]]>]]></message>&amp;"),
        ("光纤 🔥".encode(), "光纤 🔥"),
    ]:
        send(b"<13>app: " + sent)
        feed.expect(MESSAGE, application="app", message=expected)


def test_any_datagram_makes_one_valid_notification(follow, send):
    feed, chance = follow(), random.Random(5424)
    samples = [
        b'<165>1 2026-03-01T10:00:00.123+01:00 host app 1 ID [a@1 b="c"] \xef\xbb\xbftext',
        b"<34>Mar  1 10:00:00 host app[1]: text",
    ]
    datagrams = [b"", b"\0", b"<", b"<192>x", b"<13>1 - - - - - -"]
    for _ in range(400):
        damaged = bytearray(chance.choice(samples))
        for _ in range(chance.randint(1, 3)):
            at = chance.randrange(len(damaged))
            damaged[at : at + 1] = chance.choice([b"", b" ", b"9", b"<", chance.randbytes(1)])
        datagrams.append(damaged)
    send(*datagrams, b"the end")
    for _ in datagrams:
        feed.take(MESSAGE)
    feed.expect(MESSAGE, facility="user", severity="notice", message="the end")


def test_only_a_time_that_yang_can_hold_becomes_the_events_time(follow, send):
    feed = follow()
    for time in ["2026-03-01t10:00:00z", "2026-02-30T10:00:00Z", "2026-03-01T10:00:00\u221201:00"]:
        for form in ("<13>1 {} host app - - - text", "<13>{} host app: text"):
            send(form.format(time).encode())
            assert feed.take(MESSAGE)["eventTime"] != time


def test_a_long_datagram_is_cut_and_says_so(follow, send):
    feed = follow()
    send(b"x" * 65_536, b"x" * 65_537, b"\x01" * 65_536)
    feed.expect(MESSAGE, message="x" * 65_536, truncated=None)
    feed.expect(MESSAGE, message="x" * 65_536, truncated="")
    assert feed.expect(MESSAGE, truncated="")["message"].replace(r"\x01", "") == ""


def test_sigterm_stores_what_was_waiting_for_a_sync_or_in_the_socket(new_agent, follow, send):
    feed = follow(interval=3_600_000)
    send(b"synced")
    feed.expect(MESSAGE, message="synced")
    new_agent.await_state("hw:backlog", "0")
    send(b"gathered")
    assert new_agent.records("SYSLOG") == 1
    with new_agent.frozen():
        send(b"queued")
        new_agent.process.terminate()
    new_agent.stop()
    new_agent.start()
    feed.accept()
    assert [feed.take(MESSAGE)["message"] for _ in range(2)] == ["gathered", "queued"]


def overfill(agent, disk, send):
    """Logs on a full disk until nothing more fits, and returns how many messages that took."""
    disk.fill()
    numbers = count(1)

    def is_refused():
        send(b"x")
        next(numbers)
        return "refusing events" in agent.log()

    until(is_refused, "the journal's last page to fill")
    send(*[LONG] * 3)
    return next(numbers) + 2


def accounted_for(feed, sent):
    """Reads until `sent` messages have come or been announced; returns the number announced."""
    stored = lost = 0
    while stored + lost < sent:
        leaves = feed.take()
        if leaves["event"] == MESSAGE:
            stored += 1
        else:
            assert (leaves["event"], leaves["reason"]) == ("events-lost", "storage")
            lost += int(leaves["count"])
    assert stored + lost == sent
    return lost


def test_what_a_full_disk_refused_is_counted_and_announced_unprompted(
    disk, follow, send, new_agent
):
    feed = follow()
    sent = overfill(new_agent, disk, send)
    disk.free()
    assert accounted_for(feed, sent) > 0
    send(b"after")
    feed.expect(MESSAGE, message="after")


def test_a_loss_is_announced_even_if_the_agent_stops_as_room_is_made(
    disk, new_agent, send, yanglint
):
    new_agent.set("syslog.sync-interval-ms = 0")
    new_agent.start()
    sent = overfill(new_agent, disk, send)
    # Once this is refused, so is all that came before it.
    assert new_agent.offer([alarm(0, "x" * 70_000)], "SYSLOG")
    with new_agent.frozen():
        disk.free()
        new_agent.process.terminate()
    new_agent.stop()
    new_agent.start()
    with Feed(new_agent, "SYSLOG", yanglint) as feed:
        assert accounted_for(feed, sent) > 0


def test_a_loss_that_cannot_be_announced_is_logged(disk, agent, send):
    disk.fill()
    until(lambda: bool(agent.offer(["<a xmlns='urn:a'/>"] * 2, "SYSLOG")), "the last page to fill")
    send(LONG, LONG)
    agent.process.terminate()
    agent.await_log("stream SYSLOG: 2 events were lost")
    # It may not have been able to save its cursors either.
    agent.process.wait(PATIENCE)
    agent.kill()


def test_by_default_any_user_may_log_and_the_mode_can_forbid_it(agent):
    run(*logger(agent, "allowed"), **NOBODY)
    until(lambda: agent.records("SYSLOG") == 1, "the message")
    agent.stop()
    agent.set('sockets.syslog.mode = "0660"')
    agent.start()
    assert "Permission denied" in attempt(*logger(agent, "forbidden"), **NOBODY).stderr


def test_disabled_syslog_has_no_socket_and_no_stream(new_agent):
    new_agent.set("syslog.enabled = false")
    new_agent.start()
    assert not new_agent.syslog_socket.exists()
    assert texts(new_agent.get(), "sn:streams/*/sn:name") == ["NETCONF"]
