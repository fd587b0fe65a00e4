"""The SSH listener (RFC 6242): keys, refusals, and peers that misbehave."""

import re
import shutil
import signal
import socket
from concurrent.futures import ThreadPoolExecutor

import paramiko
import pytest
from ncclient import manager

from rig import ssh
from rig.commands import attempt, run
from rig.configuration import GET_CONFIG, config, subscription, subscriptions
from rig.session import BASE_1_0, BASE_1_1, Session
from rig.waiting import LEEWAY, PATIENCE, until
from rig.xmlns import NC, texts

HELLO = (
    f'<hello xmlns="{NC}"><capabilities><capability>{BASE_1_0}</capability></capabilities>'
    "</hello>]]>]]>"
)
KINDS = [("ed25519", 256), ("ecdsa", 256), ("ecdsa", 384), ("ecdsa", 521), ("rsa", 2048)]


def rpc(operation, id=1):
    return f'<rpc xmlns="{NC}" message-id="{id}">{operation}</rpc>]]>]]>'


GOODBYE = HELLO + rpc("<close-session/>")


@pytest.fixture
def port(new_agent):
    return new_agent.listen("netconf-ssh")


@pytest.fixture
def agent(new_agent, port):
    new_agent.start()
    return new_agent


@pytest.fixture
def openssh(new_agent, port):
    return ssh.OpenSsh(new_agent, port)


@pytest.fixture
def dial(port, cleanup):
    return lambda: cleanup.enter_context(socket.create_connection(("127.0.0.1", port), PATIENCE))


@pytest.fixture
def log_in(new_agent, dial, cleanup):
    return lambda **options: cleanup.enter_context(
        ssh.log_in(new_agent, dial(), "admin", **options)
    )


def authorized_keys(agent):
    return ssh.public(ssh.key_of(agent, "admin"))


def use_host_keys(agent, *keys):
    line = f"host-keys = {[str(key) for key in keys]}"
    agent.settings.write_text(re.sub("host-keys = .*", line, agent.settings.read_text()))


def assert_served(command):
    assert "<ok/>" in run(*command, input=GOODBYE)


def assert_refused(command, words):
    done = attempt(*command, input=GOODBYE)
    assert (done.returncode, done.stdout) == (255, "")
    assert words in done.stderr


def await_end(connection):
    try:
        while connection.recv(4096):
            pass
    except ConnectionResetError:
        pass


@pytest.mark.parametrize("base", [BASE_1_0, BASE_1_1])
def test_openssh_holds_a_session_and_exits_with_0(agent, openssh, base):
    with openssh.connection() as (connection, process):
        session = Session(connection, base)
        session.call(GET_CONFIG)
        session.call("<close-session/>")
        assert session.has_ended()
        assert process.wait(PATIENCE) == 0
    assert "warning" not in agent.log()


def test_requests_before_the_end_of_input_are_all_answered(agent, openssh):
    requests = "".join(rpc(GET_CONFIG, id) for id in range(50))
    assert run(*openssh.command(), input=HELLO + requests).count("</rpc-reply>") == 50


@pytest.mark.parametrize(("kind", "bits"), KINDS)
def test_each_kind_of_key_serves_as_user_key_and_host_key(
    new_agent, openssh, directory, kind, bits
):
    user, host = (ssh.generate(directory / name, kind, "-b", bits) for name in ["user", "host"])
    shutil.copy(ssh.public(user), authorized_keys(new_agent))
    use_host_keys(new_agent, host)
    openssh.host_key = host
    new_agent.start()
    assert_served(openssh.command(key=user))


@pytest.mark.parametrize(
    "options",
    [
        ["-oKexAlgorithms=ecdh-sha2-nistp256", "-caes128-ctr", "-mhmac-sha2-256"],
        ["-oKexAlgorithms=ecdh-sha2-nistp384", "-caes128-gcm@openssh.com"],
        ["-oKexAlgorithms=curve25519-sha256", "-caes256-gcm@openssh.com", "-C"],
    ],
)
def test_clients_with_few_algorithms_are_served(agent, openssh, options):
    assert_served(openssh.command(*options))


def test_sha_1_is_refused_in_both_directions(new_agent, openssh, directory):
    key = ssh.generate(directory / "rsa", "rsa", "-b", 2048)
    shutil.copy(ssh.public(key), authorized_keys(new_agent))
    use_host_keys(new_agent, ssh.key_of(new_agent, "agent"), key)
    openssh.host_key = key
    new_agent.start()
    assert_served(openssh.command("-oPubkeyAcceptedAlgorithms=rsa-sha2-256", key=key))
    assert_refused(openssh.command("-oPubkeyAcceptedAlgorithms=ssh-rsa", key=key), "denied")
    assert_refused(openssh.command("-oHostKeyAlgorithms=ssh-rsa", key=key), "no matching host key")


