"""NACM (RFC 8341): operations, data, records and streams."""

from rig.configuration import (
    GET_CONFIG,
    REPLAY,
    change,
    config,
    deletion,
    edit_config,
    reset,
    subscription,
    subscriptions,
)
from rig.events import numbers_of
from rig.subscribing import FROM_THE_START, create, establish, kill, nacm, rule
from rig.xmlns import NACM, NC, SN, identity, select, text, texts

STREAM = "/sn:streams/sn:stream[sn:name='NETCONF']"
NO_VRRP = rule("deny", module_name="ietf-vrrp")


def set_rules(agent, *rules, **defaults):
    agent.call(edit_config(nacm(*rules, **defaults)))


def counter(agent, name):
    return int(text(agent.get(), f"nacm:nacm/nacm:denied-{name}"))


def test_operations_are_granted_and_denied_by_name(new_agent, connect, yanglint):
    peer = connect()
    id = peer.subscribe(establish())
    set_rules(new_agent, rule("deny", rpc_name="establish-subscription"))
    assert [peer.refusal(each).tag for each in (establish(), kill(id))] == ["access-denied"] * 2
    assert counter(new_agent, "operations") == 2
    set_rules(new_agent, rule("permit", rpc_name="kill-subscription"))
    peer.call(kill(id))
    peer.expect("subscription-terminated")
    yanglint.data("config", new_agent.call(GET_CONFIG)[0])


def test_a_write_needs_the_right_for_each_node_that_it_alters(new_agent, connect, receiver):
    peer = connect()
    new_agent.configure(subscription(receiver), subscription(receiver, id=2))
    own = "/sn:subscriptions/sn:subscription[sn:id='2']"
    set_rules(new_agent, rule("permit", own, access_operations="create update exec"))
    dscp = "<dscp>8</dscp>"
    for entries in ([change(dscp, 2), change(dscp, 1)], [deletion(2)]):
        assert peer.refusal(edit_config(subscriptions(*entries))).tag == "access-denied"
    assert peer.refusal(edit_config(nacm(write_default="permit"))).tag == "access-denied"
    assert texts(new_agent.call(GET_CONFIG), ".//sn:dscp") == []
    assert counter(new_agent, "data-writes") == 3
    peer.call(edit_config(subscriptions(change(dscp, 2))))
    peer.call(reset(2))


def test_what_may_not_be_read_is_left_out_and_cannot_be_probed(new_agent, connect, receiver):
    peer = connect()
    new_agent.configure(subscription(receiver, "<purpose>secret</purpose>"))
    set_rules(new_agent, rule("deny", "/sn:subscriptions/sn:subscription/sn:purpose"))
    data = peer.call(GET_CONFIG)[0]
    assert texts(data, ".//sn:id") == ["1"]
    assert select(data, ".//sn:purpose | nacm:nacm") == []
    probe = "<filter type='xpath' select=\"/*/*[purpose = 'secret']\"/>"
    assert len(new_agent.call(f"<get>{probe}</get>")[0]) == 1
    assert len(peer.call(f"<get>{probe}</get>")[0]) == 0


def test_denied_records_are_excluded_live_and_in_replay(new_agent, connect):
    peer = connect()
    id = peer.subscribe(establish())
    new_agent.publish(range(2))
    assert peer.take_events(2) == [0, 1]
    set_rules(new_agent, NO_VRRP)
    new_agent.publish(range(2, 7))
    assert peer.take_events(3) == [2, 4, 6]
    assert new_agent.state("sn:excluded-event-records", id) == "2"
    assert counter(new_agent, "notifications") == 2
    peer.subscribe(establish(FROM_THE_START))
    assert numbers_of(peer.take_before("replay-completed")) == [0, 2, 4, 6]


def test_a_configured_receiver_has_the_rights_of_the_user_that_it_proves(agent, receiver):
    set_rules(agent, rule("permit", notification_name="alarm-notification"), read_default="deny")
    agent.publish(range(5))
    agent.configure(subscription(receiver, REPLAY))
    assert receiver.accept().take_replay()[1] == [0, 2, 4]
    assert agent.state("sn:excluded-event-records") == "2"


def test_losing_a_stream_ends_its_subscriptions(new_agent, connect, receiver, yanglint):
    peer = connect()
    peer.subscribe(establish())
    new_agent.configure(subscription(receiver))
    configured = receiver.accept()
    configured.expect("subscription-started")
    set_rules(new_agent, rule("deny", STREAM))
    for session in (peer, configured):
        ended = session.expect("subscription-terminated")
        assert identity(ended, "sn:reason") == (SN, "stream-unavailable")
    assert [peer.refusal(each).tag for each in (establish(), create())] == ["access-denied"] * 2
    assert texts(peer.call("<get/>")[0], "sn:streams/*/sn:name") == ["SYSLOG"]

    new_agent.publish([0])
    set_rules(new_agent, rule("permit", STREAM), read_default="deny")
    configured.expect("subscription-started")
    assert configured.take_events(1) == [0]
    yanglint.sessions([configured])


def test_admin_keeps_its_rights_and_the_rules_survive_a_crash(new_agent, connect, receiver):
    new_agent.start()
    set_rules(new_agent, NO_VRRP, read_default="deny", exec_default="deny")
    new_agent.kill()
    admin = connect("admin")
    admin.call(edit_config(subscriptions(subscription(receiver))))
    assert text(admin.call(GET_CONFIG), ".//nacm:module-name") == "ietf-vrrp"


def test_a_refusal_tells_nothing_of_hidden_data(agent, receiver):
    set_rules(agent, write_default="permit")
    agent.configure(subscription(receiver))
    session = receiver.accept()

    def answers(member):
        for how in ("create", "delete"):
            entry = f'<user-name xmlns:nc="{NC}" nc:operation="{how}">{member}</user-name>'
            group = f"<group><name>noc</name>{entry}</group>"
            edit = f'<nacm xmlns="{NACM}"><groups>{group}</groups></nacm>'
            yield session.refusal(edit_config(edit))[:3]
            reply = session.request(f"<validate><source>{config(edit)}</source></validate>")
            yield text(reply, ".//nc:error-tag")

    assert list(answers("receiver")) == list(answers("stranger"))
