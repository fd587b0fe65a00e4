"""Replies are valid under yanglint, errors point at their cause, and the check itself can fail."""

import copy

import pytest
from lxml import etree

from rig import PROJECT
from rig.configuration import (
    ACKNOWLEDGED,
    GET_CONFIG,
    RESUME,
    acknowledge,
    change,
    deletion,
    edit_config,
    reset,
    subscription,
    subscriptions,
)
from rig.waiting import until
from rig.xmlns import LIBRARY, SN, local_name, select, text
from rig.yanglint import Invalid

# RFC 6241 appendix B.
ERROR_FIELDS = ["type", "tag", "severity", "app-tag", "path", "message", "info"]


@pytest.fixture
def session(agent, receiver):
    """A call-home session of subscription 1, which has been sent four notifications."""
    agent.publish(range(2))
    agent.configure(subscription(receiver, RESUME + "<dscp>16</dscp>", options=ACKNOWLEDGED))
    session = receiver.accept()
    session.take_replay()
    return session


def test_get_and_get_config_are_valid_in_every_state(agent, receiver, session, yanglint):
    agent.configure(
        subscription(receiver, "<dscp>8</dscp>", id=2),
        subscription(receiver, "<source-interface>missing0</source-interface>", id=3),
        subscription(receiver, "<source-vrf>missing0</source-vrf>", id=4),
        subscription(receiver, id=5, stream="missing"),
    )

    def state_between_attempts():
        data = session.call("<get/>")[0]
        return data if select(data, "//sn:receiver[hw:last-error and hw:next-attempt]") else None

    data = until(state_between_attempts, "a failed attempt")
    assert len(select(data, "//hw:invalid-reason")) == 3
    tops = {"streams", "subscriptions", "yang-library", "modules-state"}
    assert {local_name(top) for top in data} >= tops
    yanglint.data("get", data)
    # Only a privileged user sees all of it.
    yanglint.data("data", agent.get())
    running = session.call(GET_CONFIG)[0]
    yanglint.data("getconfig", running)
    yanglint.data("config", running)
    yanglint.sessions([session])


@pytest.mark.parametrize(
    "selection",
    [
        f'<yang-library xmlns="{LIBRARY}"/>',
        f'<streams xmlns="{SN}"/>',
        subscriptions(
            "<subscription><receivers><receiver><state/></receiver></receivers></subscription>"
        ),
    ],
    ids=["library", "streams", "leaf"],
)
def test_a_filtered_get_is_valid(session, yanglint, selection):
    data = session.call(f"<get><filter>{selection}</filter></get>")[0]
    assert [top.tag for top in data] == [etree.fromstring(selection).tag]
    yanglint.data("get", data)


def test_the_replies_of_all_other_operations_are_valid(agent, session, yanglint):
    session.call(acknowledge(4))
    with agent.session() as operator:
        for operation in (
            "<lock><target><running/></target></lock>",
            edit_config(subscriptions(change("<purpose>audit</purpose>"))),
            "<validate><source><running/></source></validate>",
            "<unlock><target><running/></target></unlock>",
            reset(),
            f"<kill-session><session-id>{text(session.hello, 'nc:session-id')}</session-id>"
            "</kill-session>",
            "<close-session/>",
        ):
            operator.call(operation)
    yanglint.sessions([session, operator], agent.get())


def test_the_example_subscription_is_valid(yanglint):
    yanglint.data("config", [etree.parse(PROJECT / "examples/subscription.xml").getroot()])


def error_of(reply, tag):
    """The reply's one error, in the form that RFC 6241 4.3 gives."""
    (error,) = reply
    fields = [local_name(field).removeprefix("error-") for field in error]
    assert fields == [field for field in ERROR_FIELDS if field in fields]
    assert text(error, "nc:error-type") in ("transport", "rpc", "protocol", "application")
    assert text(error, "nc:error-tag") == tag
    assert text(error, "nc:error-severity") == "error"
    assert text(error, "nc:error-message")
    return error


def pointed_at(error, root):
    """Evaluates error-path in a document whose top is `root`, with the prefixes in its scope."""
    (path,) = select(error, "nc:error-path")
    prefixes = {prefix: namespace for prefix, namespace in path.nsmap.items() if prefix}
    return etree.ElementTree(copy.deepcopy(root)).xpath(path.text, namespaces=prefixes)


