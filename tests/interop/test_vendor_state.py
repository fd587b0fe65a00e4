"""State in the less common shapes that a vendor's module may give it."""

import json

import pytest

from rig.commands import attempt
from rig.configuration import edit_config, subscription, subscriptions
from rig.curl import MODULE, Curl
from rig.pushing import FOO, HOUR, establish, fan, foo, get_data, on_change, periodic, target
from rig.subscribing import leaves, operation
from rig.updates import take_update

BOX = "/example-box:box"
SOURCE = """module example-box {
  yang-version 1.1; namespace "urn:ietf:params:xml:ns:yang:example-box"; prefix b;
  import ietf-netconf-acm { prefix nacm; }
  grouping used { leaf by-uses { type string; } }
  container box {
    config false;
    leaf open { type string; }
    choice first { nacm:default-deny-all; leaf by-choice { type string; } }
    choice second { case only { nacm:default-deny-all; leaf by-case { type string; } } }
    uses used { nacm:default-deny-all; }
    anydata more;
  }
  augment /box { nacm:default-deny-all; leaf by-augment { type string; } }
}"""
SECRETS = ["by-choice", "by-case", "by-uses", "by-augment"]


def box(content):
    return operation("box", content, "urn:ietf:params:xml:ns:yang:example-box")


@pytest.fixture
def device(device):
    (device.directory / "yang/example-box.yang").write_text(SOURCE)
    return device


def views(session, selection):
    """What `get-data` and each kind of subscription give."""
    yield get_data(session, selection)
    for trigger in (periodic(HOUR), on_change()):
        session.call(establish(selection, trigger))
        yield take_update(session).contents


def test_default_deny_all_holds_below_a_choice_a_case_a_uses_and_an_augment(device, log_in):
    readers = [(log_in(), []), (log_in("admin"), SECRETS)]
    with device.supplier() as supplier:
        supplier.merge(box(leaves(**dict.fromkeys(["open", *SECRETS], "x"))))
        for session, secrets in readers:
            for data in views(session, BOX):
                (given,) = data.all(BOX)
                assert {leaf.name for leaf in given.children} == {"open", *secrets}


@pytest.mark.parametrize("selection", [f"{BOX}/more/lid", box("<more><lid/></more>")])
def test_a_filter_reaches_into_anydata(device, log_in, selection):
    session = log_in()
    with device.supplier() as supplier:
        supplier.merge(box(leaves(open="x", more=leaves(lid="shut"))))
        for data in views(session, selection):
            assert (data.get(f"{BOX}/more/lid"), data.get(f"{BOX}/open")) == ("shut", None)
        supplier.merge(box(leaves(more=leaves(lid="ajar"))))
        (edit,) = take_update(session).edits
    assert (edit.target, edit.value.get("lid")) == (f"{BOX}/more", "ajar")


@pytest.mark.parametrize("inner", [None, {"bar": None}, {"fan": None}, {"tag": [None, "x"]}])
def test_emit_refuses_null(device, log_in, inner):
    session = log_in()
    with device.supplier() as supplier:
        supplier.merge(foo(bar="x"))
        words = [device.binary, "emit", "--config", device.settings, "--state"]
        done = attempt(*words, input=json.dumps({"example-module:foo": inner}))
        assert (done.returncode, "null" in done.stderr) == (1, True), done.stderr
        assert get_data(session, FOO).outline() == {FOO[1:]: [{"example-module:bar": ["x"]}]}


def test_restconf_finds_a_presence_container_that_is_empty(device, receiver):
    curl = Curl(device, device.listen("restconf"), "2")
    device.start()
    with device.supplier() as supplier:
        supplier.merge(foo(fan("failed", "<alarm/>") + fan("sound")))
        alarm = f"/restconf/data{FOO}/fan=a,{{}}/alarm".format
        assert curl("GET", alarm("failed")).json() == {"example-module:alarm": {}}
        assert curl("GET", alarm("sound")).status == 404

    entry = subscription(receiver, target(FOO) + on_change(), stream=None)
    device.call(edit_config(subscriptions(entry)))
    first = f"/restconf/data/{MODULE}:subscriptions/subscription=1"
    trigger = {"ietf-yang-push:on-change": {}}
    assert curl("GET", f"{first}/ietf-yang-push:on-change?content=config").json() == trigger
    assert curl("POST", first, trigger).status == 409
    assert curl("PUT", f"{first}/ietf-yang-push:on-change", trigger).status == 204
    assert curl("GET", f"{first}/ietf-yang-push:periodic").status == 404
