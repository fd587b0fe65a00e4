"""When a dynamic subscription to a datastore is sent an update, and what is in it."""

import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

from rig.commands import run
from rig.configuration import edit_config
from rig.pushing import (
    ALL_INTERFACES,
    BAR,
    FOO,
    HOUR,
    establish,
    fan,
    foo,
    get_data,
    hops,
    on_change,
    periodic,
    resync,
    selection_filter,
    target,
)
from rig.subscribing import leaves, modify, nacm, rule
from rig.updates import take_update
from rig.waiting import until
from rig.xmlns import EXAMPLE, NC, SN, select, text

LEVEL = f"{FOO}/level"


@pytest.fixture
def session(log_in):
    return log_in()


@pytest.fixture
def supplier(device, session, cleanup):
    return cleanup.enter_context(device.supplier())


def watch(session, selection, *excluded, **terms):
    """Subscribes on change, and reads the full update."""
    id = session.subscribe(establish(selection, on_change(*excluded, **terms)))
    assert take_update(session).contents
    return id


def deny(device, *paths):
    rules = (rule("deny", path).replace("<path", f'<path xmlns:ex="{EXAMPLE}"') for path in paths)
    device.call(edit_config(nacm(*rules)))


@pytest.mark.parametrize("selection", [f"{FOO}/fan[speed > 1]", foo("<fan><speed>2</speed></fan>")])
def test_a_periodic_update_is_what_get_data_returns(session, supplier, yanglint, selection):
    id = session.subscribe(establish(selection, periodic(10)))
    assert take_update(session).contents.children == []
    supplier.merge(foo(fan("slow", speed=1) + fan("fast", speed=2, turns=7)))
    update = until(lambda: it if (it := take_update(session)).contents.children else None, "data")
    assert (update.id, update.contents.values(f"{FOO}/fan/turns")) == (id, ["7"])
    assert update.contents.outline() == get_data(session, selection).outline()
    yanglint.updates(session.notifications)


@pytest.mark.parametrize("datastore", ["running", "operational"])
def test_with_no_filter_the_whole_datastore_is_sent(device, log_in, yanglint, datastore):
    firsts = []
    for trigger in (periodic(HOUR), on_change()):
        admin = log_in("admin")
        deny(device, "/ex:bar")
        admin.call(establish(None, trigger, datastore))
        contents = take_update(admin).contents
        assert contents.all("/ietf-netconf-acm:nacm/rule-list=noc")
        assert bool(contents.all(ALL_INTERFACES)) == (datastore == "operational")
        firsts.append(admin.notifications[0])
    yanglint.updates(firsts)


# These tests say only that no update is early, which holds however busy the machine is.
@pytest.mark.parametrize("periods_away", [-1000, 1000])
def test_updates_wait_for_multiples_from_the_anchor(session, periods_away):
    period = timedelta(seconds=1)
    first = datetime.now(UTC) + period * 0.9
    anchor = (first + periods_away * period).isoformat()
    session.call(establish(FOO, periodic(100, anchor_time=anchor)))
    for count in range(2):
        take_update(session)
        assert datetime.now(UTC) > first + (count - 0.5) * period


def test_with_no_anchor_the_periods_count_from_the_first_update(session):
    start = time.monotonic()
    session.call(establish(FOO, periodic(10)))
    for count in range(5):
        take_update(session)
        assert time.monotonic() >= start + count * 0.1


def test_an_agent_that_is_late_says_how_many_periods_it_missed(device, session, yanglint):
    session.call(establish(FOO, periodic(10)))
    take_update(session)
    with device.frozen():
        end = datetime.now(UTC) + timedelta(seconds=0.5)
        until(lambda: datetime.now(UTC) > end, "five periods")
    session.take_before("subscription-suspended")
    assert b"period-unsupported" in session.notifications[-1]
    assert int(text(session.expect("subscription-resumed"), "hw:skipped-records")) > 0
    assert take_update(session).contents
    yanglint.notifications(session.notifications)


