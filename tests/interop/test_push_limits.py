"""What YANG-Push refuses, what it says that it can do, and when it suspends (RFC 8641 A)."""

from pathlib import Path

import pytest

from rig.configuration import edit_config, subscription, subscriptions
from rig.curl import MODULE, Curl
from rig.pushing import (
    ALL_INTERFACES,
    FOO,
    HOUR,
    establish,
    foo,
    get_data,
    on_change,
    periodic,
    resync,
    target,
)
from rig.replica import Replica
from rig.subscribing import modify, operation
from rig.updates import take_punctual, take_update
from rig.waiting import PATIENCE, until
from rig.xmlns import SN, YP, identity, local_name, select, text

SIZES = {"kilobytes-estimate": "3", "kilobytes-limit": "2"}
WHY = "filter-failure-hint"
# Each identity's error-tag (RFC 8640 section 7), and its status (RFC 8650 3.3).
ERRORS = {
    "datastore-not-subscribable": ("invalid-value", 400),
    "no-such-subscription-resync": ("invalid-value", 404),
    "on-change-unsupported": ("operation-not-supported", 501),
    "on-change-sync-unsupported": ("operation-not-supported", 501),
    "period-unsupported": ("invalid-value", 400),
    "update-too-big": ("too-big", 400),
    "sync-too-big": ("too-big", 400),
    "unchanging-selection": ("operation-failed", 500),
}
# An identity, the terms that get it, and words in its hints.
UNFIT = [
    ("datastore-not-subscribable", target(FOO, "candidate") + periodic(100), {}),
    ("period-unsupported", target(FOO) + periodic(9), {"period-hint": "10"}),
    ("update-too-big", target(FOO) + periodic(100), SIZES),
    ("sync-too-big", target(FOO) + on_change(), SIZES),
    ("on-change-unsupported", target(f"{FOO}/packets") + on_change(), {WHY: "packets"}),
    ("on-change-unsupported", target(f"{FOO}/fan[turns > 1]") + on_change(), {WHY: "turns"}),
    ("on-change-unsupported", target(foo("<packets/>")) + on_change(), {WHY: "packets"}),
    (
        "on-change-unsupported",
        target(f"{ALL_INTERFACES}/interface/statistics") + on_change(),
        {WHY: "statistics"},
    ),
    ("unchanging-selection", target(f"{FOO}/nothing") + on_change(), {WHY: "no node"}),
    ("unchanging-selection", target(FOO, "running") + on_change(), {WHY: "ds:operational"}),
]
BIG = foo(bar="x" * 2500)


@pytest.fixture
def small(device):
    """Updates are limited to 2 KiB."""
    device.set("limits.update-bytes = 2048")


def hints(error, container):
    return {local_name(it): it.text for it in select(error, f"*/yp:{container}/*")}


def assert_refused(error, name, container=None, wanted=None):
    """`error` is NETCONF's <rpc-error>, or RESTCONF's <error>."""
    said = [error.findtext(f"{{*}}error-{leaf}") for leaf in ("type", "tag", "app-tag")]
    assert said == ["application", ERRORS[name][0], f"ietf-yang-push:{name}"]
    if container:
        given = hints(error, container)
        assert given.keys() == wanted.keys()
        assert all(words in given[leaf] for leaf, words in wanted.items()), given


def test_each_unfit_request_has_its_identity_and_hints(device, small, log_in):
    session = log_in()
    with device.supplier() as supplier:
        supplier.merge(BIG)
        for name, terms, wanted in UNFIT:
            error = session.refusal(operation("establish-subscription", terms)).element
            assert_refused(error, name, "establish-subscription-datastore-error-info", wanted)
        assert select(device.get(), "sn:subscriptions") == []

        id = session.subscribe(establish(f"{FOO}/level", on_change()))
        take_update(session)
        for name, terms, wanted in UNFIT:
            error = session.refusal(modify(id, terms)).element
            assert_refused(error, name, "modify-subscription-datastore-error-info", wanted)
        supplier.merge(foo(level=1))
        assert take_update(session).summary() == [("create", FOO)]


