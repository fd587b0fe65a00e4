"""RFC 6470's notifications tell a user nothing that the access rules hide in the datastore."""

import json

import pytest

from rig.configuration import REPLAY, deletion, edit_config, subscription, subscriptions
from rig.subscribing import FROM_THE_START, establish, nacm, named_filter, rule, xpath
from rig.waiting import until
from rig.xmlns import BASE_EVENTS, MONITORING, local_name, select, text, texts

CHANGES = xpath("/ncn:netconf-config-change", f'xmlns:ncn="{BASE_EVENTS}"')
ENTRY = "/sn:filters/sn:stream-filter"
EVENTS_ONLY = rule("permit", module_name="ietf-netconf-notifications")
# The rules and defaults that hide the filter `secret`, and whether they hide `open` too.
HIDING = {
    "top": ([rule("deny", "/sn:filters")], {}, True),
    "entry": ([rule("deny", f"{ENTRY}[sn:name='secret']")], {}, False),
    "key": ([rule("deny", f"{ENTRY}/sn:name")], {}, True),
    "others": ([rule("permit", f"{ENTRY}[sn:name='open']"), rule("deny", ENTRY)], {}, False),
    "default": ([EVENTS_ONLY], {"read_default": "deny"}, True),
}


@pytest.fixture(autouse=True)
def own_events(new_agent):
    new_agent.set("netconf-events = true")


def take(session, name):
    while local_name(content := session.take()) != name:
        pass
    return content


def take_targets(session):
    """The targets of the next change that is not one of the access rules."""
    while True:
        targets = texts(take(session, "netconf-config-change"), "ncn:edit/ncn:target")
        if targets != ["/nacm:nacm"]:
            return targets


def edit_filters(agent, *names, test="/a", how="replace"):
    entries = [named_filter(name, xpath(test), how) for name in names]
    inner = "".join(each.partition(">")[2].removesuffix("</filters>") for each in entries)
    agent.call(edit_config(f"{entries[0].partition('>')[0]}>{inner}</filters>"))


@pytest.mark.parametrize("hiding", HIDING)
def test_an_edit_of_hidden_data_is_left_out_live_and_in_replay(new_agent, connect, hiding):
    rules, defaults, hides_both = HIDING[hiding]
    peer = connect()
    new_agent.call(edit_config(nacm(*rules, **defaults)))

    def check_three_changes():
        for _ in range(3):
            targets = take_targets(peer)
            assert ["'open'" in each for each in targets] == ([] if hides_both else [True])

    peer.subscribe(establish(CHANGES))
    edit_filters(new_agent, "open", "secret")
    edit_filters(new_agent, "open", "secret", test="/b")
    edit_filters(new_agent, "open", "secret", how="delete")
    check_three_changes()
    peer.subscribe(establish(CHANGES + FROM_THE_START))
    check_three_changes()
    assert not any(b"secret" in raw for raw in peer.notifications)


def test_a_filter_cannot_probe_for_a_hidden_target(agent, receiver):
    agent.call(edit_config(nacm(rule("deny", f"{ENTRY}[sn:name='secret']"))))
    probe = xpath("//*[local-name() = 'target'][contains(., 'secre') or contains(., 'ope')]")
    edit_filters(agent, "secret")
    edit_filters(agent, "open")
    # One who may read it all has the same filter, and is served first.
    with agent.session() as root:
        root.subscribe(establish(probe + FROM_THE_START))
        assert ["'secret'" in take_targets(root)[0] for _ in range(2)] == [True, False]
        agent.configure(subscription(receiver, probe + REPLAY))
        assert take_targets(receiver.accept()) == [f"{ENTRY}[sn:name='open']"]


def test_hidden_leaves_and_inner_entries_are_left_out(agent, receiver):
    inner = "/sn:subscriptions/sn:subscription"
    agent.configure(subscription(receiver, CHANGES), subscription(receiver, CHANGES, id=2))
    session = receiver.accept()
    hidden = [rule("deny", f"{inner}/sn:{name}") for name in ("receivers", "purpose")]
    agent.call(edit_config(nacm(*hidden)))
    agent.call(edit_config(subscriptions(deletion(2))))
    while take_targets(session) != [f"{inner}[sn:id='2']"]:
        pass
    terms = f"{CHANGES}<purpose>x</purpose><weighting>3</weighting>"
    agent.configure(subscription(receiver, terms, name="secret", host="127.0.0.2"))
    assert take_targets(session) == [f"{inner}[sn:id='1']/sn:weighting"]


def test_json_is_cut_down_too(agent, new_server):
    server = new_server()
    agent.call(edit_config(nacm(rule("deny", f"{ENTRY}[sn:name='secret']"))))
    agent.configure(subscription(server, f"{CHANGES}<encoding>encode-json</encoding>"))
    edit_filters(agent, "open", "secret")
    body = until(lambda: next((it.body for it in server.posts if b"open" in it.body), None), "it")
    (notification,) = json.loads(body).values()
    assert notification["ietf-netconf-notifications:netconf-config-change"]["edit"] == [
        {
            "target": "/ietf-subscribed-notifications:filters/stream-filter[name='open']",
            "operation": "create",
        }
    ]


def test_a_producers_report_of_another_datastore_is_cut_down_too(new_agent, connect):
    peer = connect()
    hidden = rule("deny", "/v:users/v:user[v:name='secret']")
    new_agent.call(edit_config(nacm(hidden.replace("<path", '<path xmlns:v="urn:vendor"'))))
    peer.subscribe(establish(CHANGES))
    edits = "".join(
        f"<n:edit><n:target>/w:users/w:user[w:name='{name}']/w:shell</n:target>"
        "<n:operation>replace</n:operation></n:edit>"
        for name in ("secret", "open")
    )
    event = (
        f'<n:netconf-config-change xmlns:n="{BASE_EVENTS}" xmlns:w="urn:vendor">'
        f"<n:changed-by><n:server/></n:changed-by>{edits}</n:netconf-config-change>"
    )
    assert new_agent.offer([event]) == []
    assert take_targets(peer) == ["/w:users/w:user[w:name='open']/w:shell"]


@pytest.mark.parametrize(
    ("path", "username"),
    [("", ""), ("/m:sessions/m:session/m:source-host", "admin")],
    ids=["all", "address"],
)
def test_a_hidden_session_is_not_named(device, log_in, yanglint, path, username):
    peer = log_in()
    hidden = rule("deny", f"/m:netconf-state{path}")
    device.call(edit_config(nacm(hidden.replace("<path", f'<path xmlns:m="{MONITORING}"'))))
    peer.subscribe(establish(xpath("/*[not(contains(., 'root') or contains(., 'receiver'))]")))
    with log_in("admin") as admin:
        admin.call(edit_config(named_filter("open", xpath("/a"))))
        admin.call("<close-session/>")
    seen = set()
    while len(seen) < 3:
        content = peer.take()
        assert text(content, ".//ncn:username") == username
        assert (text(content, ".//ncn:session-id") == "0") == (not username)
        assert not select(content, ".//ncn:source-host")
        seen.add(local_name(content))
    yanglint.notifications([it for it in peer.notifications if b"<target" not in it])
