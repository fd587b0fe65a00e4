"""Filters on subscriptions and on `get`."""

import pytest

from rig.configuration import GET_CONFIG, REPLAY, change, edit_config, subscription
from rig.events import alarm, numbers_of
from rig.subscribing import (
    ALARMS_ONLY,
    FROM_THE_START,
    establish,
    leaves,
    modify,
    named_filter,
    subtree,
    xpath,
)
from rig.xmlns import ALARMS, SN, VRRP, identity, local_name, select, text, texts

BY_NAME = leaves(stream_filter_name="wanted")
VRRP_ONLY = subtree(f'<vrrp-new-master-event xmlns="{VRRP}"/>')


def alarm_with(content):
    return f'<alarm-notification xmlns="{ALARMS}">{content}</alarm-notification>'


def test_each_filter_passes_whole_records(new_agent, connect):
    peer = connect()
    new_agent.publish(range(6))
    for terms, numbers in [
        (VRRP_ONLY, [1, 3, 5]),
        (subtree(alarm_with("<resource>port-2</resource><time/>")), [2]),
        (subtree(alarm_with("<resource>port-0</resource>") + alarm_with("<absent/>")), [0]),
        (subtree(""), []),
        (xpath("/a:*[a:resource != 'port-2']", f'xmlns:a="{ALARMS}"'), [0, 4]),
        (xpath("/ietf-vrrp:*[re-match(ietf-vrrp:master-ip-address, '.*::[35]')]"), [3, 5]),
        (
            xpath("/*[alarm-type-id = 'o:link-down']", 'xmlns:o="urn:example:alarm-types"'),
            [0, 2, 4],
        ),
        (xpath("count(/*/*) = 2 or contains(/*/alarm-text, '& 光纤 <')"), list(range(6))),
    ]:
        peer.subscribe(establish(terms + FROM_THE_START))
        assert numbers_of(peer.take_before("replay-completed")) == numbers, terms


def test_an_identity_matches_however_either_side_spells_it(agent):
    reason = "<protocol-error-reason>checksum-error</protocol-error-reason>"
    agent.offer([f'<vrrp-protocol-error-event xmlns="{VRRP}">{reason}</vrrp-protocol-error-event>'])
    with agent.session() as session:
        for prefix, count in [("", 1), ("v:", 1), ("ietf-vrrp:", 1), ("ietf-alarms:", 0)]:
            terms = xpath(f"/*[v:* = '{prefix}checksum-error']", f'xmlns:v="{VRRP}"')
            session.subscribe(establish(terms + FROM_THE_START))
            assert len(session.take_before("replay-completed")) == count, prefix


def test_prefixes_are_kept_across_a_restart_and_in_the_notice(agent, receiver, yanglint):
    terms = xpath("/a:alarm-notification | /ietf-vrrp:absent", f'xmlns:a="{ALARMS}"')
    agent.configure(subscription(receiver, REPLAY + terms))
    agent.publish(range(4))
    agent.kill()
    agent.start()
    session = receiver.accept()
    started, numbers = session.take_replay()
    assert numbers == [0, 2]
    for holder in (started, agent.call(GET_CONFIG)):
        (leaf,) = select(holder, ".//sn:stream-xpath-filter")
        assert (leaf.nsmap["a"], leaf.nsmap["ietf-vrrp"]) == (ALARMS, VRRP)
    yanglint.sessions([session])


def test_changing_a_named_filter_tells_all_that_use_it(new_agent, connect, receiver, yanglint):
    peer = connect()
    new_agent.call(edit_config(named_filter("wanted", xpath(ALARMS_ONLY))))
    new_agent.configure(subscription(receiver, BY_NAME))
    configured = receiver.accept()
    configured.expect("subscription-started")
    peer.subscribe(establish(BY_NAME))
    new_agent.publish(range(4))
    new_agent.call(edit_config(named_filter("wanted", VRRP_ONLY)))
    new_agent.publish(range(4, 8))
    for session in (peer, configured):
        assert session.take_events(2) == [0, 2]
        assert select(session.expect("subscription-modified"), "sn:stream-subtree-filter/vrrp:*")
        assert session.take_events(2) == [5, 7]

    removal = edit_config(named_filter("wanted", "", "delete"))
    with new_agent.session() as operator:
        assert operator.refusal(removal).app_tag == "instance-required"
        new_agent.configure(change(xpath("/*")))
        operator.call(removal)
    assert identity(peer.expect("subscription-terminated"), "sn:reason") == (
        SN,
        "filter-unavailable",
    )
    yanglint.sessions([peer, configured])


@pytest.mark.parametrize(
    ("expression", "words"),
    [
        ("/a/b[", "column 6"),
        ("/a/nonesuch:b", "nonesuch"),
        ("count(1)", "column"),
        ("/ietf-alarms:*[enum-value(perceived-severity) > 4]", "not loaded"),
        ("$x", "column 1"),
        ("re-match(., '[a')", "column"),
        ("(" * 500 + "1" + ")" * 500, "deep"),
        ("1+" * 5000 + "1", "limits.value-bytes"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_filter_is_refused_when_it_is_set(agent, expression, words):
    with agent.session() as session:
        refusal = session.refusal(edit_config(named_filter("bad", xpath(expression))))
        assert refusal.tag == ("too-big" if "limits" in words else "invalid-value")
        assert words in refusal.message
        assert "stream-xpath-filter" in text(refusal.element, "nc:error-path")
        assert len(session.call(GET_CONFIG)[0]) == 0


def test_a_filter_over_its_budget_suspends_only_its_own_subscription(new_agent, connect):
    peer = connect()
    costly = peer.subscribe(establish(xpath("//*[" * 9 + "false()" + "]" * 9)))
    peer.subscribe(establish())
    new_agent.publish([0])
    first, second = sorted((peer.take(), peer.take()), key=local_name)
    assert numbers_of([first]) == [0]
    assert (local_name(second), text(second, "sn:id")) == ("subscription-suspended", str(costly))
    assert identity(second, "sn:reason") == (SN, "insufficient-resources")
    assert new_agent.offer([alarm(2, "later")]) == []
    assert text(peer.take(), "al:alarm-text") == "later"

    peer.call(modify(costly, xpath("/*")))
    assert [text(peer.take(), "al:resource") for _ in range(2)] == ["port-0", "port-2"]


def test_get_takes_xpath(new_agent, connect, receiver, yanglint):
    peer = connect()
    new_agent.configure(*(subscription(receiver, leaves(dscp=id * 8), id=id) for id in (1, 2, 3)))

    def get(expression):
        return f'<get><filter type="xpath" xmlns:s="{SN}" select="{expression}"/></get>'

    data = peer.call(get("/s:subscriptions/s:subscription[s:dscp > 8]/s:stream"))[0]
    assert [[leaf.text for leaf in entry] for entry in data[0]] == [
        ["2", "NETCONF"],
        ["3", "NETCONF"],
    ]
    yanglint.data("get", data)
    by_module = "/ietf-subscribed-notifications:streams/stream[1]/name"
    assert texts(peer.call(get(by_module))[0], ".//sn:name") == ["NETCONF"]
    assert peer.refusal(get("count(/*)")).tag == "invalid-value"
