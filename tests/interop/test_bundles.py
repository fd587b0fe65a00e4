"""Headers, bundles and signatures over NETCONF, with openssl as the judge of signatures."""

import json
import shutil
import signal

import pytest
from lxml import etree

from rig import certificates, tls
from rig.bundles import (
    CAPABILITY,
    BundledSession,
    headers,
    openssl_verifies,
    signatures,
    subscription_ids,
)
from rig.configuration import (
    ACKNOWLEDGED,
    GET_CONFIG,
    REPLAY,
    RESUME,
    acknowledge,
    edit_config,
    subscription,
)
from rig.events import alarm
from rig.receiver import Receiver
from rig.xmlns import SN, identity, local_name, text, texts

ONLY_VRRP = "<stream-xpath-filter>/ietf-vrrp:*</stream-xpath-filter>"


def accept(receiver):
    return receiver.accept(kind=BundledSession)


def of_messages(session, leaf):
    return [text(etree.fromstring(raw), f"//nm:{leaf}") for raw in session.notifications]


def record_ids(session):
    ids = [texts(each, "nm:observation-domain-id | nm:notification-id") for each in session.headers]
    return [tuple(id) for id in ids if id]


def test_only_a_receiver_that_advertises_the_capability_gets_bundles(agent, receiver, yanglint):
    agent.call(edit_config(headers("message-id")))
    agent.publish(range(600))
    agent.configure(subscription(receiver, REPLAY, options=ACKNOWLEDGED))
    with receiver.accept() as plain:
        assert plain.take_replay()[1] == list(range(600))
    session = accept(receiver)
    assert session.take_replay()[1] == list(range(600))
    count = len(session.notifications)
    assert 4 < count < 20
    assert max(map(len, session.notifications)) < 80_000
    assert of_messages(session, "message-id") == [str(id + 1) for id in range(count)]
    assert len(set(of_messages(session, "message-generator-id"))) == 1
    kinds = [texts(each, "nm:yang-module | nm:yang-notification-name") for each in session.headers]
    assert kinds[:3] == [
        ["ietf-subscribed-notifications", "subscription-started"],
        ["ietf-alarms", "alarm-notification"],
        ["ietf-vrrp", "vrrp-new-master-event"],
    ]
    assert text(session.headers[1], "nm:notification-time") == plain.event_time(1)
    assert CAPABILITY in texts(session.hello, "//nc:capability")
    # A lone event is not kept waiting for company.
    agent.publish([600])
    assert session.take_events(1) == [600]
    assert of_messages(session, "notification-count")[count:] == ["1"]
    yanglint.structures(session.notifications)


def test_a_record_comes_once_with_every_subscription_that_it_matched(agent, receiver):
    agent.configure(*(subscription(receiver, ONLY_VRRP * (id == 2), id=id) for id in (1, 2, 3)))
    session = accept(receiver)
    for _ in range(3):
        session.expect("subscription-started")
    agent.publish(range(3000))
    assert session.take_events(3000) == list(range(3000))
    assert list(map(subscription_ids, session.headers[3:])) == [[1, 3], [1, 2, 3]] * 1500
    assert [agent.state("sn:sent-event-records", id) for id in (1, 2)] == ["3000", "1500"]
    for id in (1, 2, 3):
        agent.await_state("hw:backlog", "0", id)


def test_a_bundle_is_one_message_to_acknowledge(new_agent, receiver):
    new_agent.set("limits.bundle-bytes = 4096")
    new_agent.start()
    new_agent.publish(range(50))
    new_agent.configure(subscription(receiver, REPLAY, options=ACKNOWLEDGED))
    with accept(receiver) as session:
        session.take_replay()
        counts = [int(count) for count in of_messages(session, "notification-count")]
        assert session.refusal(acknowledge(len(counts) + 1)).tag == "invalid-value"
        session.call(acknowledge(2))
    assert accept(receiver).take_replay()[1] == list(range(sum(counts[:2]) - 1, 50))


def test_a_records_id_outlives_a_reboot_and_no_other_record_gets_it(new_agent, receiver, directory):
    def boot(name):
        (directory / "boot-id").write_text(name)
        new_agent.start()
        new_agent.publish(range(2))
        new_agent.configure(subscription(receiver, RESUME, options=ACKNOWLEDGED))
        with accept(receiver) as session:
            session.take_before("replay-completed")
            new_agent.kill()
            return record_ids(session)

    new_agent.set('boot-id-file = "boot-id"')
    first = boot("first")
    shutil.copytree(directory / "state", directory / "backup")
    second = boot("second")
    assert (second[:2], [id for id, _ in second]) == (first, ["0", "1", "2", "3"])
    shutil.rmtree(directory / "state")
    third = boot("third")
    assert [id for id, _ in third] == ["0", "1"]
    assert not set(third) & set(second)
    shutil.rmtree(directory / "state")
    (directory / "backup").rename(directory / "state")
    restored = boot("fourth")
    assert (len(restored), set(restored) & set(second)) == (4, set(first))


