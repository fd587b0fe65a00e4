"""Configured subscriptions to datastores: each transport, outages, and the journal of updates."""

import uuid
from datetime import UTC, datetime
from itertools import count

import pytest

from rig import ssh, tls, udp_notif
from rig.configuration import ACKNOWLEDGED, change, edit_config, reset, subscription
from rig.pushing import FOO, HOUR, JOURNALLED, foo, on_change, periodic, selection_filter, target
from rig.receiver import Receiver
from rig.subscribing import nacm, rule
from rig.updates import Node, Update, parse, take_update
from rig.waiting import until
from rig.xmlns import EXAMPLE, local_name, text

LEVEL = f"{FOO}/level"
WATCH = target(FOO) + on_change()
either_encoding = pytest.mark.parametrize("encoding", ["xml", "json"])


@pytest.fixture
def agent(device, directory):
    """On the tests' own loopback, with a boot id that a test can change."""
    device.launcher = []
    (directory / "boot_id").write_text(f"{uuid.uuid4()}\n")
    device.set(f'boot-id-file = "{directory / "boot_id"}"')
    device.set("udp-notif.enabled = true")
    device.start()
    return device


@pytest.fixture
def supplier(agent, cleanup):
    supplier = cleanup.enter_context(agent.supplier())
    supplier.merge(foo(level=1))
    return supplier


def configure(agent, receiver, terms, **more):
    agent.configure(subscription(receiver, terms, stream=None, **more))


def started(receiver):
    session = receiver.accept()
    session.expect("subscription-started")
    return session


def level(update):
    return update.contents.get(LEVEL) if update.contents else update.edits[0].value.value


def check_flow(take, supplier, yanglint):
    """`take` returns the next notification of a subscription with `WATCH`, as it was sent."""
    messages = [take(), take()]
    supplier.merge(foo(level=2))
    messages.append(take())
    start, full, patch = map(parse, messages)
    assert start.get("ietf-yang-push:datastore") == "ietf-datastores:operational"
    assert start.get("ietf-yang-push:on-change/sync-on-start") == "true"
    assert Update.of(full).contents.get(LEVEL) == "1"
    assert Update.of(patch).summary() == [("replace", LEVEL, "2")]
    yanglint.updates(messages)


@pytest.mark.parametrize("more", ["", JOURNALLED], ids=["live", "journalled"])
class TestTransports:
    @pytest.mark.parametrize("transport", ["netconf-tls", "netconf-ssh"])
    def test_updates_go_over_netconf(self, agent, supplier, yanglint, cleanup, transport, more):
        secure = (
            ssh.client(agent, "receiver")
            if "ssh" in transport
            else tls.client(agent.credentials("receiver"))
        )
        receiver = cleanup.enter_context(Receiver(secure, transport=transport))
        configure(agent, receiver, WATCH + more)
        session = receiver.accept()
        check_flow(lambda: (session.take(), session.notifications[-1])[1], supplier, yanglint)

    @either_encoding
    def test_updates_go_over_https(self, agent, supplier, new_server, yanglint, encoding, more):
        server, numbers = new_server(), count()
        configure(agent, server, f"{WATCH}{more}<encoding>encode-{encoding}</encoding>")

        def take():
            at = next(numbers)
            until(lambda: len(server.posts) > at, "a post")
            return server.posts[at].body

        check_flow(take, supplier, yanglint)

    def test_an_update_that_is_refused_is_announced_and_blocks_no_other(
        self, agent, supplier, new_server, more
    ):
        def taken():
            bodies = (post.body for post in list(server.posts) if post.status == 204)
            return [Update.of(parse(body)) for body in bodies if b"<push-" in body]

        def await_level(wanted):
            until(lambda: [level(each) for each in taken()[-1:]] == [wanted], f"level {wanted}")

        server = new_server()
        # Level 1 is refused in any form, and level 3 as a patch.
        server.answer = lambda body: (
            (413,) if b">1</level>" in body or b">3</level></value>" in body else (204,)
        )
        configure(agent, server, WATCH + more)
        agent.await_state("hw:skipped-records", "1")
        for number in (2, 3):
            supplier.merge(foo(level=number))
            await_level(str(number))
        assert [bool(update.contents) for update in taken()] == [False, True]
        assert (agent.state("hw:skipped-records"), len(server.gets)) == ("2", 1)

    @either_encoding
    def test_updates_go_over_udp_notif(self, agent, supplier, yanglint, cleanup, encoding, more):
        collector = cleanup.enter_context(udp_notif.Socket())
        terms = f"{WATCH}{more}<encoding>encode-{encoding}</encoding>"
        agent.configure(udp_notif.subscription(terms, stream=None), udp_notif.instance(collector))
        check_flow(lambda: collector.take().payload, supplier, yanglint)


def test_homeward_receive_takes_updates_on_every_transport(agent, supplier, new_collector):
    collector = new_collector(
        transports=("netconf-tls", "netconf-ssh", "https", "udp-notif")
    ).start()
    *connected, udp = collector.endpoints.values()
    for id, endpoint in enumerate(connected, 1):
        configure(agent, endpoint, WATCH, id=id)
    agent.configure(udp_notif.subscription(WATCH, id=4, stream=None), udp_notif.instance(udp))

    def await_four(name):
        until(lambda: sum(name in str(line) for line in collector.lines()) == 4, name)

    await_four("push-update")
    supplier.merge(foo(level=2))
    await_four("push-change-update")


