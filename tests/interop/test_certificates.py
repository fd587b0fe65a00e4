"""TLS versions, certificates from openssl, and naming a peer by them (RFC 7589 section 7)."""

import shutil
import socket
import ssl
from contextlib import suppress
from types import SimpleNamespace

import pytest

from rig import certificates, tls
from rig.certificates import AUTHORITY, RSA, Certificate
from rig.commands import run
from rig.configuration import REPLAY, subscription
from rig.receiver import Receiver
from rig.session import Session
from rig.waiting import PATIENCE, until

ALTERNATIVES = "DNS:NOC.Example.COM, email:Ops@Example.COM, IP:192.0.2.10"
COMMON_NAME = 'map = "common-name"'
either_version = pytest.mark.parametrize(
    "version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3], ids=lambda version: version.name
)


@pytest.fixture(scope="module")
def pki(scratch):
    """An RSA root and intermediate, which issue to the agent and to a collector."""

    def make(*arguments, **options):
        return certificates.make(scratch, *arguments, **options)

    root = make("Root", role=AUTHORITY, key=RSA)
    intermediate = make("Intermediate", root, role=AUTHORITY, key=RSA)
    return SimpleNamespace(
        make=make,
        root=root,
        intermediate=intermediate,
        agent=make("agent", intermediate, key=RSA, alternatives="DNS:localhost"),
        leaf=make("collector", intermediate, key=RSA, alternatives=ALTERNATIVES),
    )


@pytest.fixture
def start(new_agent, pki):
    """Starts the agent with the keys of `pki`, and with these cert-to-name entries alone."""

    def start(*entries):
        own = new_agent.credentials("agent")
        shutil.copy(pki.agent.followed_by(pki.intermediate).path, own.certificate)
        shutil.copy(pki.agent.key, own.key)
        shutil.copy(pki.root.path, own.trusted)
        settings = new_agent.settings.read_text()
        assert settings.count(COMMON_NAME) == 1
        listed = "\n[[tls.cert-to-name]]\n".join(entries)
        new_agent.settings.write_text(settings.replace(COMMON_NAME, listed))
        new_agent.start()
        new_agent.publish(range(2))
        return new_agent

    return start


@pytest.fixture
def called(new_agent, pki, cleanup):
    """Has the agent call a receiver that presents `chain`, and must prove to be `user`."""

    def called(chain, user, version=None):
        secure = tls.client(tls.Credentials(*chain, pki.root.path), version)
        receiver = cleanup.enter_context(Receiver(secure))
        # One attempt, so that last-error stays that attempt's.
        entry = subscription(receiver, REPLAY, options=f"<hw:username>{user}</hw:username>")
        once = "<hw:max-attempts>1</hw:max-attempts></hw:retry>"
        receiver.listen()
        new_agent.configure(entry.replace("</hw:retry>", once))
        return receiver

    return called


def specified(name, fingerprint):
    return f'fingerprint = "{fingerprint}"\nmap = "specified"\nname = "{name}"'


def assert_served(receiver):
    assert receiver.accept().take_replay()[1] == [0, 1]


def assert_refused(agent, receiver, cause):
    received = b""
    connection = receiver.pick_up()
    with suppress(ssl.SSLError, ConnectionError), receiver.secure(connection) as secured:
        received = secured.recv(1)
    assert received == b""
    assert cause in until(lambda: agent.state("hw:last-error"), "the attempt to fail")
    assert agent.state("sn:sent-event-records") == "0"


@either_version
def test_call_home_works_with_rsa_and_an_intermediate_on_both_sides(start, called, pki, version):
    start(COMMON_NAME)
    session = called(pki.leaf.followed_by(pki.intermediate), "collector", version).accept()
    assert session.connection.version() == version.name.replace("_", ".")
    assert session.take_replay()[1] == [0, 1]


@either_version
def test_the_listener_works_with_the_keys_that_init_writes(new_agent, version):
    port = new_agent.listen()
    new_agent.start()
    secure = tls.client(new_agent.credentials("admin"), version)
    with Session(secure(socket.create_connection(("127.0.0.1", port), PATIENCE))) as session:
        assert session.connection.version() == version.name.replace("_", ".")
        session.call("<lock><target><running/></target></lock>")


