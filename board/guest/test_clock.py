"""A boot in 1970 and steps of the clock cause no hang, no loss and no revival."""

import ssl
import time
from datetime import UTC, datetime

import pytest

from lab.cable import DEVICE
from lab.guest import subscription
from rig.capture import SYN, Capture
from rig.configuration import RESUME
from rig.session import Session
from rig.waiting import until

DAY = 86_400
STATE = "sn:configured-subscription-state"
IN_1970 = "1970-01-02T00:00:00"


def step_clock(guest, seconds):
    guest.shell(f"date -u -s @{int(seconds)}")


def assert_refused_for_the_clock(guest, receiver):
    connection = receiver.pick_up()
    # The next attempt is left waiting, since a refusal would replace the error.
    receiver.listen()
    with pytest.raises((ssl.SSLError, ConnectionError, EOFError)):
        Session(receiver.secure(connection))
    until(lambda: "certificate" in (guest.state("hw:last-error") or ""), "a certificate error")
    assert "clock reads 1970-01-02" in guest.state("hw:last-error")


def test_a_certificate_error_names_the_clock_and_clears_when_that_is_set(new_guest, receiver):
    guest = new_guest
    guest.boot(clock=IN_1970)
    assert guest.shell("date -u +%Y") == "1970"
    guest.configure(subscription(receiver, RESUME))
    guest.publish(range(10))
    assert_refused_for_the_clock(guest, receiver)

    step_clock(guest, time.time())
    session = receiver.accept()
    assert session.take_replay()[1] == list(range(10))
    assert (guest.state("sn:state"), guest.state("hw:last-error")) == ("active", None)

    # The session outlives both steps, and order owes nothing to the events' times.
    for seconds, numbers in ((time.time() + 7 * DAY, range(10, 20)), (DAY, range(20, 30))):
        step_clock(guest, seconds)
        guest.publish(numbers)
        assert session.take_events(10) == list(numbers)


def test_a_step_back_does_not_put_off_the_next_attempt(guest, receiver):
    step_clock(guest, time.time() + 7 * DAY)
    guest.configure(subscription(receiver, RESUME))
    guest.publish(range(10))
    until(lambda: guest.state("hw:last-error"), "an attempt to fail")
    step_clock(guest, time.time())
    assert receiver.accept().take_replay()[1] == list(range(10))


def test_a_clock_set_back_revives_no_concluded_subscription_even_after_a_reboot(new_guest):
    guest = new_guest
    guest.boot(clock=IN_1970)
    # The administrator's certificate is good in 1970, so the clock is no obstacle to a revival.
    ending = guest.receiver(guest.main, secure=guest.keys.admin)
    lasting = guest.receiver(guest.main, port=4336, secure=guest.keys.admin)
    stop_time = datetime.fromtimestamp(time.time() - 60, UTC).isoformat()
    guest.configure(
        subscription(ending, f"{RESUME}<stop-time>{stop_time}</stop-time>"),
        subscription(lasting, RESUME, id=2),
    )
    guest.publish(range(10))
    session = ending.accept()
    assert session.take_replay()[1] == list(range(10))

    step_clock(guest, time.time())
    session.expect("subscription-completed")
    guest.await_state(STATE, "concluded")
    session.close()

    with Capture(guest.main.host, DEVICE, guest.directory) as capture:
        step_clock(guest, DAY)
        guest.publish(range(10, 20))
        assert guest.state(STATE) == "concluded"
        guest.machine.cut_power()
        guest.boot(clock=IN_1970)
        guest.publish(range(20, 30))
        assert lasting.accept().take_replay()[1] == list(range(30))
        assert guest.state(STATE) == "concluded"
        assert [packet for packet in capture.towards(ending) if packet.flags == SYN] == []
