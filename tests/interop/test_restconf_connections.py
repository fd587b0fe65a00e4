"""What shares one HTTP/2 connection, and RESTCONF call home."""

import http.client
import json
import socket
from collections import Counter

import pytest

from rig import http2, tls
from rig.configuration import subscription, subscriptions
from rig.curl import XML, Curl
from rig.events import alarm
from rig.receiver import Receiver
from rig.waiting import LEEWAY, PATIENCE, until
from rig.xmlns import select

COUNT = 3000


@pytest.fixture
def curl(new_agent):
    # `client` connects first, and asks for nothing until the events have been published.
    new_agent.set("limits.phase-seconds = 600")
    port = new_agent.listen("restconf")
    new_agent.start()
    return Curl(new_agent, port, "2")


@pytest.fixture
def client(new_agent, curl, cleanup):
    connection = socket.create_connection(("127.0.0.1", curl.port), PATIENCE)
    secure = http2.secure(new_agent.credentials("receiver"))
    return http2.Client(cleanup.enter_context(secure(connection)))


def publish(agent):
    assert agent.offer(alarm(number, "x" * 100) for number in range(COUNT)) == []


def test_streams_share_the_connection_by_weight(new_agent, curl, client):
    weights = {client.get(curl.establish(weighting=each)[1]): each for each in (10, 20, 50)}
    publish(new_agent)
    client.read_until(lambda: len(client.statuses) == 3)
    client.read_until(lambda: sum(size for _, size in client.frames) > 2_000_000)
    sent = Counter()
    for stream, size in client.frames:
        sent[stream] += size
    for stream, weight in weights.items():
        assert sent[stream] / sent.total() == pytest.approx(weight / 80, rel=0.1)


def test_a_parents_stream_goes_first(new_agent, curl, client):
    parent_id, parent_uri = curl.establish(weighting=1)
    parent, child = client.get(parent_uri), client.get(curl.establish(dependency=parent_id)[1])
    publish(new_agent)
    client.read_until(lambda: client.count(child) > 0)
    # The batch in which the parent runs dry has records of both.
    assert client.count(parent) > COUNT - 200
    client.read_until(lambda: client.count(parent) == client.count(child) == COUNT)


def test_a_stream_that_is_not_read_holds_up_no_other_and_loses_nothing(new_agent, curl, client):
    idle, busy = (client.get(curl.establish()[1]) for _ in range(2))
    client.stalled.add(idle)
    publish(new_agent)
    client.read_until(lambda: client.count(busy) == COUNT)
    assert client.count(idle) < COUNT / 10
    client.resume(idle)
    client.read_until(lambda: client.count(idle) == COUNT)
    assert client.bodies[idle] == client.bodies[busy]


def test_a_connection_has_one_marking_and_a_cancelled_stream_ends_its_subscription(
    new_agent, curl, client
):
    uris = [curl.establish(dscp=each)[1] for each in (10, 46)]
    first, second = map(client.get, uris)
    client.read_until(lambda: client.bodies[second])
    assert client.statuses == {first: 200, second: 400}
    assert b"dscp-unavailable" in client.bodies[second]
    client.cancel(first)
    until(lambda: len(select(new_agent.get(), "sn:subscriptions/*")) == 1, "the first to end")
    third = client.get(uris[1])
    client.read_until(lambda: third in client.statuses)
    assert client.statuses[third] == 200


def test_a_client_that_asks_nothing_is_closed(new_agent):
    new_agent.set(f"limits.phase-seconds = {LEEWAY}")
    port = new_agent.listen("restconf")
    new_agent.start()
    secure = tls.client(new_agent.credentials("admin"))
    with secure(socket.create_connection(("127.0.0.1", port), PATIENCE)) as connection:
        connection.sendall(b"GET /restconf HTTP/1.1\r\n")
        assert connection.recv(1) == b""


def test_a_controller_is_called_on_the_assigned_port(new_agent, router, cleanup):
    router.ip("link set lo up")
    secure = tls.client(new_agent.credentials("admin"))
    controller = cleanup.enter_context(Receiver(secure, port=4336, host=router))
    receiver = cleanup.enter_context(Receiver(secure, host=router))
    new_agent.add_table('[[controllers]]\nprotocol = "restconf"\naddress = "127.0.0.1"')
    new_agent.start()
    for id in (1, 2):
        client = http.client.HTTPConnection("device.example")
        client.sock = secure(controller.pick_up())
        body = subscriptions(subscription(receiver, id=id))
        client.request("PATCH", "/restconf/data", body, {"Content-Type": XML})
        assert client.getresponse().read() == b""
        client.request("GET", "/restconf/data/ietf-subscribed-notifications:subscriptions")
        (data,) = json.load(client.getresponse()).values()
        assert len(data["subscription"]) == id
        client.close()
    receiver.accept().expect("subscription-started")
