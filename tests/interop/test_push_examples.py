"""The examples of RFC 8641 and RFC 8650, through ncclient and curl, and our own."""

import re

import pytest
from lxml import etree

from rig import PROJECT, peers, tls
from rig.configuration import GET_CONFIG, edit_config
from rig.curl import MODULE, URI
from rig.network import Host, join
from rig.pushing import ALL_INTERFACES, BAR, FOO, establish, foo, hops, on_change, periodic
from rig.receiver import Receiver
from rig.replica import Replica
from rig.subscribing import delete
from rig.updates import Node, Update, parse, take_punctual, take_update
from rig.waiting import until
from rig.xmlns import DATASTORES, EXAMPLE, INTERFACES, SN, YP, local_name, text

ETH0 = f"{ALL_INTERFACES}/interface=eth0"
STATUS = f"{ALL_INTERFACES}/interface[name='eth0']/oper-status"
FIGURE_1 = (
    f'<datastore-contents xmlns="{YP}"><interfaces xmlns="{INTERFACES}"><interface>'
    "<name>eth0</name><oper-status>up</oper-status></interface></interfaces></datastore-contents>"
)


def figure(operation, path, trigger, id=""):
    """Figures 10, 12 and 14, with their white space."""
    return f"""
        <{operation}-subscription xmlns="{SN}" xmlns:yp="{YP}">
          {id and f"<id>{id}</id>"}
          <yp:datastore xmlns:ds="{DATASTORES}">
            ds:operational
          </yp:datastore>
          <yp:datastore-xpath-filter xmlns:ex="{EXAMPLE}">
            {path}
          </yp:datastore-xpath-filter>
          {trigger}
        </{operation}-subscription>"""


@pytest.fixture
def peer(router, cleanup):
    """The other end of eth0, which is up."""
    host = cleanup.enter_context(Host("peer"))
    join("eth0", (router, []), (host, []))
    return host


@pytest.fixture
def ncclient(device, router, peer, cleanup):
    return router.call(peers.ncclient_connect, device, "receiver", cleanup)


def test_figures_1_and_2_follow_an_interface(ncclient, peer, yanglint):
    wanted = Node.from_xml(etree.fromstring(FIGURE_1))
    id = ncclient.subscribe(establish(STATUS, on_change()))
    assert take_update(ncclient) == (id, wanted, None, [], False)
    for number, state in enumerate(["down", "up"]):
        peer.ip(f"link set eth0 {state}")
        update = take_update(ncclient)
        assert (update.id, update.patch_id) == (id, number)
        ((operation, target, status),) = update.summary()
        assert (operation, target) == ("replace", f"{ETH0}/oper-status")
        assert status.removeprefix("lower-layer-") == state
    ncclient.call(delete(id))

    id = ncclient.subscribe(establish(STATUS, periodic(10)))
    assert [take_update(ncclient) for _ in range(2)] == [(id, wanted, None, [], False)] * 2
    yanglint.updates(ncclient.notifications)


def test_figures_10_and_14_establish_and_modify(device, ncclient, yanglint):
    every = "<yp:periodic><yp:period>{}</yp:period></yp:periodic>".format
    with device.supplier() as supplier:
        supplier.merge(foo(bar="x") + hops("a"))
        id = ncclient.subscribe(figure("establish", "/ex:foo", every(500)))
        assert take_update(ncclient).contents.get(f"{FOO}/bar") == "x"
        ncclient.call(figure("modify", "/ex:bar", every(250), id))

        def take_modified():
            content = Node.from_xml(take_punctual(ncclient))
            return content.all(f"datastore-contents{BAR}") or None

        until(take_modified, "an update on the new terms")
    assert device.state("yp:period", id) == "250"
    yanglint.updates(ncclient.notifications)
    for request, reply in ncclient.exchanges:
        # yanglint does not take the figures' white space around an identity.
        yanglint.reply(re.sub(rb"\s+(ds:operational)\s+", rb"\1", request), reply)


def test_figures_12_13_and_15_refuse_dampen_and_resync(device, ncclient, yanglint):
    trigger = "<yp:on-change><yp:dampening-period>100</yp:dampening-period></yp:on-change>"
    refusal = ncclient.refusal(figure("establish", "/ex:foo/ex:packets", trigger))
    assert refusal.app_tag == "ietf-yang-push:on-change-unsupported"
    id = ncclient.subscribe(figure("establish", "/ex:foo", trigger))
    assert take_update(ncclient).contents.children == []
    with device.supplier() as supplier:
        supplier.merge(foo(bar="x"))
        assert take_update(ncclient).summary() == [("create", FOO)]
        ncclient.call(f'<resync-subscription xmlns="{YP}"><id>{id}</id></resync-subscription>')
        assert take_update(ncclient).contents.get(f"{FOO}/bar") == "x"
        supplier.merge(foo(bar="y"))
        update = take_update(ncclient)
    assert (update.patch_id, update.summary()) == (0, [("replace", f"{FOO}/bar", "y")])
    yanglint.updates(ncclient.notifications)