def test_a_lost_transport_and_a_reset_each_bring_a_full_update(agent, supplier, receiver):
    configure(agent, receiver, WATCH)
    session = started(receiver)
    assert level(take_update(session)) == "1"
    session.close()
    supplier.merge(foo(level=2))
    session = started(receiver)
    assert take_update(session).contents.get(LEVEL) == "2"
    agent.call(reset())
    session.take_before("subscription-started")
    assert take_update(session).contents.get(LEVEL) == "2"


@pytest.mark.parametrize("cause", ["outage", "restart"])
def test_without_sync_on_start_an_interruption_is_flagged(agent, supplier, receiver, cause):
    configure(agent, receiver, target(FOO) + on_change(sync_on_start="false"))
    session = started(receiver)
    supplier.merge(foo(level=2))
    assert take_update(session).summary() == [("replace", LEVEL, "2")]
    session.close()
    if cause == "restart":
        agent.kill()
        agent.start()
    update = take_update(started(receiver))
    assert (update.contents, update.edits, update.is_incomplete) == (None, [], True)


def test_an_edit_of_the_terms_is_announced_and_then_followed(agent, supplier, receiver, yanglint):
    agent.call(edit_config(selection_filter("mine", LEVEL)))
    configure(agent, receiver, target("mine") + on_change())
    session = started(receiver)
    assert level(take_update(session)) == "1"
    agent.configure(change(periodic(HOUR)))
    assert text(session.expect("subscription-modified"), "yp:periodic/yp:period") == str(HOUR)
    assert take_update(session).contents.get(LEVEL) == "1"
    yanglint.updates(session.notifications, agent.get())
    yanglint.data("data", agent.get())


def await_backlog(agent, least):
    until(lambda: int(agent.state("hw:backlog") or 0) >= least, f"a backlog of {least}")


@pytest.mark.parametrize("event", ["outage", "crash", "reboot"])
def test_journalled_changes_come_in_order_and_then_a_full_update(
    agent, supplier, receiver, directory, yanglint, event
):
    terms = f"{WATCH}{JOURNALLED}<hw:resume-after-reboot/>"
    configure(agent, receiver, terms, options=ACKNOWLEDGED)
    session = started(receiver)
    assert level(take_update(session)) == "1"
    session.close()
    agent.await_state("sn:state", "connecting")
    before = int(agent.state("hw:backlog"))
    for value in range(2, 6):
        supplier.merge(foo(level=value))
    await_backlog(agent, before + 4)
    if event != "outage":
        agent.kill()
        if event == "reboot":
            (directory / "boot_id").write_text(f"{uuid.uuid4()}\n")
        agent.start()
    session = started(receiver)
    # The full update was not acknowledged, so it comes again.
    while (update := take_update(session)).contents:
        assert level(update) == "1"
    updates = [update, *(take_update(session) for _ in range(3))]
    assert [level(each) for each in updates] == ["2", "3", "4", "5"]
    assert take_update(session).contents.get(LEVEL) == ("5" if event == "outage" else None)
    yanglint.updates(session.notifications)


def test_journalled_samples_leave_no_hole_and_keep_their_times(agent, supplier, receiver):
    configure(agent, receiver, target(FOO) + periodic(10) + JOURNALLED)
    await_backlog(agent, 5)
    connected = datetime.now(UTC)
    supplier.merge(foo(level=2))
    session, times = started(receiver), []
    while level(take_update(session)) == "1":
        times.append(datetime.fromisoformat(session.event_time(-1)))
    assert times == sorted(set(times))
    assert times[4] < connected


def test_a_journalled_update_is_cut_to_the_rights_at_its_sending(agent, supplier, receiver):
    configure(agent, receiver, WATCH + JOURNALLED)
    supplier.merge(foo(level=2))
    supplier.merge(foo(level=3, bar="x"))
    await_backlog(agent, 3)
    hidden = rule("deny", "/ex:foo/ex:level").replace("<path", f'<path xmlns:ex="{EXAMPLE}"')
    agent.call(edit_config(nacm(hidden)))
    session = started(receiver)
    # The first full update had nothing but the level.
    assert take_update(session).summary() == [("create", f"{FOO}/bar", "x")]
    assert take_update(session).contents.outline() == {FOO[1:]: [{"example-module:bar": ["x"]}]}


def test_a_gap_in_the_journal_is_announced_and_ends_in_a_full_update(device, receiver, cleanup):
    device.launcher = []
    device.set("limits.update-journal-bytes = 65536")
    device.start()
    supplier = cleanup.enter_context(device.supplier())
    configure(device, receiver, WATCH + JOURNALLED)
    for number in range(40):
        supplier.merge(foo(bar="x" * 4000 + str(number), level=number))
    until(lambda: int(device.state("hw:skipped-records") or 0) > 0, "the journal to wrap")
    session, skipped, latest = receiver.accept(), 0, None
    while latest != "39":
        content = session.take()
        skipped += int(text(content, "hw:skipped-records") or 0)
        if local_name(content) == "push-update":
            latest = Update.of(Node.from_xml(content)).contents.get(LEVEL)
    assert skipped > 0