@pytest.mark.parametrize(
    ("map_type", "alternatives", "user"),
    [
        ("common-name", ALTERNATIVES, "collector"),
        ("san-dns-name", ALTERNATIVES, "noc.example.com"),
        ("san-rfc822-name", ALTERNATIVES, "Ops@example.com"),
        ("san-ip-address", ALTERNATIVES, "192.0.2.10"),
        ("san-ip-address", "IP:2001:db8::a", "20010db800000000000000000000000a"),
        ("san-any", "URI:urn:example:noc, IP:192.0.2.10, DNS:noc.example.com", "192.0.2.10"),
    ],
    ids=["common-name", "dns", "rfc822", "ipv4", "ipv6", "any"],
)
def test_each_map_type_gives_its_name(start, called, pki, map_type, alternatives, user):
    start(f'map = "{map_type}"')
    assert_served(called(pki.make("collector", pki.root, alternatives=alternatives), user))


def test_an_entry_that_finds_no_name_gives_way_to_the_next(start, called, pki):
    start('map = "san-dns-name"', COMMON_NAME)
    assert_served(called(pki.make("plain", pki.root), "plain"))


@pytest.mark.parametrize(
    ("which", "prefix", "digest"),
    [
        ("leaf", "", "sha256"),
        ("leaf", "04:", "sha256"),
        ("intermediate", "05:", "sha384"),
        ("root", "06:", "sha512"),
    ],
)
def test_a_fingerprint_matches_any_certificate_on_the_path(
    start, called, pki, which, prefix, digest
):
    start(specified("pinned", prefix + getattr(pki, which).fingerprint(digest)), COMMON_NAME)
    assert_served(called(pki.leaf.followed_by(pki.intermediate), "pinned"))


@pytest.mark.parametrize("which", ["leaf", "intermediate"])
def test_a_certificate_that_is_only_appended_to_the_chain_matches_nothing(
    start, called, pki, which
):
    appended = getattr(pki, which)
    agent = start(specified("admin", appended.fingerprint()))
    receiver = called(pki.make("other", pki.root).followed_by(appended), "admin")
    assert_refused(agent, receiver, "no tls.cert-to-name entry")


@either_version
@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("expired", "expired at"),
        ("early", "not valid before"),
        ("foreign", "not from a trusted CA"),
        ("absent", "no certificate"),
        ("misnamed", 'proved to be "other"'),
    ],
)
def test_a_receiver_that_does_not_prove_itself_gets_no_byte(
    start, called, pki, fault, cause, version
):
    chain = {
        "expired": lambda: pki.make("collector", pki.root, days=(-3, -2)),
        "early": lambda: pki.make("collector", pki.root, days=(2, 3)),
        "foreign": lambda: pki.make("collector", pki.make("Foreign", role=AUTHORITY)),
        "absent": lambda: Certificate(None, None),
        "misnamed": lambda: pki.make("other", pki.root),
    }[fault]()
    agent = start(COMMON_NAME)
    assert_refused(agent, called(chain, "collector", version), cause)


@pytest.mark.parametrize("purpose", ["sslclient", "sslserver"])
def test_openssl_verifies_the_certificates_that_init_writes(new_agent, purpose):
    for user in ("agent", "admin", "receiver"):
        certificate, _, trusted = new_agent.credentials(user)
        verdict = run(
            *("openssl", "verify", "-x509_strict", "-purpose", purpose, "-CAfile", trusted),
            *("-verify_hostname", "localhost", "-verify_ip", "127.0.0.1", certificate),
        )
        assert verdict == f"{certificate}: OK\n"


@pytest.mark.parametrize("user", ["admin", "receiver"])
def test_ssh_keygen_reads_and_signs_with_the_keys_that_init_writes(new_agent, directory, user):
    key = directory / f"keys/{user}_ed25519"
    public = key.with_suffix(".pub").read_text()
    assert run("ssh-keygen", "-y", "-f", key).split() == public.split()
    # A private key's file repeats its public half, so only a signature shows that they match.
    signature, signers = directory / "signature", directory / "signers"
    signature.write_text(run("ssh-keygen", "-Y", "sign", "-n", "test", "-f", key, input="text"))
    signers.write_text(f"{user} {public}")
    verify = ("-Y", "verify", "-n", "test", "-f", signers, "-I", user, "-s", signature)
    assert run("ssh-keygen", *verify, input="text").startswith("Good")
