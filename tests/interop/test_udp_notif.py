"""UDP-notif (draft-ietf-netconf-udp-notif-26), and the envelope of ietf-yp-notification."""

import json
import os
import subprocess
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace

import pytest
from lxml import etree

from rig import SUITE, configuration
from rig.commands import run
from rig.configuration import ACKNOWLEDGED, GET_CONFIG, REPLAY, edit_config, subscriptions
from rig.events import alarm, event, numbers_of
from rig.subscribing import create, establish, nacm, rule
from rig.udp_notif import JSON, XML, Socket, envelope, instance, subscription
from rig.waiting import until
from rig.xmlns import SNR, local_name, select, text

AS_XML = "<encoding>encode-xml</encoding>"
STARTED = "ietf-subscribed-notifications:subscription-started"


@pytest.fixture
def agent(new_agent):
    new_agent.set("udp-notif.enabled = true")
    new_agent.set('host-name = "r1.example.net"')
    new_agent.start()
    return new_agent


@pytest.fixture
def collector(cleanup):
    return cleanup.enter_context(Socket())


def content(message):
    return etree.fromstring(message.payload)[1]


def test_it_is_refused_and_unlisted_unless_the_settings_allow_it(agent, collector):
    agent.configure(subscription(), instance(collector))
    collector.take()
    agent.stop()
    agent.unset("udp-notif.enabled")
    agent.start()
    assert "udp-notif.enabled" in until(lambda: agent.state("hw:last-error"), "the last error")
    assert not select(agent.get(), "//lib:name[contains(., 'udp')]")
    with agent.session() as session:
        for entry in (subscription(id=2), instance(collector, name="b"), envelope()):
            refusal = session.refusal(edit_config(subscriptions(entry)))
            assert "udp-notif.enabled" in refusal.message


def test_each_notification_is_a_message_with_the_next_id(agent, collector, yanglint):
    agent.call(edit_config(nacm(rule("deny", module_name="ietf-vrrp"))))
    agent.publish(range(8))
    terms = f"{REPLAY}{AS_XML}<stream-xpath-filter>not(//*='port-2')</stream-xpath-filter>"
    agent.configure(subscription(terms), instance(collector))
    messages = [collector.take() for _ in range(5)]
    assert numbers_of([content(each) for each in messages[1:-1]]) == [0, 4, 6]
    assert {(each.media_type, each.publisher) for each in messages} == {
        (XML, messages[0].publisher)
    }
    assert [(b.id - a.id) % 2**32 for a, b in pairwise(messages)] == [1] * 4
    yanglint.notifications([each.payload for each in messages])
    agent.await_state("hw:backlog", "0")
    yanglint.data("config", agent.call(GET_CONFIG)[0])
    yanglint.data("get", agent.get())
    status = json.loads(run(agent.binary, "status", "--json", "--config", agent.settings))
    ((receiver,),) = (each["receivers"] for each in status["subscriptions"])
    assert (receiver["peer"], receiver["state"]) == (f"127.0.0.1:{collector.port}", "active")


def test_json_is_the_default_and_the_envelope_is_switched_by_its_leaf(agent, collector, yanglint):
    agent.configure(subscription(), instance(collector))
    first = collector.take()
    assert first.media_type == JSON
    assert STARTED in json.loads(first.payload)["ietf-notification:notification"]
    agent.configure(envelope())
    assert b'notification:notification":' in (last := collector.take().payload)
    assert b"subscription-terminated" in last
    agent.publish([0])
    payloads = [collector.take().payload for _ in range(2)]
    envelopes = [json.loads(each)["ietf-yp-notification:envelope"] for each in payloads]
    assert [(each["hostname"], each["sequence-number"]) for each in envelopes] == [
        ("r1.example.net", 1),
        ("r1.example.net", 2),
    ]
    assert list(envelopes[0]["contents"]) == [STARTED]
    yanglint.structures(payloads)
    agent.stop()
    agent.start()
    again = collector.take()
    assert (again.publisher, b"envelope" in again.payload) == (first.publisher, True)


def test_the_envelope_holds_for_every_subscription_but_those_of_rfc_5277(agent, yanglint, cleanup):
    before, old, after = (cleanup.enter_context(agent.session()) for _ in range(3))
    before.subscribe(establish())
    old.call(create())
    agent.configure(envelope())
    before.expect("subscription-terminated")
    after.subscribe(establish())
    agent.publish([0])
    assert old.take_events(1) == [0]
    raw = after._receive()
    assert numbers_of(select(etree.fromstring(raw), "/iypn:envelope/iypn:contents/*")) == [0]
    yanglint.structures([raw])
    words = ["subscribe", "--since", "1h", "--until", "+1s", "--config", agent.settings]
    assert ["port-0" in line for line in run(agent.binary, *words).splitlines()] == [True]


@pytest.mark.parametrize(
    ("options", "most"), [("", 1400), ("<max-segment-size>9000</max-segment-size>", 9000)]
)
def test_a_long_message_goes_in_segments(agent, collector, options, most):
    agent.configure(subscription(AS_XML), instance(collector, options))
    collector.take()
    assert agent.offer([alarm(0, "光" * 40_000)]) == []
    message = collector.take()
    assert text(content(message), "al:alarm-text") == "光" * 40_000
    assert set(message.lengths[:-1]) == {most}


