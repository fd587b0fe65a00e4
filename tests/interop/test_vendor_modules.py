"""Vendors' modules, and JSON, against pyang and yanglint."""

import copy
import json
import os
import random
import re
import shutil

import pytest
from lxml import etree
from pyang import context, repository

from rig import PROJECT, SUITE, commands, instances, modules
from rig.agent import Agent
from rig.configuration import REPLAY, config, edit_config, subscription, subscriptions
from rig.events import dated, event
from rig.subscribing import (
    FROM_THE_START,
    delete,
    establish,
    leaves,
    nacm,
    operation,
    rule,
    subtree,
    xpath,
)
from rig.xmlns import ALARMS, MONITORING, NOTIFICATION, select, text, texts

KINDS = PROJECT / "tests/data/example-kinds.yang"
# The agent alone sends these modules' notifications.
RESERVED = ("ietf-subscribed-notifications", "ietf-yang-push")
# What yanglint says when an event is sound, and the device's data does not bear it out.
ABOUT_DATA = ("leafref value", "instance-identifier", "not found in the operational")
# Events refer to identities of these kinds, and the published modules define none.
IDENTITIES = """module example-identities { namespace "urn:example:identities"; prefix ei;
    import ietf-alarms { prefix al; } revision 2026-03-01;
    identity overheated { base al:alarm-type-id; } }"""
CARD = "<card><rack>1</rack><name>{}</name><pulled/></card>"


def kinds(name, inner=""):
    return f'<{name} xmlns="urn:example:kinds">{inner}</{name}>'


def as_json(content):
    assert content.tag == f"{{{NOTIFICATION}}}notification-contents-json"
    return json.loads(content.text)


def replay(session, terms=""):
    """All that the stream holds and `terms` lets through, as XML elements."""
    id = session.subscribe(establish(terms + FROM_THE_START))
    contents = session.take_before("replay-completed")
    session.call(delete(id))
    return contents


def replay_json(session):
    id = session.subscribe(establish(FROM_THE_START, encoding="encode-json"))
    contents = []
    while "ietf-subscribed-notifications:replay-completed" not in (each := as_json(session.take())):
        contents.append(each)
    session.call(delete(id))
    return contents


@pytest.fixture
def loaded(new_agent):
    """Its modules are example-kinds, ietf-alarms and the alarm types; it is not started."""
    for path in (KINDS, modules.file_of("ietf-alarms"), SUITE / "example-alarm-types.yang"):
        shutil.copy(path, new_agent.directory / "yang")
    new_agent.set(f'yang.library = ["{modules.PUBLISHED}"]')
    return new_agent


@pytest.fixture(scope="module")
def everything(binary, scratch):
    """An agent with all of pyang's modules, and those as pyang compiles them."""
    with Agent(binary, scratch / "everything") as agent:
        own = agent.directory / "yang"
        (own / "example-identities.yang").write_text(IDENTITIES)
        shutil.copy(KINDS, own)
        agent.set(f'yang.modules = ["yang", "{modules.PUBLISHED}"]')
        agent.start()
        places = [own, *modules.PUBLISHED.iterdir()]
        compiler = context.Context(repository.FileRepository(os.pathsep.join(map(str, places))))
        files = {path.stem: path for place in places for path in place.glob("*.yang")}
        for path in files.values():
            compiler.add_module(str(path), path.read_text())
        compiler.validate()
        yield agent, {each.arg: each for each in compiler.modules.values()}, files


def test_all_of_pyangs_modules_load_and_are_listed(everything):
    agent, compiled, _ = everything
    assert "error" not in agent.log()
    listed = {each.name: each for each in modules.advertised(agent.get().find("{*}yang-library"))}
    real = {name: each for name, each in compiled.items() if each.keyword == "module"}
    assert len(real) > 60
    assert real.keys() - listed.keys() == {"ietf-restconf-monitoring"}
    for name in real.keys() & listed.keys():
        assert listed[name].revision == real[name].i_latest_revision
    assert set(listed["ietf-alarms"].features) == real["ietf-alarms"].i_features.keys()
    assert listed["ietf-yang-push"].implemented
    assert listed["ietf-yang-push"].features == ["on-change"]


def spoiled(rng, good):
    """Copies of an event, each with one node dropped, or given a strange value or child.

    None has a node twice, which yanglint lets pass in a notification.
    """
    for how in ("drop", "drop", "drop", "", "-1", "4294967296", "é", "child"):
        bad = copy.deepcopy(good)
        if inner := list(bad.iter())[1:]:
            node = rng.choice(inner)
            if how == "drop":
                node.getparent().remove(node)
            elif how == "child":
                etree.SubElement(node, node.tag + "-absent")
            elif not len(node):
                node.text = how
            yield bad


