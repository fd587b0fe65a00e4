"""RFC 8040's resources and methods, through curl over both versions of HTTP."""

from urllib.parse import quote

import pytest
from lxml import etree

from rig.configuration import GET_CONFIG, edit_config, subscription, subscriptions
from rig.curl import JSON, MODULE, XML
from rig.subscribing import nacm, rule
from rig.xmlns import NC, SN, local_name, texts

DATA = "/restconf/data"
ALL = f"{DATA}/{MODULE}:subscriptions"
FIRST = f"{ALL}/subscription=1"
HW = "homeward-subscriptions"


@pytest.fixture
def curl(curl):
    return curl()


def entry(receiver, id=1, **more):
    noc = {"name": "noc/1,a", f"{HW}:address": receiver.address, f"{HW}:port": receiver.port}
    terms = {"id": id, "stream": "NETCONF", "transport": f"{HW}:netconf-tls", **more}
    return {f"{MODULE}:subscription": [terms | {"receivers": {"receiver": [noc]}}]}


def test_the_root_is_found_and_describes_itself(curl):
    (link,) = etree.fromstring(curl("GET", "/.well-known/host-meta").body)
    assert dict(link.attrib) == {"rel": "restconf", "href": "/restconf"}
    root = {"data": {}, "operations": {}, "yang-library-version": "2019-01-04"}
    assert curl("GET", "/restconf").json() == {"ietf-restconf:restconf": root}
    assert curl("GET", "/restconf/yang-library-version", accept=XML).xml().text == "2019-01-04"
    operations = curl("GET", "/restconf/operations").json()["ietf-restconf:operations"]
    assert operations[f"{MODULE}:kill-subscription"] == [None]
    request = {"input": {"identifier": "homeward-events"}}
    output = curl("POST", "/restconf/operations/ietf-netconf-monitoring:get-schema", request).json()
    assert output["ietf-netconf-monitoring:output"]["data"].startswith("module homeward-events")


def test_the_whole_datastore_is_valid_in_both_encodings(curl, receiver, yanglint):
    curl("POST", ALL, entry(receiver))
    curl.establish(stream_xpath_filter="/ietf-alarms:alarm-notification")
    yanglint.json("data", curl("GET", DATA).json()["ietf-restconf:data"])
    yanglint.data("data", curl("GET", DATA, accept=XML).xml())
    configuration = curl("GET", f"{DATA}?content=config", accept=XML).xml()
    expected = yanglint.to_json("getconfig", configuration)
    assert curl("GET", f"{DATA}?content=config").json() == {"ietf-restconf:data": expected}


def test_each_method_edits_as_it_should(new_agent, curl, receiver):
    created = curl("POST", ALL, entry(receiver, dscp=8))
    assert (created.status, created.headers["location"]) == (201, curl.origin + FIRST)
    receiver.accept().expect("subscription-started")
    assert curl("POST", ALL, entry(receiver)).refusal() == (409, "resource-denied")

    assert (
        curl(
            "PATCH", FIRST, f'<subscription xmlns="{SN}"><purpose>a</purpose></subscription>'
        ).status
        == 204
    )
    assert curl("PUT", f"{FIRST}/weighting", {f"{MODULE}:weighting": 3}).status == 201
    assert [new_agent.state(f"sn:{leaf}") for leaf in ("dscp", "purpose", "weighting")] == [
        "8",
        "a",
        "3",
    ]
    assert curl("PUT", FIRST, entry(receiver)).status == 204
    assert new_agent.state("sn:purpose") is None
    assert curl("GET", f"{FIRST}/dscp").json() == {f"{MODULE}:dscp": 0}
    assert curl("PUT", f"{ALL}/subscription=2", entry(receiver, 2)).status == 201

    noc = f"{FIRST}/receivers/receiver={quote('noc/1,a', safe='')}"
    assert (
        curl("POST", noc, {f"{HW}:acknowledged": [None]})
        .headers["location"]
        .endswith(f"%2Ca/{HW}:acknowledged")
    )
    assert "time" in curl("POST", f"{noc}/reset").json()[f"{MODULE}:output"]
    assert curl("DELETE", FIRST).status == 204
    assert [curl(method, FIRST).status for method in ("GET", "DELETE")] == [404, 404]
    assert (
        curl("POST", f"{noc}/reset").status == curl("PATCH", FIRST, entry(receiver)).status == 404
    )

    only = subscriptions(subscription(receiver, id=7))
    whole = f'<data xmlns="urn:ietf:params:xml:ns:yang:ietf-restconf">{only}</data>'
    assert curl("PUT", DATA, whole).status == 204
    new_agent.kill()
    new_agent.start()
    assert texts(new_agent.call(GET_CONFIG), ".//sn:id") == ["7"]


