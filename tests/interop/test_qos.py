"""RFC 8639 2.3 on real connections: DSCP, weighting and dependency."""

import socket
from collections import Counter

import pytest

from rig import ssh, tls
from rig.capture import Capture
from rig.configuration import REPLAY, subscription
from rig.events import alarm
from rig.session import Session
from rig.subscribing import FROM_THE_START, delete, establish, leaves, xpath
from rig.waiting import PATIENCE, until
from rig.xmlns import select, text

COUNT = 2000


def only(label):
    return xpath(f"/*[starts-with(alarm-text, '{label}')]")


def publish(agent, **sizes):
    texts = [label.ljust(size, ".") for label, size in sizes.items()]
    assert agent.offer(alarm(number, each) for number in range(COUNT) for each in texts) == []


def take_labels(session, count):
    """The label and the length on the wire of each of the next events."""
    while count:
        if label := text(session.take(), "al:alarm-text"):
            yield label[0], len(session.notifications[-1])
            count -= 1


@pytest.mark.parametrize("protocol", ["netconf-tls", "netconf-ssh"])
def test_a_subscriber_marks_its_connection(new_agent, router, directory, protocol):
    router.ip("link set lo up")
    port = new_agent.listen(protocol)
    new_agent.start()
    secure = tls.client(new_agent.credentials("receiver"))
    if protocol == "netconf-ssh":
        secure = ssh.client(new_agent, "receiver")
    connection = router.call(socket.create_connection, ("127.0.0.1", port), PATIENCE)
    with Session(secure(connection)) as session:
        session.subscribe(establish(dscp=46))
        refusal = session.refusal(establish(dscp=10))
        assert refusal[:2] == ("invalid-value", "ietf-subscribed-notifications:dscp-unavailable")
        with Capture(router, "lo", directory) as capture:
            new_agent.publish(range(5))
            session.take_events(5)

            def sent():
                ours = [each for each in capture.packets() if each.source_port == port]
                return ours if sum(each.payload_bytes for each in ours) > 1000 else None

            assert {packet.dscp for packet in until(sent, "the packets")} == {46}


def test_a_call_home_session_keeps_its_marking(agent, receiver):
    agent.configure(subscription(receiver, leaves(dscp=16)))
    session = receiver.accept()
    assert session.refusal(establish(dscp=8)).app_tag.endswith(":dscp-unavailable")
    assert agent.state("sn:dscp", session.subscribe(establish())) == "16"


def test_a_congested_session_is_shared_by_weight_in_bytes(agent, receiver):
    publish(agent, a=20, b=700, c=200)
    weights = {"a": 10, "b": 20, "c": 50}
    agent.configure(
        *(
            subscription(receiver, REPLAY + only(label) + leaves(weighting=weight), id=weight)
            for label, weight in weights.items()
        )
    )
    sent = Counter()
    for label, size in take_labels(receiver.accept(), COUNT):
        sent[label] += size
    for label, weight in weights.items():
        assert sent[label] / sent.total() == pytest.approx(weight / 80, rel=0.1)


def test_a_parent_goes_first_whatever_the_weights(agent, receiver):
    publish(agent, p=20, c=20)
    agent.configure(
        subscription(receiver, REPLAY + only("c") + leaves(dependency=2, weighting=255)),
        subscription(receiver, REPLAY + only("p") + leaves(weighting=1), id=2),
    )
    labels = [label for label, _ in take_labels(receiver.accept(), 2 * COUNT)]
    assert labels == ["p"] * COUNT + ["c"] * COUNT


def test_a_dynamic_dependency_needs_a_parent_on_its_own_session(new_agent, connect):
    peer = connect()
    with new_agent.session() as other:
        foreign = other.subscribe(establish())
        parent = peer.subscribe(establish(dependency=foreign, weighting=7))
        child = peer.subscribe(establish(dependency=parent))
        assert [new_agent.state("sn:dependency", id) for id in (parent, child)] == [
            None,
            str(parent),
        ]
        assert new_agent.state("sn:weighting", parent) == "7"
    peer.call(delete(parent))
    assert select(new_agent.get(), ".//sn:dependency") == []


def test_a_request_is_answered_in_the_middle_of_a_replay(agent):
    publish(agent, a=700, b=700, c=700)
    with agent.session() as session:
        session.subscribe(establish(FROM_THE_START, weighting=255))
        session.take()
        session.call("<get/>")
        assert len(session.notifications) < COUNT