def receiver_named(name, leaves):
    return change(f"<receivers><receiver><name>{name}</name>{leaves}</receiver></receivers>")


BAD_PORT = "<hw:port>0</hw:port>"
BAD_EDITS = {
    "range": (change("<dscp>64</dscp>"), "invalid-value", "dscp"),
    "identity": (change("<transport>hw:pigeon</transport>"), "invalid-value", "transport"),
    "augmented": (receiver_named("noc", BAD_PORT), "invalid-value", "port"),
    "apostrophe": (receiver_named("Jo's", BAD_PORT), "invalid-value", "port"),
    "both-quotes": (receiver_named('Jo\'s "lab" &amp; co', BAD_PORT), "invalid-value", "port"),
    "unknown": (change("<colour>red</colour>"), "unknown-element", "colour"),
    "absent": (deletion(9), "data-missing", "subscription"),
    "present": (change('<dscp nc:operation="create">8</dscp>'), "data-exists", "dscp"),
}


@pytest.mark.parametrize(("entry", "tag", "culprit"), BAD_EDITS.values(), ids=BAD_EDITS)
def test_a_refused_edit_points_at_its_cause_and_changes_nothing(
    agent, receiver, yanglint, entry, tag, culprit
):
    agent.configure(subscription(receiver, "<dscp>16</dscp>"))
    before = etree.tostring(agent.call(GET_CONFIG))
    edit = subscriptions(subscription(receiver, "<dscp>8</dscp>", id=2), entry)
    with agent.session() as operator:
        error = error_of(operator.request(edit_config(edit)), tag)
    (found,) = pointed_at(error, etree.fromstring(edit))
    assert local_name(found) == culprit
    assert text(found, "ancestor-or-self::sn:subscription/sn:id") != "2"
    assert etree.tostring(agent.call(GET_CONFIG)) == before
    yanglint.reply(*operator.exchanges[0])


BAD_REQUESTS = {
    "count": (acknowledge(5), "invalid-value", "count"),
    "denied": ("<lock><target><running/></target></lock>", "access-denied", "lock"),
    "filter": ('<get><filter type="xpath"/></get>', "missing-attribute", "filter"),
}


@pytest.mark.parametrize(("operation", "tag", "culprit"), BAD_REQUESTS.values(), ids=BAD_REQUESTS)
def test_a_refused_operation_points_into_the_request(session, yanglint, operation, tag, culprit):
    error = error_of(session.request(operation), tag)
    request, reply = session.exchanges[0]
    assert [local_name(each) for each in pointed_at(error, etree.fromstring(request))] == [culprit]
    yanglint.reply(request, reply)


@pytest.mark.parametrize(
    ("index", "old", "new", "complaint"),
    [
        (0, b"<dscp>16<", b"<dscp>64<", "64"),
        (0, b"<dscp>", b"<colour>red</colour><dscp>", "colour"),
        (0, b"<id>1</id>", b"", "id"),
        (1, b">major<", b">dire<", "dire"),
        (2, b"eventTime>", b"time>", "time"),
    ],
    ids=["range", "unknown", "mandatory", "event", "envelope"],
)
def test_yanglint_refuses_a_spoiled_notification_among_good_ones(
    session, yanglint, index, old, new, complaint
):
    messages = session.notifications
    yanglint.notifications(messages)
    messages[index] = messages[index].replace(old, new)
    with pytest.raises(Invalid, match=f'(?i)"{complaint}"'):
        yanglint.notifications(messages)


def test_yanglint_refuses_spoiled_data_and_spoiled_replies(agent, session, yanglint):
    data = agent.get()
    with agent.session() as operator:
        operator.call(reset())
    request, reply = operator.exchanges[0]
    with pytest.raises(Invalid, match='"moment"'):
        yanglint.reply(request, reply.replace(b"time", b"moment"), data)

    session.request(acknowledge(99))
    request, reply = session.exchanges[0]
    with pytest.raises(Invalid, match="error-label"):
        yanglint.reply(request, reply.replace(b"error-tag", b"error-label"))

    (state,) = select(data, "//sn:receiver/sn:state")
    state.text = "asleep"
    with pytest.raises(Invalid, match='"asleep"'):
        yanglint.data("get", data)