def test_content_depth_and_fields(curl, receiver):
    curl("POST", ALL, entry(receiver))

    def get(query):
        return curl("GET", f"{FIRST}?{query}").json()[f"{MODULE}:subscription"][0]

    assert get("content=config") == entry(receiver)[f"{MODULE}:subscription"][0]
    assert get("content=nonconfig").keys() == {"id", "receivers", "configured-subscription-state"}
    assert get("depth=2")["receivers"] == {}
    chosen = get(f"fields=stream;receivers/receiver({HW}:port;{HW}:backlog)&depth=1")
    noc = {"name": "noc/1,a", f"{HW}:port": receiver.port, f"{HW}:backlog": "0"}
    assert chosen == {"id": 1, "stream": "NETCONF", "receivers": {"receiver": [noc]}}
    for query in (
        "content=some",
        "depth=0",
        "fields=absent",
        "fields=receivers(",
        "depth=1&depth=2",
        "x=1",
    ):
        assert curl("GET", f"{FIRST}?{query}").refusal() == (400, "invalid-value")


def test_entity_tags_follow_the_configuration_alone(new_agent, curl, receiver):
    def tags():
        return [curl("HEAD", target).headers["etag"] for target in (DATA, FIRST)]

    curl("POST", ALL, entry(receiver))
    whole, own = tags()
    new_agent.publish([0])
    assert tags() == [whole, own]
    assert curl("HEAD", FIRST, accept=XML).headers["etag"] != own
    assert curl("GET", FIRST, if_none_match=own).status == 304
    curl("POST", ALL, entry(receiver, 2))
    assert [new == old for new, old in zip(tags(), (whole, own), strict=True)] == [False, True]

    assert curl("PUT", FIRST, entry(receiver, dscp=1), if_match=own).status == 204
    for stale in (
        {"if_match": own},
        {"if_none_match": "*"},
        {"if_unmodified_since": "Thu, 01 Jan 2015 00:00:00 GMT"},
    ):
        assert curl("PUT", FIRST, entry(receiver, dscp=2), **stale).status == 412
    assert new_agent.state("sn:dscp") == "1"


def test_head_options_and_media_types(curl):
    streams = f"{DATA}/{MODULE}:streams"
    head, whole = curl("HEAD", streams), curl("GET", streams)
    assert (head.body, head.headers["content-length"]) == ("", str(len(whole.body)))
    options = curl("OPTIONS", ALL).headers
    assert ("PATCH" in options["allow"], JSON in options["accept-patch"]) == (True, True)
    refused = curl("DELETE", streams)
    assert (*refused.refusal(), refused.headers["allow"]) == (
        405,
        "operation-not-supported",
        "GET, HEAD, OPTIONS",
    )
    assert curl("GET", f"/restconf/operations/{MODULE}:kill-subscription").status == 405
    assert local_name(curl("GET", streams, accept=f"{JSON};q=0.5, {XML}").xml()) == "streams"
    assert curl("GET", streams, accept="text/html").status == 406
    assert curl("POST", ALL, "{}", content_type="text/plain").status == 415


def test_rules_are_inserted_where_they_are_asked_for(new_agent, curl):
    new_agent.call(edit_config(nacm()))
    rules = "/ietf-netconf-acm:nacm/rule-list=noc"
    point = quote(f"{rules}/rule=a", safe="")
    for name, query in [("a", ""), ("b", "insert=first"), ("c", f"insert=before&point={point}")]:
        body = {"ietf-netconf-acm:rule": [{"name": name, "action": "permit"}]}
        assert curl("POST", f"{DATA}{rules}?{query}", body).status == 201
    listed = curl("GET", f"{DATA}{rules}/rule").json()["ietf-netconf-acm:rule"]
    assert [each["name"] for each in listed] == ["b", "c", "a"]
    assert curl("PUT", f"{DATA}{rules}/rule=c?insert=after", body).status == 400


