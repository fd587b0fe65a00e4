"""`homeward receive`: every transport at once, signatures, gaps, and each event exactly once."""

import json
import os
import random
import shutil
import signal
import socket
import struct
import subprocess
import threading
import time
from pathlib import Path

import pytest

from rig import certificates, udp_notif
from rig.agent import Agent
from rig.bundles import headers
from rig.collector import FLAGS, numbers
from rig.commands import attempt, run, with_file_replaced
from rig.configuration import ACKNOWLEDGED, KEEPALIVE, REPLAY, RESUME, edit_config, subscription
from rig.events import alarm
from rig.network import Host, join
from rig.waiting import PATIENCE, until

AS_XML = "<encoding>encode-xml</encoding>"


def entry(collector, transport="netconf-tls", terms=RESUME, id=1):
    return subscription(collector.endpoints[transport], terms, id=id, options=ACKNOWLEDGED)


def await_numbers(collector, wanted):
    until(lambda: len(numbers(collector.lines())) >= len(wanted), "the events")
    assert numbers(collector.lines()) == list(wanted)


def curl(agent, collector, body, *options, resource="relay-notification"):
    """Returns the status."""
    own = agent.credentials("agent")
    url = f"https://localhost:{collector.endpoints['https'].port}/any/{resource}"
    words = ["--cert", own.certificate, "--key", own.key, "--cacert", own.trusted, *options]
    words += ["-s", "--noproxy", "*", "-o", "/dev/null", "-w", "%{http_code}"]
    words += ["-H", "Content-Type: application/" + ("xml" if body[0] == "<" else "json")]
    return int(run("curl", *words, "--data-binary", "@-", url, input=body))