def test_a_bad_selection_has_its_hint_in_the_datastores_container(log_in):
    refusal = log_in().refusal(establish("/a[", on_change()))
    assert refusal.app_tag == f"{MODULE}:filter-unsupported"
    assert "column" in hints(refusal.element, "establish-subscription-datastore-error-info")[WHY]


def test_each_identity_has_rfc_8650s_status(device, small):
    curl = Curl(device, device.listen("restconf"), "2")
    device.start()

    def post(name, content, namespace=SN):
        body = operation("input", content, namespace)
        return curl("POST", f"/restconf/operations/{name}-subscription", body)

    def check(reply, name, *more):
        assert reply.status == ERRORS[name][1], name
        assert_refused(reply.xml()[0], name, *more)

    id = text(post(f"{MODULE}:establish", target(FOO) + periodic(HOUR)).xml(), "sn:id")
    check(post("ietf-yang-push:resync", f"<id>{id}</id>", YP), "on-change-sync-unsupported")
    check(post("ietf-yang-push:resync", "<id>7</id>", YP), "no-such-subscription-resync")
    with device.supplier() as supplier:
        supplier.merge(BIG)
        for name, terms, wanted in UNFIT:
            container = "establish-subscription-datastore-error-info"
            check(post(f"{MODULE}:establish", terms), name, container, wanted)


def test_an_edit_is_refused_with_the_same_identities(device, receiver):
    device.start()
    with device.session() as session:
        for name, terms, _ in UNFIT:
            if not name.endswith("too-big"):
                edit = edit_config(subscriptions(subscription(receiver, terms, stream=None)))
                assert session.refusal(edit).app_tag == f"ietf-yang-push:{name}"


def test_only_its_owner_resyncs_and_only_what_may_be_sent_whole(device, small, log_in):
    session, other = log_in(), log_in()
    for trigger in (periodic(HOUR), on_change(sync_on_start="false")):
        id = session.subscribe(establish(FOO, trigger))
        assert_refused(session.refusal(resync(id)).element, "on-change-sync-unsupported")
    id = session.subscribe(establish(FOO, on_change(dampening_period=HOUR)))
    assert_refused(other.refusal(resync(id)).element, "no-such-subscription-resync")
    with device.supplier() as supplier:
        supplier.merge(BIG)
        wanted = SIZES | {"reason": "sync-too-big"}
        error = session.refusal(resync(id)).element
        assert_refused(error, "sync-too-big", "resync-subscription-error", wanted)


def test_terms_that_do_not_go_together_are_refused(device, log_in):
    device.set("limits.datastore-subscriptions = 1")
    session = log_in()
    for terms in [
        target(FOO),
        periodic(100),
        target(FOO) + periodic(100) + on_change(),
        target(FOO) + periodic("soon"),
        target(FOO) + periodic(100, anchor_time="noon"),
        target(FOO) + on_change("rename"),
        target(FOO) + on_change() + "<stream>NETCONF</stream>",
        target(FOO) + on_change() + "<replay-start-time>2020-01-01T00:00:00Z</replay-start-time>",
        target(None) + on_change() + "<stream-xpath-filter>/*</stream-xpath-filter>",
        target("unknown") + on_change(),
        "<stream>NETCONF</stream>" + periodic(100),
        "<stream>.updates</stream>",
    ]:
        assert session.refusal(operation("establish-subscription", terms)).message, terms
    session.call(establish(FOO, on_change()))
    assert session.refusal(establish(FOO, on_change())).tag == "resource-denied"