def test_rights_and_locks_hold(new_agent, curl, receiver):
    assert curl("POST", ALL, entry(receiver), user="receiver").refusal() == (403, "access-denied")
    with new_agent.session() as holder:
        holder.call("<lock><target><running/></target></lock>")
        assert curl("POST", ALL, entry(receiver)).refusal() == (409, "in-use")
        holder.call(
            edit_config(
                subscriptions(subscription(receiver)), nacm(rule("deny", "/sn:subscriptions"))
            )
        )
    for hidden in (ALL, FIRST, f"{DATA}/ietf-netconf-acm:nacm"):
        assert curl("GET", hidden, user="receiver").status == 404


def test_a_bad_request_gets_an_errors_document_and_changes_nothing(new_agent, curl, receiver):
    curl("POST", ALL, entry(receiver))
    before = etree.tostring(new_agent.call(GET_CONFIG))
    deleting = (
        f'<subscription xmlns="{SN}" xmlns:nc="{NC}"><stream nc:operation="delete"/></subscription>'
    )
    for method, target, body, expected in [
        ("PATCH", FIRST, '{"a": ', (400, "malformed-message")),
        ("PATCH", FIRST, "<a>", (400, "malformed-message")),
        ("PATCH", FIRST, "<!DOCTYPE a><a/>", (400, "malformed-message")),
        ("PATCH", FIRST, '{"a":' * 500, (413, "too-big")),
        ("PATCH", FIRST, "[" * 5000, (400, "malformed-message")),
        ("PUT", FIRST, "", (400, "invalid-value")),
        ("PUT", FIRST, entry(receiver, 2), (400, "invalid-value")),
        ("PUT", f"{FIRST}/id", {"id": 2}, (400, "invalid-value")),
        ("PATCH", FIRST, entry(receiver, colour="red"), (400, "unknown-element")),
        ("PATCH", FIRST, entry(receiver, **{"configured-replay": None}), (400, "invalid-value")),
        ("PATCH", FIRST, deleting, (400, "unknown-attribute")),
        ("POST", ALL, {"absent": {}}, (400, "unknown-element")),
        ("DELETE", f"{ALL}/subscription", None, (400, "invalid-value")),
        ("DELETE", f"{FIRST}/receivers", None, (412, "operation-failed")),
        ("GET", f"{ALL}/subscription=1,2", None, (400, "invalid-value")),
        ("GET", f"{ALL}/subscription=%ff", None, (400, "invalid-value")),
        ("GET", f"{DATA}/subscriptions", None, (404, "invalid-value")),
        ("GET", "/", None, (404, "invalid-value")),
    ]:
        assert curl(method, target, body, accept=JSON).refusal() == expected, (method, target)
    error = curl("PATCH", FIRST, entry(receiver, dscp=64)).error()
    assert error["error-path"] == f"/{MODULE}:subscriptions/subscription[id='1']/dscp"
    assert local_name(curl("PATCH", FIRST, "<a>").xml()) == "errors"
    assert etree.tostring(new_agent.call(GET_CONFIG)) == before


def test_an_oversized_body_is_refused(curl):
    assert curl("POST", ALL, " " * (5 << 20)).refusal() == (413, "too-big")


def test_an_edit_tells_nothing_of_hidden_data(new_agent, curl):
    new_agent.call(edit_config(nacm()))
    groups = f"{DATA}/ietf-netconf-acm:nacm/groups"

    def answers(name):
        body = {"ietf-netconf-acm:group": [{"name": name}]}
        requests = [("POST", groups, body), ("PATCH", f"{groups}/group={name}", body)]
        requests.append(("DELETE", f"{groups}/group={name}/user-name=receiver"))
        return [curl(*each, user="receiver").refusal() for each in requests]

    assert answers("noc") == answers("absent")
