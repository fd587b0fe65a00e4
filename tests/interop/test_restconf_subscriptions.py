"""RFC 8650, and RFC 8040's plain event streams, through curl over both versions of HTTP."""

import json
import re
from urllib.parse import quote_plus

import pytest
from lxml import etree

from rig import modules
from rig.capture import Capture
from rig.configuration import edit_config
from rig.curl import MODULE, URI, Curl
from rig.events import alarm, dated
from rig.subscribing import in_seconds, nacm, rule
from rig.waiting import LEEWAY, until
from rig.xmlns import SN, VRRP, select, text

OPERATIONS = f"/restconf/operations/{MODULE}"
PROTOCOL_ERROR = "ietf-vrrp:vrrp-protocol-error-event"


def protocol_error(reason):
    return json.dumps({PROTOCOL_ERROR: {"protocol-error-reason": reason}})


def await_none(agent):
    until(lambda: select(agent.get(), "sn:subscriptions") == [], "the subscriptions to end")


@pytest.fixture
def agent(new_agent):
    """It is started by `curl`."""
    new_agent.set(f'yang.modules = ["{modules.PUBLISHED}", "{modules.SUITE}"]')
    return new_agent


def test_the_flows_of_appendix_a(agent, curl, yanglint):
    curl = curl()
    # Figure 16 has a slash and a comma to spare.
    wanted = f"/{PROTOCOL_ERROR}[protocol-error-reason='checksum-error']/"
    body = f'{{"{MODULE}:input": {{"stream": "NETCONF", "stream-xpath-filter": "{wanted}", }} }}'
    reply = curl("POST", f"{OPERATIONS}:establish-subscription", body, user="receiver")
    output = reply.json()[f"{MODULE}:output"]
    id, uri = output["id"], output[URI]
    assert re.fullmatch(f"{curl.origin}/restconf/subscriptions/[0-9a-f]{{32}}", uri)
    assert agent.state("sn:state", id) == "connecting"
    agent.offer(map(protocol_error, ["version-error", "checksum-error"]))

    with curl.follow(uri) as events:
        assert agent.state("sn:state", id) == "active"
        name, content = events.take()
        assert content == {"protocol-error-reason": "ietf-vrrp:checksum-error"}
        yanglint.json("notif", {name: content})

        bad = curl.rpc("modify", id=id, stream_xpath_filter="/a[").error()
        hint = bad["error-info"][f"{MODULE}:modify-subscription-stream-error-info"]
        assert "column 4" in hint["filter-failure-hint"]
        agent.offer([protocol_error("vrid-error")])
        every = {f"/{PROTOCOL_ERROR}": {}}
        assert (
            curl.rpc("modify", id=id, stream="NETCONF", stream_subtree_filter=every).status == 200
        )
        agent.offer([protocol_error("ip-ttl-error")])
        name, content = events.take()
        assert (name, content["id"], content[URI]) == (f"{MODULE}:subscription-modified", id, uri)
        yanglint.json("notif", {name: content})
        assert events.take()[1] == {"protocol-error-reason": "ietf-vrrp:ip-ttl-error"}

        figure_10 = {"delete-subscription": {"id": str(id)}}
        assert (
            curl("POST", f"{OPERATIONS}:delete-subscription", figure_10, user="receiver").status
            == 200
        )
        assert events.take_text() is None
        assert events.process.wait() == 0
    again = curl.rpc("delete", id=id)
    assert (again.status, again.error()["error-app-tag"]) == (404, f"{MODULE}:no-such-subscription")


def test_each_refusal_has_rfc_8650s_status(agent, curl):
    agent.set("limits.session-subscriptions = 1")
    agent.add_table('[[streams]]\nname = "LIVE"\nreplay = false')
    curl = curl()

    def refusal(**parameters):
        reply = curl.rpc("establish", **{"stream": "NETCONF"} | parameters)
        assert reply.error()["error-type"] == "application"
        return *reply.refusal(), reply.error()["error-app-tag"].removeprefix(f"{MODULE}:")

    assert refusal(encoding="encode-cbor") == (400, "invalid-value", "encoding-unsupported")
    assert refusal(stream_xpath_filter="[") == (400, "invalid-value", "filter-unsupported")
    replay = {"stream": "LIVE", "replay_start_time": in_seconds(-5)}
    assert refusal(**replay) == (501, "operation-not-supported", "replay-unsupported")
    wrong = curl.rpc("establish", stream="NETCONF", dscp=64)
    assert (wrong.status, wrong.error()["error-path"]) == (400, f"/{MODULE}:input/dscp")
    curl.establish()
    assert refusal() == (409, "resource-denied", "insufficient-resources")


def test_it_is_its_owners_alone_and_is_read_once(agent, curl):
    curl = curl()
    id, uri = curl.establish()
    assert uri != curl.establish()[1]
    others = [
        curl("GET", uri),
        curl.rpc("modify", "admin", id=id),
        curl.rpc("delete", "admin", id=id),
    ]
    assert [each.status for each in others] == [404] * 3
    state = f"/restconf/data/{MODULE}:subscriptions"
    assert [uri in curl("GET", state, user=user).body for user in ("admin", "receiver")] == [
        True,
        False,
    ]
    assert curl("HEAD", uri, user="receiver").status == 200
    with curl.follow(uri) as events:
        assert curl("GET", uri, user="receiver").refusal() == (409, "in-use")
        assert curl.rpc("kill", id=id).refusal() == (403, "access-denied")
        assert curl.rpc("kill", "admin", id=id).status == 200
        reason = f"{MODULE}:no-such-subscription"
        assert events.take() == (f"{MODULE}:subscription-terminated", {"id": id, "reason": reason})
        assert events.take_text() is None