def test_a_key_proves_only_its_own_user(agent, openssh):
    key = ssh.key_of(agent, "receiver")
    assert_refused(openssh.command(user="admin", key=key), "Permission denied (publickey)")
    fingerprint = run("ssh-keygen", "-l", "-f", key).split()[1]
    agent.await_log(f'the key {fingerprint} is not authorized for "admin"')
    assert_refused(openssh.command(user="root", key=key), "Permission denied (publickey)")
    agent.await_log('ssh.users has no "root"')


def test_the_right_key_may_come_after_many_others(agent, openssh, directory):
    others = [f"-i{ssh.generate(directory / f'other{n}', 'ed25519')}" for n in range(12)]
    assert_served(openssh.command(*others))


def test_there_are_no_passwords(agent, dial):
    with paramiko.Transport(dial()) as transport:
        with pytest.raises(paramiko.BadAuthenticationType) as refusal:
            transport.connect(username="admin", password="admin")
        assert refusal.value.allowed_types == ["publickey"]


def test_all_but_the_netconf_subsystem_is_refused(agent, openssh, port):
    for options, request, words in [
        ([], [], "shell request failed"),
        ([], ["true"], "exec request failed"),
        ([], ["-s", "sftp"], "subsystem request failed"),
        (["-tt"], ["-s", "netconf"], "PTY allocation request failed"),
        ([f"-W127.0.0.1:{port}"], [], "administratively prohibited"),
        ([f"-NR0:127.0.0.1:{port}", "-oExitOnForwardFailure=yes"], [], "forwarding failed"),
    ]:
        done = attempt(*openssh.command(*options, request=request))
        assert done.returncode == 255
        assert words in done.stderr


def test_a_connection_has_one_netconf_channel_and_few_tries(agent, log_in):
    transport = log_in()
    early = transport.open_session()
    session = Session(ssh.netconf(transport))
    with pytest.raises(paramiko.SSHException):
        early.invoke_subsystem("netconf")
    for _ in range(6):
        with pytest.raises(paramiko.ChannelException):
            transport.open_session()
    session.call(GET_CONFIG)
    with pytest.raises((paramiko.SSHException, EOFError, ConnectionResetError)):
        transport.open_session()
    agent.await_log("more than 8 channels")


def test_ncclient_has_the_rights_of_the_user_that_it_proves(agent, port, receiver):
    def connect(user):
        return manager.connect(
            host="127.0.0.1",
            port=port,
            username=user,
            key_filename=str(ssh.key_of(agent, user)),
            hostkey_b64=ssh.host_key_base64(agent),
            allow_agent=False,
            look_for_keys=False,
        )

    edit = config(subscriptions(subscription(receiver)))
    with connect("admin") as client:
        client.edit_config(edit, target="running")
    with connect("receiver") as client:
        assert texts(client.get_config("running").data_ele, ".//sn:id") == ["1"]
        with pytest.raises(manager.operations.RPCError) as refusal:
            client.edit_config(edit.replace("<id>1<", "<id>2<"), target="running")
        assert refusal.value.tag == "access-denied"


def test_each_stage_before_the_subsystem_has_the_deadline(new_agent, dial, log_in):
    new_agent.set(f"limits.phase-seconds = {LEEWAY}")
    new_agent.start()
    silent, greeter = dial(), dial()
    greeter.sendall(b"SSH-2.0-slow\r\n")
    idle = log_in()
    idle.open_session()
    mute = ssh.netconf(log_in())
    for connection in [silent, greeter, mute]:
        await_end(connection)
    until(lambda: not idle.is_active(), "the idle connection to be closed")
    new_agent.await_log(f"the SSH handshake did not finish in {LEEWAY} s")
    new_agent.await_log('"admin" did not start the netconf subsystem')
    new_agent.await_log("no <hello> came")


def test_a_peer_that_is_not_ssh_is_closed(agent, dial, openssh):
    for junk in [b"GET / HTTP/1.1\r\n\r\n", bytes(range(256)) * 4, b"SSH-2.0-x\r\n" + b"\xff" * 64]:
        connection = dial()
        connection.sendall(junk)
        await_end(connection)
    agent.await_log("the peer does not speak SSH")
    assert_served(openssh.command())