def test_every_notification_is_judged_and_converted_as_yanglint_does(everything, directory):
    agent, compiled, files = everything
    rng, converted, verdicts = random.Random(1), [], []

    def yanglint(maker, content):
        (directory / "event.xml").write_bytes(etree.tostring(content))
        (directory / "data.xml").write_bytes(b"".join(map(etree.tostring, maker.operational)))
        return commands.attempt(
            *("yanglint", "-ii", "-t", "notif", "-f", "json"),
            *(["-O", directory / "data.xml"] if len(maker.operational) else []),
            *(f"--path={place}" for place in modules.PUBLISHED.iterdir()),
            *(files[name] for name in sorted(maker.modules)),
            directory / "event.xml",
            env=os.environ | {"TZ": "UTC"},
        )

    tops = [each for each in compiled.values() if each.arg not in RESERVED]
    for notification in (each for top in tops for each in instances.notifications(top)):
        maker = instances.Maker(compiled, rng)
        good = maker.event(notification)
        for content in (good, *spoiled(rng, good)):
            done, shown = yanglint(maker, content), etree.tostring(content, encoding="unicode")
            is_valid = done.returncode == 0 and "err :" not in done.stderr
            assert is_valid or content is not good, done.stderr
            if is_valid or not any(words in done.stderr for words in ABOUT_DATA):
                refusals = agent.offer([shown])
                # yanglint 2.1 misses mandatory nodes in a notification, so there pyang judges.
                lack = re.search(r'<(\S+)> is missing|the choice "(\S+)"', str(refusals))
                if is_valid and lack and content is not good:
                    assert (lack[1] or lack[2]) in instances.mandatory_names(notification)
                    continue
                assert (refusals == []) == is_valid, (shown, refusals, done.stderr)
                verdicts.append(is_valid)
                converted += [json.loads(done.stdout)] if is_valid else []
    assert min(verdicts.count(True), verdicts.count(False)) > 80

    assert agent.offer(map(json.dumps, converted)) == []
    with agent.session() as session:
        assert replay_json(session) == converted * 2


def test_a_broken_module_is_reported_and_stops_nothing_else(loaded):
    broken = loaded.directory / "yang/broken.yang"
    broken.write_text("module broken {\n  namespace urn:b; prefix b;\n  leef x;\n}\n")
    done = commands.attempt(loaded.binary, "check", "--config", loaded.settings)
    assert (done.returncode, f"{broken}, line 3" in done.stderr) == (1, True)
    loaded.start()
    assert f"{broken}, line 3" in loaded.log()
    (refusal,) = loaded.offer([event(0), kinds("shapes", "<slot>10</slot>"), event(1)])
    assert refusal[:2] == (2, "invalid")
    assert refusal.message.startswith("/example-kinds:shapes/slot: ")


def test_loaded_modules_are_in_the_library_and_can_be_fetched(loaded, yanglint):
    loaded.set('yang.features.ietf-alarms = ["alarm-history"]')
    loaded.start()
    data = loaded.get()
    listed = {each.name: each for each in modules.advertised(data.find("{*}yang-library"))}
    assert listed["ietf-alarms"].features == ["alarm-history"]
    assert listed["example-kinds"].features == ["fans", "lasers"]
    yanglint.data("get", data)
    request = operation("get-schema", leaves(identifier="example-kinds"), MONITORING)
    assert loaded.call(request)[0].text == KINDS.read_text()


def test_filters_know_the_modules(loaded):
    loaded.start()
    causes = ["<cause>heat</cause><colour>red</colour>", "<cause>fire</cause><lamps>a</lamps>"]
    assert loaded.offer([*(kinds("values", each) for each in causes), event(0)]) == []
    with loaded.session() as session:
        for expression, count in [
            ("/example-kinds:values", 2),
            ("/*[derived-from(cause, 'example-kinds:heat')]", 1),
            ("/*[derived-from-or-self(cause, 'example-kinds:heat')]", 2),
            ("/example-kinds:*[enum-value(colour) = 7 or bit-is-set(lamps, 'a')]", 2),
            ("/ietf-alarms:*[enum-value(perceived-severity) >= 5]", 1),
            ("/*[derived-from(alarm-type-id, 'ietf-alarms:alarm-type-id')]", 1),
        ]:
            assert len(replay(session, xpath(expression))) == count, expression


def test_a_filter_whose_module_has_gone_holds_its_subscription_and_stops_nothing(loaded, receiver):
    module = loaded.directory / "yang" / KINDS.name
    loaded.start()
    hot = xpath("/*[derived-from(cause, 'example-kinds:heat')]")
    loaded.configure(subscription(receiver, REPLAY + hot))
    loaded.stop()
    module.unlink()
    loaded.start()
    assert "not loaded" in loaded.state("hw:invalid-reason")
    assert loaded.offer([kinds("values", "<cause>fire</cause>")]) == []
    loaded.stop()
    shutil.copy(KINDS, module)
    loaded.start()
    assert len(receiver.accept().take_before("replay-completed")) == 2