def test_a_record_that_cannot_be_carried_is_announced(agent, collector):
    whole = "<enable-segmentation>false</enable-segmentation>"
    agent.configure(subscription(AS_XML), instance(collector, whole))
    collector.take()
    assert agent.offer([alarm(0, "x" * 5000), alarm(1, "x" * 70_000), event(2)]) == []
    first, gap, last = (collector.take() for _ in range(3))
    assert (len(first.lengths), text(content(gap), "hw:skipped-records")) == (1, "1")
    assert numbers_of([content(last)]) == [2]
    assert agent.state("hw:skipped-records") == "1"


def test_a_collector_that_is_known_to_be_down_keeps_its_backlog(agent, cleanup):
    with Socket() as gone:
        agent.configure(subscription(AS_XML), instance(gone))
        first = gone.take()
    agent.publish(range(5))
    until(lambda: "refused" in (agent.state("hw:last-error") or ""), "the last error")
    assert agent.state("hw:backlog") == "5"
    with agent.frozen():
        back = cleanup.enter_context(Socket(port=gone.port))
    while local_name(content(again := back.take())) != "subscription-started":
        pass
    assert (again.publisher, 0 < (again.id - first.id) % 2**32 < 1000) == (first.publisher, True)
    assert numbers_of([content(back.take()) for _ in range(5)]) == list(range(5))


def test_a_replay_is_paced(new_agent, collector):
    new_agent.set("udp-notif = { enabled = true, kilobits-per-second = 8 }")
    new_agent.start()
    new_agent.publish(range(1000))
    new_agent.configure(subscription(REPLAY), instance(collector))
    for _ in range(20):
        collector.take()
    # At a kilobyte a second after the first 16, this many would take minutes.
    assert int(new_agent.state("sn:sent-event-records")) < 300


def test_a_changed_instance_moves_its_subscriptions(agent, collector, cleanup):
    agent.configure(subscription(AS_XML), instance(collector))
    collector.take()
    other = cleanup.enter_context(Socket())
    with Socket() as local:
        binding = f"<local-address>127.0.0.2</local-address><local-port>{local.port}</local-port>"
    agent.configure(instance(other, binding))
    assert local_name(content(collector.take())) == "subscription-terminated"
    assert local_name(content(other.take())) == "subscription-started"
    assert other.source == ("127.0.0.2", local.port)


def test_what_cannot_work_is_refused(agent, collector):
    agent.configure(subscription(), instance(collector))
    stored = etree.tostring(agent.call(GET_CONFIG))
    over_tls = SimpleNamespace(transport="netconf-tls", address="127.0.0.1", port=1)
    reference = f'<receiver-instance-ref xmlns="{SNR}">collector</receiver-instance-ref>'
    cases = [
        (subscription(name="absent"), "no instance"),
        (f'<receiver-instances xmlns="{SNR}" nc:operation="delete"/>', "no instance"),
        (subscription(AS_XML, id=2), "the same encoding"),
        (subscription(options=ACKNOWLEDGED), "does not go with the transport udp-notif"),
        (configuration.subscription(over_tls, id=2, options=reference), "does not go with"),
        (instance(collector, "<max-segment-size>16</max-segment-size>"), "at least 64"),
        (instance(collector, "<local-address>::1</local-address>"), "cannot reach"),
        (instance(collector, "<dtls/>"), "dtls"),
        (instance(SimpleNamespace(address="::1", port=0)), "port 0"),
        (instance(collector, name="b").replace("remote-port", "local-port"), "remote-port"),
    ]
    with agent.session() as session:
        for entry, words in cases:
            assert words in session.refusal(edit_config(subscriptions(entry))).message
    assert etree.tostring(agent.call(GET_CONFIG)) == stored


@pytest.mark.long
@pytest.mark.parametrize("has_envelope", ["true", "false"])
def test_netgauze_reassembles_and_decodes_the_messages(agent, cleanup, has_envelope):
    target = Path(os.environ["HOMEWARD_DAEMONS"]).with_name("interop-decoder")
    manifest = ["--manifest-path", SUITE / "decoder/Cargo.toml", "--target-dir", target]
    run("cargo", "build", "--locked", "--examples", *manifest, timeout=3600)
    decoder = subprocess.Popen(
        [target / "debug/examples/decoder"], stdout=subprocess.PIPE, text=True
    )
    cleanup.callback(cleanup.enter_context(decoder).kill)
    port = SimpleNamespace(address="127.0.0.1", port=int(decoder.stdout.readline()))
    assert agent.offer([event(0), alarm(1, "x" * 100_000)]) == []
    small = "<max-segment-size>200</max-segment-size>"
    agent.configure(subscription(REPLAY), instance(port, small), envelope(has_envelope))
    messages = [json.loads(decoder.stdout.readline()) for _ in range(4)]
    agent.configure(configuration.change("<purpose>new</purpose>"))
    messages.append(json.loads(decoder.stdout.readline()))
    agent.configure(configuration.deletion())
    messages.append(json.loads(decoder.stdout.readline()))
    assert [(b["id"] - a["id"]) % 2**32 for a, b in pairwise(messages)] == [1] * 5
    assert "x" * 100_000 in json.dumps(messages[2]["payload"])
    # It has types for these state changes and for YANG-Push, and not for a device's own events.
    known = [messages[at]["decoded"] for at in (0, 4, 5)]
    assert known == [f"Subscription{name}" for name in ("Started", "Modified", "Terminated")]