def test_each_kind_of_change_has_its_edit(session, supplier, yanglint):
    watch(session, f"{FOO} | {BAR}")
    entry = f"{FOO}/fan=a,x%2Fy%2C%20z"
    log = leaves(log=leaves(entry=leaves(text="x")))
    changes = [
        (foo(level=1), ("create", FOO)),
        (foo(level=2), ("replace", LEVEL, "2")),
        (foo(fan("x/y, z", "<mains/>")), ("create", entry)),
        (foo(fan("x/y, z", "<alarm/>")), ("create", f"{entry}/alarm", "")),
        (foo('<level nc:operation="delete"/>'), ("delete", LEVEL)),
        (foo(log), ("create", f"{FOO}/log")),
        (foo(log.replace(">x<", ">y<")), ("replace", f"{FOO}/log")),
        (hops("a", "b"), ("create", BAR)),
        (hops("a", "b", "c"), ("insert", f"{BAR}/hop=c", "c")),
        (hops("c", "a", "b"), ("move", f"{BAR}/hop=c")),
    ]
    for number, (content, edit) in enumerate(changes):
        supplier.merge(content)
        # Neither a counter nor an unchanged value is a change.
        supplier.merge(foo(packets=number) + content)
        update = take_update(session)
        assert (update.patch_id, update.summary()) == (number, [edit])
    yanglint.updates(session.notifications)


def test_dampening_sends_the_last_value_and_what_was_undone(session, supplier):
    supplier.merge(foo(fan("back"), level=1, bar="x"))
    id = watch(session, FOO, dampening_period=HOUR)
    for content in (foo(level=2, bar="y"), foo(fan("brief"), level=3, bar="x")):
        supplier.merge(content)
    for name in ("brief", "back"):
        supplier.delete(f"{FOO}/fan=a,{name}")
    supplier.merge(foo(fan("back")))
    session.call(modify(id, on_change(dampening_period=1)))
    assert sorted(take_update(session).summary()) == [
        ("create", f"{FOO}/fan=a,back"),
        ("delete", f"{FOO}/fan=a,brief"),
        ("replace", f"{FOO}/bar", "x"),
        ("replace", LEVEL, "3"),
    ]


def test_a_change_waits_for_the_dampening_period_to_end(session, supplier):
    start = time.monotonic()
    watch(session, FOO, dampening_period=30)
    supplier.merge(foo(level=1))
    assert take_update(session).summary() == [("create", FOO)]
    assert time.monotonic() >= start + 0.3


@pytest.mark.parametrize("excluded", ["create", "delete", "insert", "move", "replace"])
def test_an_excluded_change_is_not_sent(session, supplier, excluded):
    supplier.merge(foo(level=1) + hops("a", "b"))
    watch(session, f"{FOO} | {BAR}", excluded)
    changes = {
        "create": foo(bar="x"),
        "replace": foo(level=2),
        "insert": hops("a", "b", "c"),
        "move": hops("c", "a", "b"),
        "delete": hops("c", "a"),
    }
    for content in changes.values():
        supplier.merge(content)
    supplier.merge(foo(level=3, tag="x"))
    sent = [take_update(session).edits[0].operation for _ in range(5)]
    assert sent[:4] == [each for each in changes if each != excluded]


def test_without_sync_on_start_only_changes_come(session, supplier):
    supplier.merge(foo(level=1))
    session.call(establish(FOO, on_change(sync_on_start="false")))
    supplier.merge(foo(level=2))
    update = take_update(session)
    assert (update.patch_id, update.summary()) == (0, [("replace", LEVEL, "2")])


def test_a_modification_keeps_what_it_leaves_out(device, session, supplier):
    supplier.merge(foo(level=1) + hops("a"))
    id = watch(session, FOO, "move", dampening_period=7)
    session.call(modify(id, target(BAR)))
    assert take_update(session).contents.values(f"{BAR}/hop") == ["a"]
    assert [device.state(f"yp:{it}", id) for it in ("dampening-period", "excluded-change")] == [
        "7",
        "move",
    ]
    session.call(modify(id, periodic(HOUR)))
    assert take_update(session).contents.values(f"{BAR}/hop") == ["a"]


