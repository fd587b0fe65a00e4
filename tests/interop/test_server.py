"""Discovery, monitoring, the candidate, NMDA's operations and the server's own events."""

from rig import modules
from rig.configuration import (
    GET_CONFIG,
    change,
    config,
    edit_config,
    subscription,
    subscriptions,
)
from rig.subscribing import establish, leaves, operation
from rig.waiting import until
from rig.xmlns import DATASTORES, MONITORING, NMDA, SN, identity, local_name, select, text, texts

IDS = ".//sn:subscription/sn:id"
GET_CANDIDATE = GET_CONFIG.replace("running", "candidate")


def edit_candidate(*entries):
    return edit_config(subscriptions(*entries)).replace("<running/>", "<candidate/>")


def on(name, **datastores):
    places = {role: f"<{datastore}/>" for role, datastore in datastores.items()}
    return f"<{name}>{leaves(**places)}</{name}>"


def nmda(name, datastore, content=""):
    named = f'<datastore xmlns:ds="{DATASTORES}">ds:{datastore}</datastore>'
    return operation(name, named + content, NMDA)


def get_schema(name, **more):
    return operation("get-schema", leaves(identifier=name, **more), MONITORING)


def test_every_module_of_the_library_can_be_fetched(new_agent, connect):
    new_agent.set(f'yang.library = ["{modules.PUBLISHED}", "{modules.STAND_INS}"]')
    new_agent.listen("restconf")
    peer = connect()
    (data,) = peer.call("<get/>")
    listed, library = texts(data, ".//ncm:schema/ncm:identifier"), data.find("{*}yang-library")
    assert sorted(listed) == sorted(module.name for module in modules.advertised(library))
    for name in ("ietf-subscribed-notifications", "homeward-subscriptions"):
        assert peer.call(get_schema(name))[0].text == modules.file_of(name).read_text()
    for request in (get_schema("../homeward"), get_schema("ietf-netconf", version="1999-01-01")):
        assert peer.refusal(request).tag == "invalid-value"


def test_monitoring_shows_sessions_locks_and_counters(new_agent, connect, yanglint):
    peer = connect("admin")
    peer.call(on("lock", target="candidate"))
    peer.refusal("<nonesuch/>")
    peer.subscribe(establish())
    new_agent.publish(range(3))
    peer.take_events(3)
    own = f".//ncm:session[ncm:session-id={peer.id}]"
    until(lambda: text(new_agent.get(), f"{own}/ncm:out-notifications") == "3", "the count")
    data = new_agent.get()
    names = ("username", "source-host", "in-rpcs", "out-rpc-errors")
    assert [text(data, f"{own}/ncm:{name}") for name in names] == ["admin", "127.0.0.1", "3", "1"]
    assert identity(data, f"{own}/ncm:transport")[1] in ("netconf-ssh", "netconf-tls")
    holder = ".//ncm:datastore[ncm:name='candidate']//ncm:locked-by-session"
    assert text(data, holder) == str(peer.id)
    yanglint.data("get", data)


def test_the_candidate_changes_nothing_until_it_is_committed(
    new_agent, connect, receiver, yanglint
):
    peer = connect("admin")
    peer.call(edit_candidate(change("<dscp>8</dscp>")))
    for request in (on("validate", source="candidate"), "<commit/>"):
        assert "stream" in peer.refusal(request).message
    peer.call("<discard-changes/>")
    peer.call(edit_candidate(subscription(receiver)))
    assert (texts(peer.call(GET_CANDIDATE), IDS), texts(peer.call(GET_CONFIG), IDS)) == (["1"], [])

    with new_agent.session() as other:
        assert other.refusal(on("lock", target="candidate")).tag == "lock-denied"
        other.call(on("lock", target="running"))
        assert peer.refusal("<commit/>").tag == "in-use"
        other.call(on("unlock", target="running"))
    peer.call("<commit/>")
    receiver.accept().expect("subscription-started")

    peer.call(
        f"<copy-config><target><candidate/></target><source>{config()}</source></copy-config>"
    )
    assert texts(peer.call(GET_CANDIDATE), IDS) == []
    peer.call(on("copy-config", target="candidate", source="running"))
    assert texts(peer.call(GET_CANDIDATE), IDS) == ["1"]
    for exchange in peer.exchanges:
        yanglint.reply(*exchange)


def test_a_lock_holders_changes_go_with_its_session(agent, receiver):
    with agent.session() as session:
        session.call(on("lock", target="candidate"))
        session.call(edit_candidate(subscription(receiver)))
        session.call("<close-session/>")
    assert texts(agent.call(GET_CANDIDATE), IDS) == []


def test_a_locked_candidate_does_not_follow_running(agent, receiver):
    with agent.session() as session:
        session.call(on("lock", target="candidate"))
        agent.configure(subscription(receiver))
        assert texts(session.call(GET_CANDIDATE), IDS) == []
        session.call(on("unlock", target="candidate"))
        assert texts(session.call(GET_CANDIDATE), IDS) == ["1"]


def test_get_data_and_edit_data(connect, receiver, yanglint):
    peer = connect("admin")
    content = f"<config>{subscriptions(subscription(receiver))}</config>"
    assert peer.refusal(nmda("edit-data", "operational", content)).tag == "invalid-value"
    peer.call(nmda("edit-data", "running", content))
    wanted = f'<subtree-filter><subscriptions xmlns="{SN}"/></subtree-filter>'

    def names(datastore, **more):
        data = peer.call(nmda("get-data", datastore, wanted + leaves(**more)))[0]
        return {local_name(node) for node in data[0].iter()}

    assert {"dscp", "state"} <= names("operational") - names("running")
    assert {"stream", "state"} & names("operational", config_filter="true") == {"stream"}
    assert {"id", "stream", "state"} & names("operational", config_filter="false") == {
        "id",
        "state",
    }
    assert names("running", max_depth=2) == {"subscriptions", "subscription", "id"}
    yanglint.data("data", peer.call(nmda("get-data", "operational"))[0])
    for exchange in peer.exchanges[1:]:
        yanglint.reply(*exchange)


def test_sessions_and_edits_are_events(new_agent, connect, receiver, yanglint):
    new_agent.unset("netconf-events")
    peer = connect()
    peer.subscribe(establish(replay_start_time="2020-01-01T00:00:00Z"))
    with new_agent.session() as other:
        other.call(edit_config(subscriptions(subscription(receiver))))
        other.call(edit_config(subscriptions(change("<dscp>8</dscp>"))))
        state = other.call("<get/>")[0]
        other.call("<close-session/>")
    contents = [peer.take() for _ in range(6)]
    own, start, created, changed, end = (each for each in contents if select(each, "self::ncn:*"))
    assert (text(own, "ncn:username"), text(own, "ncn:source-host")) == ("receiver", "127.0.0.1")
    assert (local_name(start), text(start, "ncn:session-id")) == (
        "netconf-session-start",
        str(other.id),
    )
    assert text(created, "ncn:changed-by/ncn:username") == "root"
    assert text(changed, "ncn:edit/ncn:target").endswith("[sn:id='1']/sn:dscp")
    assert text(end, "ncn:termination-reason") == "closed"
    yanglint.sessions([peer], state)