def test_json_goes_inside_a_bundle_as_inside_a_notification(agent, receiver):
    agent.configure(subscription(receiver, "<encoding>encode-json</encoding>"))
    content = accept(receiver).take()
    assert local_name(content) == "notification-contents-json"
    assert json.loads(content.text)["ietf-subscribed-notifications:subscription-started"]["id"] == 1


@pytest.fixture
def with_key(new_agent, directory, cleanup):
    """Gives the agent a key of some kind, and returns its certificate and a receiver for it."""

    def give(key):
        ca = certificates.make(directory, "ca", role=certificates.AUTHORITY)
        own = certificates.make(directory, "r1", ca, key=key, alternatives="DNS:localhost")
        shutil.copy(own.path, directory / "keys/agent.crt")
        shutil.copy(own.key, directory / "keys/agent.key")
        credentials = new_agent.credentials("receiver")._replace(trusted=ca.path)
        return own.path, cleanup.enter_context(Receiver(tls.client(credentials)))

    return give


@pytest.mark.parametrize(
    ("key", "algorithm"),
    [
        (certificates.P256, "ecdsa_secp256r1_sha256"),
        (("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-384"), "ecdsa_secp384r1_sha384"),
        (("-newkey", "ed25519"), "ed25519"),
        (certificates.RSA, "rsa_pkcs1_sha256"),
    ],
)
def test_openssl_verifies_both_signatures_with_the_key_of_the_last_reload(
    agent, with_key, directory, yanglint, key, algorithm
):
    certificate, receiver = with_key(key)
    agent.process.send_signal(signal.SIGHUP)
    agent.await_log("reloaded")
    specific = ("ietf-alarms", "alarm-notification", "notification-signature")
    agent.call(edit_config(headers("message-signature", specific=specific)))
    agent.publish(range(4))
    agent.configure(subscription(receiver, REPLAY))
    session = accept(receiver)
    assert session.take_replay()[1] == list(range(4))
    whole, parts = (
        [each for raw in session.notifications for each in signatures(raw, kind)]
        for kind in ("message", "notification")
    )
    assert len(whole) == len(session.notifications)
    assert [b"<alarm-notification" in covered for covered, *_ in parts] == [True, True]
    for covered, named, value in whole + parts:
        assert named == algorithm
        assert openssl_verifies(certificate, covered, named, value, directory)
        assert not openssl_verifies(certificate, covered + b" ", named, value, directory)
    yanglint.structures(session.notifications)
    yanglint.data("config", agent.call(GET_CONFIG)[0])


def test_headers_are_stored_and_a_change_holds_from_the_next_message(agent, receiver):
    agent.call(edit_config(headers("notification-signature")))
    agent.configure(subscription(receiver))
    agent.stop()
    agent.start()
    session = accept(receiver)
    session.expect("subscription-started")
    agent.call(edit_config(headers(operation="delete")))
    agent.publish([0])
    assert session.take_events(1) == [0]
    assert [len(signatures(raw, "notification")) for raw in session.notifications] == [1, 0]


@pytest.mark.parametrize(
    ("configuration", "words"),
    [
        (headers("message-integrity-evidence"), "needs a TPM"),
        (headers(specific=("m", "n", "notification-integrity-evidence")), "needs a TPM"),
        (headers(specific=("m", "n", "message-signature")), "message-signature"),
        (headers(specific=("m", "m:n", "notification-id")), "identifier"),
    ],
)
def test_a_header_that_cannot_be_sent_is_refused(agent, configuration, words):
    with agent.session() as session:
        refusal = session.refusal(edit_config(configuration))
        assert (refusal.tag, words in refusal.message) == ("invalid-value", True), refusal.message
        assert len(session.call(GET_CONFIG)[0]) == 0


def test_a_signer_that_cannot_keep_up_suspends_its_subscription(new_agent, with_key):
    _, receiver = with_key(("-newkey", "rsa:4096"))
    new_agent.set("limits.journal-bytes = 65536")
    new_agent.start()
    new_agent.call(edit_config(headers("notification-signature")))
    new_agent.configure(subscription(receiver))
    session = accept(receiver)
    session.expect("subscription-started")
    # Bundles of 64 small records fit into the socket, so that only the signer can be behind.
    assert new_agent.offer(alarm(number, "") for number in range(1500)) == []
    before = len(session.take_before("subscription-suspended"))
    last = etree.fromstring(session.notifications[-1])
    assert identity(last, "//sn:subscription-suspended/sn:reason") == (SN, "insufficient-resources")
    accounted = before
    while accounted < 1500:
        content = session.take()
        accounted += int(text(content, "hw:skipped-records") or 0)
        if resource := text(content, "al:resource"):
            assert resource == f"port-{accounted}"
            accounted += 1
    assert int(new_agent.state("hw:skipped-records")) > 0