def test_a_crowd_of_silent_peers_keeps_no_operator_out(new_agent, dial, openssh):
    new_agent.set("limits.phase-seconds = 600")
    new_agent.start()
    crowd = [dial() for _ in range(70)]
    assert_served(openssh.command())
    await_end(crowd[0])


@pytest.mark.parametrize("options", [[], ["-oRekeyLimit=256K"]], ids=["plain", "rekeying"])
def test_a_client_may_pipeline_far_more_than_the_agent_would_hold(new_agent, openssh, options):
    new_agent.set("limits.rpc-bytes = 4096")
    new_agent.start()
    requests = "".join(rpc(GET_CONFIG + " " * 400, id) for id in range(10_000))
    replies = run(*openssh.command(*options), input=HELLO + requests, timeout=3 * PATIENCE)
    assert re.findall(r'message-id="(\d+)"', replies) == [str(id) for id in range(10_000)]


def test_a_client_may_send_all_its_requests_before_it_reads(agent, log_in):
    channel = ssh.netconf(log_in(default_window_size=1 << 15))
    requests = "".join(rpc(GET_CONFIG, id) for id in range(10_000))
    channel.sendall(HELLO + requests)
    channel.sendall(rpc("<close-session/>"))
    assert channel.makefile("rb").read().count(b"</rpc-reply>") == 10_001
    assert channel.recv_exit_status() == 0


def test_a_client_that_sends_and_never_reads_is_closed(new_agent, log_in, openssh):
    new_agent.set("limits.rpc-bytes = 4096")
    new_agent.start()
    channel = ssh.netconf(log_in(default_window_size=1 << 15))
    with ThreadPoolExecutor(1) as thread:
        flood = thread.submit(channel.sendall, HELLO + rpc(GET_CONFIG) * 60_000)
        assert_served(openssh.command())
        assert isinstance(flood.exception(), OSError | EOFError)
    new_agent.await_log("while it takes no replies")


def test_a_client_that_stays_after_the_session_is_disconnected(agent, log_in):
    transport = log_in()
    Session(ssh.netconf(transport)).call("<close-session/>")
    until(lambda: not transport.is_active(), "the connection to be closed")


def test_sighup_replaces_the_keys_whole_or_not_at_all(agent, openssh, directory, log_in):
    session = Session(ssh.netconf(log_in()))
    user, host = (ssh.generate(directory / name, "ed25519") for name in ["user", "host"])
    use_host_keys(agent, host)
    authorized_keys(agent).write_text(f'from="127.0.0.1" {ssh.public(user).read_text()}')
    agent.process.send_signal(signal.SIGHUP)
    agent.await_log('admin_ed25519.pub, line 1: the option "from" would not be enforced')
    old = shutil.copy(ssh.key_of(agent, "admin"), directory / "old")
    assert_served(openssh.command(key=old))

    authorized_keys(agent).write_text(f"restrict {ssh.public(user).read_text()}")
    agent.process.send_signal(signal.SIGHUP)
    agent.await_log("reloaded the certificates and keys")
    openssh.host_key = host
    assert_served(openssh.command(key=user))
    assert_refused(openssh.command(key=old), "Permission denied")
    session.call(GET_CONFIG)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_keys_saved_on_windows_are_read(new_agent, openssh, encoding):
    key = shutil.copy(ssh.key_of(new_agent, "admin"), new_agent.directory / "admin")
    for file in [openssh.host_key, authorized_keys(new_agent)]:
        file.write_text(f"# Zoë\n{file.read_text()}", encoding, newline="\r\n")
    new_agent.start()
    assert_served(openssh.command(key=key))


def test_check_names_a_host_key_that_cannot_be_used(new_agent, directory):
    own = ssh.key_of(new_agent, "agent")
    for keys, words in [
        ([], "names no key"),
        ([directory / "absent"], "cannot read"),
        ([ssh.public(own)], "holds no private key"),
        ([ssh.generate(directory / "locked", "ed25519", "-N", "secret")], "has a passphrase"),
        ([ssh.generate(directory / "short", "rsa", "-b", 1024)], "needs 2048 bits"),
        ([own, ssh.key_of(new_agent, "admin")], "second host key"),
    ]:
        use_host_keys(new_agent, *keys)
        done = attempt(new_agent.binary, "check", "--config", new_agent.settings)
        assert done.returncode == 1
        assert words in done.stderr


def test_init_writes_a_listener_where_a_port_is_given(binary, directory):
    run(binary, "init", directory, "--ssh-port", 8300)
    settings = directory / "homeward.toml"
    assert 'protocol = "netconf-ssh"\naddress = "127.0.0.1:8300"' in settings.read_text()
    run(binary, "check", "--config", settings)