def test_many_devices_are_taken_at_once_over_every_transport(
    new_agent, new_collector, binary, directory, cleanup
):
    signers = new_agent.credentials("agent").certificate
    collector = new_collector("--signers", signers, transports=list(FLAGS)).start()
    for index, (transport, endpoint) in enumerate([*collector.endpoints.items()] * 2):
        device = cleanup.enter_context(Agent(binary, directory / str(index)))
        shutil.copytree(directory / "keys", device.directory / "keys", dirs_exist_ok=True)
        device.set("udp-notif.enabled = true")
        device.start()
        device.call(edit_config(headers("message-signature")))
        device.publish(range(100 * index, 100 * index + 50))
        if transport == "udp-notif":
            small = udp_notif.instance(endpoint, "<max-segment-size>200</max-segment-size>")
            device.configure(udp_notif.subscription(REPLAY + AS_XML), small, udp_notif.envelope())
        else:
            device.configure(entry(collector, transport))
    lines = collector.await_lines(8 * 52)
    for index, transport in enumerate([*FLAGS] * 2):
        own = numbers(line for line in lines if line["transport"] == transport)
        assert [n % 100 for n in own if n // 100 == index] == list(range(50))
    seen = {(line["transport"], line["device"][:7], line.get("signature")) for line in lines}
    assert seen == {
        ("netconf-tls", "agent", "good"),
        ("netconf-ssh", "SHA256:", "good"),
        ("https", "agent", "good"),
        ("udp-notif", "127.0.0", None),
    }


def test_an_event_is_stored_once_whichever_subscriptions_bring_it(agent, new_collector):
    collector = new_collector(transports=["netconf-tls", "https"]).start()
    text = "two\nlines \u202e \x9b"
    assert agent.offer([alarm(0, text)]) == []
    agent.configure(entry(collector))
    await_numbers(collector, [0])
    # The first session's replay-completed must not come after the second's.
    collector.await_lines(3)
    agent.configure(entry(collector, "https", RESUME + "<encoding>encode-json</encoding>", id=2))
    lines = collector.await_lines(5)
    (line,) = (line for line in lines if "id" in line)
    assert (line["subscriptions"], line["id"], line["name"]) == ([1], 0, "alarm-notification")
    assert "ietf-subscribed-notifications:replay-completed" in lines[-1]["json"]
    assert collector.output.read_text().replace("\n", "").isprintable()


@pytest.mark.parametrize("encoding", ["xml", "json"])
def test_a_message_with_a_bad_signature_or_none_is_not_taken(
    agent, new_collector, new_server, encoding
):
    server = new_server(capabilities=["urn:ietf:params:xml:ns:yang:ietf-notification-messages"])
    agent.call(edit_config(headers("notification-signature")))
    agent.configure(subscription(server, f"<encoding>encode-{encoding}</encoding>"))
    body = until(lambda: server.posts[0].body.decode() if server.posts else None, "a message")
    collector = new_collector("--require-signatures", transports=["https"]).start()
    assert curl(agent, collector, body.replace("NETCONF", "NETCONG")) == 403
    assert curl(agent, collector, body.replace("notification-footer", "other")) == 403
    assert curl(agent, collector, body[:-9]) == 400
    assert curl(agent, collector, body, resource="other") == 404
    assert collector.lines() == []
    assert [curl(agent, collector, body, each) for each in ("--http1.1", "--http2")] == [204, 204]
    assert [line["signature"] for line in collector.lines()] == ["good", "good"]


def test_the_drafts_plain_json_is_taken_from_a_device_with_the_right_name(new_agent, new_collector):
    event = {"example-mod:event": {"severity": "major"}}
    body = {"ietf-https-notif:notification": {"eventTime": "2013-12-21T00:01:00Z", **event}}
    collector = new_collector("--device-name", "localhost", transports=["https"]).start()
    assert curl(new_agent, collector, json.dumps(body, indent=2).replace("\n", "\r\n")) == 204
    assert [(line["time"][:4], line["json"]) for line in collector.lines()] == [("2013", event)]
    other = new_collector("--device-name", "other.example", transports=["https"]).start()
    with pytest.raises(AssertionError):
        curl(new_agent, other, json.dumps(body))
    other.await_log("does not name other.example")


def test_a_signer_that_is_not_listed_is_not_taken_over_ssh(agent, new_collector, directory):
    other = certificates.make(directory, "other")
    agent.call(edit_config(headers("message-signature")))
    strict = new_collector("--signers", other.path, transports=["netconf-ssh"]).start()
    lax = new_collector(transports=["netconf-ssh"]).start()
    agent.configure(entry(strict, "netconf-ssh"), entry(lax, "netconf-ssh", id=2))
    strict.await_log("does not verify")
    assert (strict.lines(), lax.await_lines(1)[0]["signature"]) == ([], "unchecked")


def test_gaps_are_reported(new_agent, new_collector):
    new_agent.set("limits.journal-bytes = 65536")
    new_agent.start()
    collector = new_collector(transports=["netconf-tls", "udp-notif"])
    new_agent.configure(entry(collector))
    new_agent.publish(range(1000))
    skipped = collector.start().await_lines(1)[0]["skipped-records"]
    await_numbers(collector, range(skipped, 1000))
    collector.await_log(f"skipped {skipped} records")

    payload = b'{"ietf-notification:notification":{"eventTime":"2024-02-10T08:00:11Z","m:e":{}}}'
    with socket.socket(type=socket.SOCK_DGRAM) as device:
        device.connect(collector.endpoints["udp-notif"][1:])
        device.send(b"noise")
        for id in (7, 7, 11):
            device.send(struct.pack("!BBHII", 0x21, 12, 12 + len(payload), 2, id) + payload)
    lines = collector.await_lines(2 + 1000 - skipped + 3)
    datagrams = [line for line in lines if line["transport"] == "udp-notif"]
    assert [line.get("missing-messages") for line in datagrams] == [None, 3, None]


def test_the_file_can_be_rotated_and_has_one_writer(agent, new_collector):
    collector = new_collector().start()
    agent.configure(entry(collector))
    agent.publish(range(5))
    await_numbers(collector, range(5))
    words = ["--listen-udp", "127.0.0.1:0", "--output", collector.output]
    assert "another collector" in attempt(agent.binary, "receive", *words).stderr
    old = collector.output.rename(collector.directory / "old")
    collector.process.send_signal(signal.SIGHUP)
    collector.await_log("anew")
    collector.kill()
    collector.start()
    agent.configure(entry(collector, id=2))
    agent.publish(range(5, 8))
    agent.await_state("hw:backlog", "0", id=2)
    assert (numbers(collector.lines(old)), numbers(collector.lines())) == ([*range(5)], [5, 6, 7])
    collector.process.terminate()
    assert collector.process.wait(PATIENCE) == 0


def test_what_cannot_be_written_is_not_acknowledged(agent, new_collector):
    collector = new_collector()
    collector.launcher = ["prlimit", "--fsize=20000"]
    agent.publish(range(200))
    collector.start()
    agent.configure(entry(collector))
    assert collector.process.wait(PATIENCE) == 1
    assert "cannot write to" in collector.log()
    collector.launcher = []
    await_numbers(collector.start(), range(200))


def test_rsyslog_follows_the_file(agent, new_collector, directory, cleanup):
    collector, daemons = new_collector().start(), Path(os.environ["HOMEWARD_DAEMONS"])
    forwarded = directory / "forwarded"
    (directory / "rsyslog.conf").write_text(f"""
        global(workDirectory="{directory}" maxMessageSize="1m")
        module(load="imfile")
        input(type="imfile" file="{collector.output}" tag="homeward")
        template(name="line" type="string" string="%msg%\\n")
        action(type="omfile" file="{forwarded}" template="line")""")
    (modules,) = daemons.glob("usr/lib/*/rsyslog")
    words = ["-n", "-iNONE", "-f", directory / "rsyslog.conf", "-M", modules]
    environment = {"LD_LIBRARY_PATH": modules.parent}
    rsyslog = subprocess.Popen([daemons / "usr/sbin/rsyslogd", *words], env=environment)
    cleanup.callback(cleanup.enter_context(rsyslog).kill)
    agent.configure(entry(collector))
    agent.publish(range(500))
    until(lambda: forwarded.exists() and len(collector.lines(forwarded)) == 502, "rsyslog")
    assert numbers(collector.lines(forwarded)) == list(range(500))


class Load(threading.Thread):
    """Publishes numbered events, each once, and keeps the numbers of those that were accepted."""

    def __init__(self, agent):
        super().__init__(daemon=True)
        self.agent, self.accepted, self.stopping = agent, [], threading.Event()

    def run(self):
        first = 0
        while not self.stopping.wait(0.01):
            batch = range(first, first := first + 5)
            try:
                self.agent.publish(batch)
            except (OSError, AssertionError):
                continue
            self.accepted += batch


@pytest.mark.parametrize("transport", ["netconf-tls", "https"])
def test_every_accepted_event_is_stored_once_and_in_order_through_kills_and_cuts(
    new_agent, new_collector, router, directory, cleanup, pytestconfig, transport
):
    host = cleanup.enter_context(Host("collector"))
    join("eth0", (router, ["192.0.2.1/24"]), (host, ["192.0.2.10/24"]))
    hosts = directory / "hosts"
    hosts.write_text("192.0.2.10 localhost\n")
    new_agent.launcher = [*router.launcher, *with_file_replaced("/etc/hosts", hosts)]
    collector = new_collector(
        "--device-name", "localhost", transports=[transport], address="192.0.2.10"
    )
    collector.launcher = host.launcher
    new_agent.set('boot-id-file = "boot-id"')
    new_agent.set("limits.journal-bytes = 1073741824")
    (directory / "boot-id").write_text("0")
    new_agent.start()
    collector.start()
    endpoint = collector.endpoints[transport]
    new_agent.configure(
        subscription(endpoint, RESUME, host="localhost", options=ACKNOWLEDGED + KEEPALIVE)
    )

    def kill_agent():
        new_agent.kill()
        (directory / "boot-id").write_text(str(chance.randrange(3)))
        new_agent.start()

    def kill_collector():
        collector.kill()
        collector.start()

    def cut_link():
        """One direction goes dead first, so that acknowledgements or records are lost with it."""
        side = chance.choice([router, host])
        run(*side.launcher, "nft", "--file", "-", input=DROP)
        time.sleep(chance.uniform(0, 0.1))
        run(*side.launcher, "nft", "--file", "-", input=RESET)
        time.sleep(chance.uniform(0.2, 0.3))
        run(*side.launcher, "nft", "flush ruleset")

    chance, load = random.Random(pytestconfig.getoption("seed")), Load(new_agent)
    load.start()
    cleanup.callback(load.stopping.set)
    for _ in range(pytestconfig.getoption("faults")):
        # Each fault waits for the stream to flow again, so that it has something to break.
        size = collector.output.stat().st_size
        until(lambda size=size: collector.output.stat().st_size > size, "the stream to flow")
        time.sleep(chance.uniform(0, 0.05))
        chance.choice([kill_agent, kill_collector, cut_link])()
    load.stopping.set()
    load.join()
    new_agent.await_state("hw:backlog", "0")
    lines = collector.lines()
    stored = numbers(lines)
    print(
        f"{len(load.accepted)} accepted, {len(stored)} stored, {len(lines) - len(stored)} notices"
    )
    assert load.accepted
    assert set(load.accepted) <= set(stored)
    assert stored == sorted(set(stored))
    assert len(stored) == new_agent.records()


CHAIN = "table inet cut {{ chain inward {{ type filter hook input priority 0; {}; }}; }}"
DROP = CHAIN.format("meta l4proto tcp drop")
RESET = "flush ruleset; " + CHAIN.format("meta l4proto tcp reject with tcp reset")