def test_access_rules_know_the_modules_and_their_nested_notifications(loaded, receiver):
    loaded.start()
    loaded.offer([kinds("values"), *(kinds("chassis", CARD.format(name)) for name in "ab")])
    loaded.configure(subscription(receiver))
    session = receiver.accept()
    session.expect("subscription-started")
    card = "/example-kinds:chassis/card"
    for rules, default, expected in [
        ([rule("deny", module_name="example-kinds")], "permit", []),
        ([rule("deny", f"{card}[name='a']")], "permit", ["values", "b"]),
        ([rule("deny", "/")], "permit", ["values"]),
        ([rule("permit", f"{card}/name")], "deny", []),
        ([rule("permit", notification_name="*")], "deny", ["values"]),
        ([rule("permit", "/example-kinds:chassis")], "deny", ["a", "b"]),
    ]:
        streams = rule("permit", "/sn:streams")
        loaded.call(edit_config(nacm(streams, *rules, read_default=default)))
        assert [each.findtext(".//{*}name") or "values" for each in replay(session)] == expected


def test_an_event_with_no_module_is_never_dropped_in_either_encoding(agent):
    own = {"acme-system:fan": {"rpm": 9000, "blades": [{"id": 1}], "text": "<hot>"}}
    assert agent.offer(['<fan xmlns="urn:acme"><rpm>1</rpm></fan>', json.dumps(own)]) == []
    with agent.session() as session:
        opaque, same = replay_json(session)
        _, made_up = replay(session)
    assert same == own
    assert etree.fromstring(opaque["homeward-events:opaque-event"]["xml"])[0].text == "1"
    assert (made_up.tag, made_up[0].text) == ("{urn:homeward:module:acme-system}fan", "9000")


def test_a_json_event_may_point_into_a_module_that_is_not_loaded(agent):
    edits = [{"target": "/acme:system/name", "operation": "merge"}]
    change = {"changed-by": {"server": [None]}, "edit": edits}
    event = {"ietf-netconf-notifications:netconf-config-change": change}
    refusals = agent.offer(map(json.dumps, [event, {"/acme:fan": {}}, {"acme:fan": {"a:b:c": 1}}]))
    assert [each.number for each in refusals] == [2, 3]
    with agent.session() as session:
        assert replay_json(session) == [event]


def test_strict_refuses_an_event_with_no_module(loaded):
    loaded.set("yang.strict = true")
    loaded.start()
    refusals = loaded.offer([event(0), event(1), '{"acme:fan": {}}'])
    assert [(each.number, "yang.strict" in each.message) for each in refusals] == [
        (2, True),
        (3, True),
    ]


def test_json_cannot_forge_a_state_change(agent):
    (refusal,) = agent.offer(['{"ietf-subscribed-notifications:replay-completed": {"id": 1}}'])
    assert refusal.code == "forbidden"


def test_a_configured_receiver_gets_json_that_survives_a_crash(loaded, receiver, yanglint):
    loaded.start()
    quoted = {"example-kinds:values": {"either": "5"}}
    wrapped = {"ietf-restconf:notification": {"eventTime": "2020-01-01T00:00:00Z", **quoted}}
    assert loaded.offer([dated(0, "2020-01-01T00:00:00Z"), json.dumps(wrapped)]) == []
    terms = (
        REPLAY + leaves(encoding="encode-json", dscp=8) + xpath("/a:* | /*", f'xmlns:a="{ALARMS}"')
    )
    loaded.configure(subscription(receiver, terms))
    loaded.kill()
    loaded.start()
    session = receiver.accept()
    started, alarm, same, completed = (as_json(session.take()) for _ in range(4))
    assert (same, session.event_time(2)) == (quoted, "2020-01-01T00:00:00Z")
    assert alarm["ietf-alarms:alarm-notification"]["alarm-text"] == "Liaison coupée & 光纤 <断>"
    (terms,) = started.values()
    assert terms["stream-xpath-filter"] == "/ietf-alarms:* | /*"
    for each in (started, alarm, completed):
        yanglint.json("notif", each)


def test_the_commands_take_and_give_json(loaded, receiver, yanglint):
    def homeward(*words, **options):
        return commands.run(loaded.binary, *words, "--config", loaded.settings, **options)

    loaded.start()
    wanted = subtree(kinds("values", "<colour>red</colour>"))
    xml = config(
        subscriptions(subscription(receiver, REPLAY + wanted)), nacm(rule("deny", "/sn:filters"))
    )
    homeward("edit-config", "-", input=xml)
    printed = homeward("get-config", "--json")
    yanglint.json("config", json.loads(printed))
    yanglint.json("data", json.loads(homeward("get", "--json")))
    homeward("edit-config", "-", "--default-operation", "replace", input="{}")
    assert select(loaded.get(), "sn:subscriptions") == []
    homeward("edit-config", "-", input=printed)
    assert homeward("get-config", "--json") == printed

    colours = [{"example-kinds:values": {"colour": each}} for each in ("green", "red")]
    homeward("emit", input=json.dumps(colours, indent=2))
    session = receiver.accept()
    assert [each[0].text for each in session.take_before("replay-completed")[1:]] == ["red"]
    entry = {"@": {"ietf-netconf:operation": "delete"}, "id": 1}
    removal = {"ietf-subscribed-notifications:subscriptions": {"subscription": [entry]}}
    homeward("edit-config", "-", input=json.dumps(removal))
    assert text(session.expect("subscription-terminated"), "sn:id") == "1"
    assert texts(loaded.get(), "sn:subscriptions") == []