def test_a_named_filter_is_followed_as_it_changes(device, session, supplier, yanglint):
    supplier.merge(foo(level=1) + hops("a"))
    device.call(edit_config(selection_filter("mine", FOO)))
    session.call(establish("mine", on_change()))
    assert take_update(session).contents.get(LEVEL) == "1"
    device.call(edit_config(selection_filter("mine", hops())))
    assert select(session.expect("subscription-modified"), "yp:datastore-subtree-filter/*")
    assert take_update(session).contents.outline() == {BAR[1:]: [{"example-module:hop": ["a"]}]}
    yanglint.updates(session.notifications, device.get())
    device.call(edit_config(f'<filters xmlns="{SN}" xmlns:nc="{NC}" nc:operation="delete"/>'))
    assert "filter-unavailable" in text(session.expect("subscription-terminated"), "sn:reason")


def test_access_is_checked_node_by_node_for_each_user(device, log_in, session, supplier):
    supplier.merge(foo(fan("open", speed=1) + fan("secret", speed=2), level=1))
    deny(device, "/ex:foo/ex:level", "/ex:foo/ex:fan[ex:tray='a'][ex:name='secret']")
    admin = log_in("admin")
    for user, names, level in [(session, ["open"], None), (admin, ["open", "secret"], "1")]:
        user.call(establish(FOO, periodic(HOUR)))
        contents = take_update(user).contents
        assert (contents.values(f"{FOO}/fan/name"), contents.get(LEVEL)) == (names, level)
    # A filter cannot test what is hidden.
    session.call(establish(f"{FOO}[level = 1]/fan", periodic(HOUR)))
    assert take_update(session).contents.children == []


def test_a_right_that_goes_is_a_delete_and_one_that_comes_is_a_create(device, session, supplier):
    supplier.merge(foo(level=1, bar="x"))
    watch(session, FOO)
    deny(device, "/ex:foo/ex:level")
    assert take_update(session).summary() == [("delete", LEVEL)]
    supplier.merge(foo(level=2))
    deny(device)
    assert take_update(session).summary() == [("create", LEVEL, "2")]


def test_a_hidden_change_sends_nothing_and_starts_no_dampening(device, session, supplier):
    supplier.merge(foo(level=1, bar="x"))
    deny(device, "/ex:foo/ex:level")
    session.call(establish(FOO, on_change(dampening_period=HOUR, sync_on_start="false")))
    supplier.merge(foo(level=2) + hops("a"))
    supplier.merge(foo(bar="y"))
    assert take_update(session).summary() == [("replace", f"{FOO}/bar", "y")]


def test_a_resync_is_not_dampened(session, supplier):
    id = watch(session, FOO, dampening_period=HOUR)
    supplier.merge(foo(level=1))
    session.call(resync(id))
    assert take_update(session).contents.get(LEVEL) == "1"


def test_the_agents_own_state_is_followed(device, session):
    watch(session, "/ietf-netconf-monitoring:netconf-state/sessions")
    with device.session() as other:
        path = f"/ietf-netconf-monitoring:netconf-state/sessions/session={other.id}"
        assert take_update(session).summary() == [("create", path)]
    assert take_update(session).summary() == [("delete", path)]


def test_reports_that_the_kernel_drops_make_an_update_incomplete(device, router, session):
    router.ip("link add br0 type bridge")
    watch(session, ALL_INTERFACES)
    # Each report takes more than 512 bytes of the socket's buffer.
    reports = int(Path("/proc/sys/net/core/rmem_default").read_text()) // 512
    flood = "".join(f"link set lo mtu {1400 + n % 2}\n" for n in range(reports))
    with device.frozen():
        run("ip", "-netns", router.name, "-batch", "-", input=flood + "link add br1 type bridge")
    updates = [take_update(session)]
    while ("create", f"{ALL_INTERFACES}/interface=br1") not in updates[-1].summary():
        updates.append(take_update(session))
    assert any(update.is_incomplete for update in updates)