def test_the_capabilities_name_what_is_refused_on_change(device, log_in, yanglint):
    device.set("limits.min-period-centiseconds = 25")
    session = log_in()
    top = "/ietf-system-capabilities:system-capabilities"
    group = "ietf-notification-capabilities:subscription-capabilities"
    data = get_data(session, top)
    assert data.get(f"{top}/{group}/minimum-update-period") == "25"
    assert data.get(f"{top}/{group}/on-change-supported") == "config-changes state-changes"
    (operational,) = [
        each
        for each in data.all(f"{top}/datastore-capabilities")
        if each.get("datastore") == "ietf-datastores:operational"
    ]
    paths = operational.values("per-node-capabilities/node-selector")
    assert operational.values(f"per-node-capabilities/{group}/on-change-supported") == [""] * len(
        paths
    )
    assert {"statistics", "packets", "turns"} <= {path.rpartition(":")[2] for path in paths}
    for path in paths:
        assert_refused(
            session.refusal(establish(path, on_change())).element, "on-change-unsupported"
        )
    yanglint.data("get", device.get())


def take_suspension(session):
    while local_name(content := take_punctual(session)) == "push-update":
        pass
    assert content.tag == f"{{{SN}}}subscription-suspended"
    return identity(content, "sn:reason")


@pytest.mark.parametrize("trigger", [periodic(10), on_change()], ids=["periodic", "on-change"])
def test_an_update_that_outgrows_the_limit_suspends_until_one_fits(
    device, small, log_in, yanglint, trigger
):
    session = log_in()
    with device.supplier() as supplier:
        id = session.subscribe(establish(FOO, trigger))
        take_update(session)
        supplier.merge(BIG)
        assert take_suspension(session) == (YP, "update-too-big")
        assert device.state("sn:state", id) == "suspended"
        supplier.merge(foo(bar="x"))
        session.expect("subscription-resumed")
        while take_update(session).contents.get(f"{FOO}/bar") != "x":
            pass
    yanglint.updates(session.notifications)


def test_where_no_full_update_is_allowed_a_loss_is_flagged(device, small, log_in):
    session = log_in()
    with device.supplier() as supplier:
        session.call(establish(FOO, on_change(sync_on_start="false")))
        supplier.merge(BIG)
        assert take_suspension(session) == (YP, "update-too-big")
        session.expect("subscription-resumed")
        update = take_update(session)
        assert (update.contents, update.edits, update.is_incomplete) == (None, [], True)


def bulk(mark):
    """About 200 KB."""
    return foo("".join(f"<tag>{n}{mark * 8000}</tag>" for n in range(25)))


def test_a_stalled_periodic_receiver_is_suspended_and_told_of_the_gap(device, cleanup):
    device.start()
    cleanup.enter_context(device.supplier()).merge(bulk("x"))

    def is_suspended_for_its_volume():
        with device.session() as session:
            id = session.subscribe(establish(FOO, periodic(50)))
            until(lambda: int(device.state("hw:skipped-records", id) or 0) > 0, "a loss")
            session.take_before("subscription-suspended")
            is_for_volume = b"unsupportable-volume" in session.notifications[-1]
            assert int(text(session.expect("subscription-resumed"), "hw:skipped-records")) > 0
            while local_name(content := session.take()) != "push-update":
                pass
            assert len(select(content, "yp:datastore-contents/*/*")) == 25
            return is_for_volume

    until(is_suspended_for_its_volume, "a run in which the agent is not late first", 5 * PATIENCE)


def test_a_stalled_on_change_receiver_is_told_that_values_were_passed_over(device, cleanup):
    device.start()
    session, replica = cleanup.enter_context(device.session()), Replica()
    supplier = cleanup.enter_context(device.supplier())
    session.call(establish(FOO, on_change()))
    # More than the socket and the agent's queue hold together.
    changes = 200 + int(Path("/proc/sys/net/core/wmem_default").read_text()) // 8000
    for number in range(changes):
        supplier.merge(foo(bar=f"{number:8000}".replace(" ", "x")))
    supplier.merge(foo(level=1))
    updates = []
    while not (replica.root and replica.root.get(f"{FOO}/level")):
        updates.append(take_update(session))
        replica.apply(updates[-1])
    assert len(updates) < changes
    assert any(update.is_incomplete for update in updates)
    assert replica.equals(get_data(session, FOO))
