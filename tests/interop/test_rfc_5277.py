"""RFC 5277's `create-subscription`, through each client."""

from rig.events import dated, numbers_of
from rig.peers import ncclient_connect
from rig.subscribing import ALARMS_ONLY, create, establish, in_seconds
from rig.xmlns import ALARMS, NETMOD, VRRP, text, texts

CAPABILITY = "urn:ietf:params:netconf:capability"


def test_events_flow_and_requests_are_answered_meanwhile(new_agent, connect):
    peer = connect()
    peer.call(create())
    new_agent.publish(range(3))
    data = peer.call(f'<get><filter><netconf xmlns="{NETMOD}"/></filter></get>')[0]
    assert texts(data, "netmod:netconf/netmod:streams/*/netmod:name") == ["NETCONF", "SYSLOG"]
    assert texts(data, ".//netmod:replaySupport") == ["true", "true"]
    assert peer.take_events(3) == [0, 1, 2]


def test_a_replay_ends_with_both_marks_and_frees_the_session(new_agent, connect):
    peer = connect()
    assert new_agent.offer(dated(hour, f"2020-01-01T0{hour}:00:00Z") for hour in range(8)) == []
    wanted = f'<filter type="xpath" select="{ALARMS_ONLY}"/>'
    peer.call(create(wanted, startTime="2020-01-01T02:00:00Z", stopTime="2020-01-01T06:30:00Z"))
    assert peer.take_events(3) == [2, 4, 6]
    marks = [peer.take().tag for _ in range(2)]
    assert marks == [f"{{{NETMOD}}}replayComplete", f"{{{NETMOD}}}notificationComplete"]
    peer.call(create())


def test_the_four_errors(new_agent, connect):
    new_agent.add_table('[[streams]]\nname = "LIVE"\nreplay = false')
    peer = connect()
    past, earlier, future = in_seconds(-60), in_seconds(-120), in_seconds(60)
    for request, tag, element in [
        (create(stopTime=future), "missing-element", "startTime"),
        (create(stream="LIVE", startTime=past), "operation-failed", None),
        (create(startTime=past, stopTime=earlier), "bad-element", "stopTime"),
        (create(startTime=future), "bad-element", "startTime"),
    ]:
        error = peer.refusal(request).element
        leaves = ("nc:error-tag", "nc:error-type", "nc:error-info/nc:bad-element")
        assert [text(error, leaf) for leaf in leaves] == [tag, "protocol", element]


def test_one_session_does_not_mix_the_two_kinds(new_agent, connect):
    peer = connect()
    peer.call(create())
    assert peer.refusal(establish()).tag == "operation-not-supported"
    assert peer.refusal(create()).tag == "operation-failed"
    with new_agent.session() as other:
        other.subscribe(establish())
        assert other.refusal(create()).tag == "operation-not-supported"


def test_ncclients_own_call_takes_a_subtree_filter(new_agent, cleanup):
    peer = ncclient_connect(new_agent, "receiver", cleanup)
    for name in ("notification:1.0", "interleave:1.0"):
        assert f"{CAPABILITY}:{name}" in peer.client.server_capabilities
    wanted = [
        f'<alarm-notification xmlns="{ALARMS}"><resource>port-2</resource></alarm-notification>',
        f'<vrrp-new-master-event xmlns="{VRRP}"/>',
    ]
    assert peer.client.create_subscription(filter=wanted, stream_name="NETCONF").ok
    new_agent.publish(range(6))
    assert numbers_of([peer.take() for _ in range(4)]) == [1, 2, 3, 5]