def establish_over(curl, path, trigger, terms):
    parameters = {
        "ietf-yang-push:datastore": "ietf-datastores:operational",
        "ietf-yang-push:datastore-xpath-filter": path,
        f"ietf-yang-push:{trigger}": terms,
    }
    output = curl.rpc("establish", **parameters).json()[f"{MODULE}:output"]
    return output["id"], output[URI]


def test_rfc_8650s_modification_is_refused_with_a_hint_and_then_made(device, peer, curl, yanglint):
    device.set("limits.min-period-centiseconds = 3000")
    curl = curl()
    id, uri = establish_over(curl, STATUS, "periodic", {"period": 360000})

    def figure_8(period):
        parameters = {
            "ietf-yang-push:datastore-xpath-filter": "/example-module:foo/example-module:bar",
            "ietf-yang-push:periodic": {"ietf-yang-push:period": period},
        }
        return curl.rpc("modify", id=id, **parameters)

    with curl.follow(uri) as events, device.supplier() as supplier:
        supplier.merge(foo(bar="x", level=1))
        messages = [events.take_text().encode()]
        refused = figure_8(500)
        assert refused.refusal() == (400, "invalid-value")
        assert refused.error()["error-app-tag"] == "ietf-yang-push:period-unsupported"
        assert refused.error()["error-info"] == {
            "ietf-yang-push:modify-subscription-datastore-error-info": {"period-hint": 3000}
        }
        assert figure_8(3000).status == 200
        messages += [events.take_text().encode() for _ in range(2)]
    before, modified, after = map(parse, messages)
    assert Update.of(before).contents.get(f"{ETH0}/oper-status") == "up"
    assert modified.get("ietf-yang-push:periodic/period") == "3000"
    assert Update.of(after).contents.outline() == {FOO[1:]: [{BAR[1:]: ["x"]}]}
    yanglint.updates(messages)


def test_curl_follows_interfaces_on_change_and_resyncs(device, router, peer, curl, yanglint):
    curl, replica, messages = curl(), Replica(), []
    id, uri = establish_over(curl, ALL_INTERFACES, "on-change", {})

    def read_until(condition):
        while not (messages and condition()):
            messages.append(events.take_text().encode())
            replica.apply(Update.of(parse(messages[-1])))

    with curl.follow(uri) as events:
        read_until(lambda: replica.root.get(f"{ETH0}/oper-status") == "up")
        router.ip("link set eth0 down")
        read_until(lambda: replica.root.get(f"{ETH0}/enabled") == "false")
        router.ip("link add br0 type bridge")
        router.ip("link delete eth0")
        read_until(lambda: not replica.root.all(ETH0))
        patched = replica.root
        operation = "/restconf/operations/ietf-yang-push:resync-subscription"
        reply = curl("POST", operation, {"ietf-yang-push:input": {"id": id}}, user="receiver")
        assert reply.status == 200
        read_until(lambda: replica.syncs == 2)
    assert patched.outline() == replica.root.outline()
    assert replica.equals(Node.from_json(curl("GET", f"/restconf/data{ALL_INTERFACES}").json()))
    yanglint.updates(messages)


def test_the_telemetry_example_sends_counters_and_changes(device, router, yanglint, cleanup):
    example = (PROJECT / "examples/telemetry.xml").read_text()
    secure = tls.client(device.credentials("receiver"))
    receiver = cleanup.enter_context(Receiver(secure, port=4335, host=router))
    receiver.listen()
    device.start()
    device.call(edit_config(example))
    yanglint.data("config", device.call(GET_CONFIG)[0])
    session, first = receiver.accept(), {}
    while len(first) < 2:
        if local_name(content := session.take()) == "push-update":
            first[text(content, "yp:id")] = Update.of(Node.from_xml(content)).contents
    lo = f"{ALL_INTERFACES}/interface=lo"
    for id, has, lacks in [("2", "statistics", "enabled"), ("3", "enabled", "statistics")]:
        assert first[id].all(f"{lo}/{has}")
        assert not first[id].all(f"{lo}/{lacks}")
    yanglint.updates(session.notifications)