def test_it_ends_if_it_is_never_fetched_or_its_reader_goes(agent, curl):
    agent.set(f"limits.fetch-seconds = {LEEWAY}")
    curl = curl()
    (_, forgotten), (id, uri) = curl.establish(), curl.establish()
    with curl.follow(uri):
        until(lambda: len(select(agent.get(), "sn:subscriptions/*")) == 1, "the first to expire")
        assert curl("GET", forgotten, user="receiver").status == 404
        assert agent.state("sn:state", id) == "active"
    await_none(agent)


def test_the_encoding_is_the_requests_and_a_newline_breaks_nothing(agent, curl, yanglint):
    curl = curl()
    request = f'<input xmlns="{SN}"><stream>NETCONF</stream></input>'
    output = curl("POST", f"{OPERATIONS}:establish-subscription", request, user="receiver").xml()
    assert output.tag == f"{{{SN}}}output"
    awkward = "one\n\ndata: two\r\nthree"
    with curl.follow(output.findtext("{*}uri")) as xml, curl.follow(curl.establish()[1]) as other:
        assert agent.offer([alarm(0, awkward.replace("\r", "&#13;"))]) == []
        message = xml.take_text().encode()
        assert text(etree.fromstring(message), ".//al:alarm-text") == awkward
        assert other.take()[1]["alarm-text"] == awkward
        yanglint.notifications([message])


def test_a_long_replay_completes_and_its_stream_ends(agent, curl):
    curl = curl()
    agent.publish(range(0, 6000, 2))
    _, uri = curl.establish(replay_start_time="2020-01-01T00:00:00Z", stop_time=in_seconds(0))
    with curl.follow(uri) as events:
        resources = [events.take()[1]["resource"] for _ in range(3000)]
        assert resources == [f"port-{number}" for number in range(0, 6000, 2)]
        marks = [events.take()[0].partition(":")[2] for _ in range(2)]
        assert (marks, events.take_text()) == (["replay-completed", "subscription-completed"], None)


def test_what_ages_out_before_the_get_is_announced(agent, curl):
    agent.set("limits.journal-bytes = 65536")
    curl = curl()
    _, uri = curl.establish()
    agent.publish(range(0, 2000, 2))
    with curl.follow(uri) as events:
        assert events.take()[0] == f"{MODULE}:subscription-suspended"
        skipped = int(events.take()[1]["homeward-subscriptions:skipped-records"])
        assert events.take()[1]["resource"] == f"port-{2 * skipped}"


def test_plain_streams_take_times_and_a_filter(agent, curl):
    curl = curl()
    agent.offer(dated(hour, f"2020-01-01T0{hour}:00:00Z") for hour in range(8))
    access = "/restconf/data/ietf-restconf-monitoring:restconf-state/streams/stream=NETCONF/access"
    json_at, xml_at = (
        curl("GET", f"{access}={each}/location").json().popitem()[1] for each in ("json", "xml")
    )
    times = "start-time=2020-01-01T03:00:00+01:00&stop-time=2020-01-01T06:30:00Z"
    with curl.follow(
        f"{json_at}?{times}&filter={quote_plus('/ietf-alarms:*[resource and time]')}"
    ) as events:
        assert [events.take()[1]["resource"] for _ in range(3)] == ["port-2", "port-4", "port-6"]
        marks = [events.take()[0].partition(":")[2] for _ in range(2)]
        assert (marks, events.take_text()) == (["replayComplete", "notificationComplete"], None)
    with curl.follow(xml_at) as events:
        agent.publish([1])
        assert VRRP in events.take_text()
    for query in (
        "stop-time=2020-01-01T06:30:00Z",
        "start-time=2999-01-01T00:00:00Z",
        "filter=[",
        "depth=1",
    ):
        assert curl("GET", f"{xml_at}?{query}").refusal() == (400, "invalid-value")


def test_the_same_access_rules_hold(agent, curl):
    curl = curl()
    agent.call(edit_config(nacm(rule("deny", module_name="ietf-vrrp"))))
    with curl.follow(curl.establish()[1]) as events:
        agent.publish([1, 2])
        assert events.take()[1]["resource"] == "port-2"
        agent.call(edit_config(nacm(rule("deny", "/sn:streams"))))
        assert events.take()[0] == f"{MODULE}:subscription-terminated"
    assert curl("GET", "/restconf/streams/NETCONF/xml", user="receiver").status == 403


def test_dscp_marks_the_connection_that_fetches(agent, router, curl, directory):
    router.ip("link set lo up")
    curl = curl()
    with (
        curl.follow(curl.establish(dscp=10)[1]) as events,
        Capture(router, "lo", directory) as capture,
    ):
        agent.publish([0])
        events.take()

        def sent():
            return [
                p for p in capture.packets() if p.source_port == curl.port and p.payload_bytes
            ] or None

        assert {packet.dscp for packet in until(sent, "the packets")} == {10}


def test_a_peer_that_vanishes_is_noticed(agent, router):
    router.ip("link set lo up")
    port = agent.listen("restconf")
    agent.start()
    curl = Curl(agent, port, "1.1")
    with curl.follow(curl.establish()[1]):
        until(lambda: "keepalive" in router.run("ss", "-tno", f"sport = :{port}"), "an idle socket")
        router.drop_everything()
        until(lambda: select(agent.get(), "sn:subscriptions") == [], "it to end", patience=90)
