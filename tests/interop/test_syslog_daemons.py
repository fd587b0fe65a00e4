"""syslog(3), alone and through rsyslog, BusyBox and journald, set up as docs/device-events.md says.

They see the test's own /dev, /run and /var/log, and a network with nothing but loopback.
"""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from rig.commands import run, with_file_replaced
from rig.device_events import Feed
from rig.waiting import until

# Python's module calls the C library's syslog(3).
LOG_EACH_LINE = """
import sys, syslog
syslog.openlog("ospfd", syslog.LOG_PID, syslog.LOG_DAEMON)
for line in sys.stdin:
    syslog.syslog(syslog.LOG_ERR, line.strip())
"""
TEXT = "neighbour Zürich: <Full> & <Down>"


class System:
    def __init__(self, root, router, cleanup):
        self.root, self._cleanup = root, cleanup
        # `ip netns exec` would hide /sys/fs/cgroup, which journald reads.
        self.launcher = ["nsenter", f"--net=/run/netns/{router.name}"]
        for name in ("dev", "run", "var/log"):
            (root / name).mkdir(parents=True)
            self.launcher += with_file_replaced(f"/{name}", root / name)
        (root / "dev/null").touch()
        self.log_socket = root / "dev/log"

    def spawn(self, *words, **options):
        process = subprocess.Popen([*self.launcher, *words], stdin=subprocess.PIPE, **options)
        self._cleanup.enter_context(process)
        self._cleanup.callback(process.kill)
        return process

    def start_daemon(self, *words, **options):
        daemon = self.spawn(*words, **options)

        def listening():
            assert daemon.poll() is None
            return self.log_socket.is_socket()

        until(listening, "the daemon's socket")

    def start_client(self):
        """Returns its process id, and a function that has it log a line."""
        client = self.spawn(sys.executable, "-X", "utf8", "-c", LOG_EACH_LINE, bufsize=0)
        return str(client.pid), lambda line: client.stdin.write(f"{line}\n".encode())


@pytest.fixture
def system(directory, router, cleanup):
    router.ip("link set lo up")
    return System(directory / "root", router, cleanup)


@pytest.fixture
def feed(new_agent, system, router, yanglint, cleanup):
    new_agent.set("syslog.sync-interval-ms = 0")
    new_agent.add_table('[[listen]]\nprotocol = "syslog-udp"\naddress = "127.0.0.1:514"')
    new_agent.start()
    return cleanup.enter_context(Feed(new_agent, "SYSLOG", yanglint, router))


def unpacked(name):
    (path,) = Path(os.environ["HOMEWARD_DAEMONS"]).glob(f"**/{name}")
    return path


def assert_relayed(system, feed, **more):
    """A daemon's remarks on itself are passed over."""
    process_id, log = system.start_client()
    log(TEXT)
    while "neighbour" not in (leaves := feed.take("syslog-message"))["message"]:
        pass
    wanted = {
        "facility": "daemon",
        "severity": "error",
        "application": "ospfd",
        "process-id": process_id,
        "message": TEXT,
    }
    assert leaves.items() >= (wanted | more).items()
    return leaves


def test_as_dev_log_it_serves_a_client_that_outlives_the_agent(new_agent, system, feed):
    system.log_socket.symlink_to(new_agent.syslog_socket)
    assert "local-time" in assert_relayed(system, feed)
    _, log = system.start_client()
    log("before")
    feed.expect("syslog-message", message="before")
    new_agent.await_state("hw:backlog", "0")
    new_agent.stop()
    new_agent.start()
    feed.accept()
    log("after")
    feed.expect("syslog-message", message="after")


RSYSLOG_OUTPUTS = {
    "socket": """
        module(load="omuxsock")
        $OMUxSockSocket {socket}
        *.* :omuxsock:;RSYSLOG_ForwardFormat""",
    "udp-3164": "*.* @127.0.0.1:514",
    "udp-5424": "*.* @127.0.0.1:514;RSYSLOG_SyslogProtocol23Format",
}


@pytest.mark.parametrize("output", RSYSLOG_OUTPUTS)
def test_rsyslog_relays_every_field(new_agent, system, feed, output):
    action = RSYSLOG_OUTPUTS[output].format(socket=new_agent.syslog_socket)
    settings = system.root / "rsyslog.conf"
    settings.write_text(f'global(localHostname="edge1")\nmodule(load="imuxsock")\n{action}\n')
    libraries = {unpacked(name).parent for name in ("libestr.so.0", "libfastjson.so.4")}
    system.start_daemon(
        *(unpacked("sbin/rsyslogd"), "-n", "-iNONE", "-f", settings),
        *("-M", unpacked("imuxsock.so").parent),
        env={"PATH": os.environ["PATH"], "LD_LIBRARY_PATH": ":".join(map(str, libraries))},
    )
    # For RFC 5424, rsyslog counts the space after the tag as part of the text.
    text = f" {TEXT}" if output == "udp-5424" else TEXT
    leaves = assert_relayed(system, feed, hostname="edge1", message=text)
    assert ("local-time" in leaves) == (output == "udp-3164")


def test_busybox_syslogd_relays_over_udp(system, feed):
    busybox = unpacked("bin/busybox")
    system.start_daemon(busybox, "syslogd", "-n", "-L", "-R", "127.0.0.1:514")
    assert_relayed(system, feed)


def test_journald_forwards_what_is_logged_and_what_services_print(new_agent, system, feed):
    systemd = system.root / "run/systemd"
    (systemd / "journald.conf.d").mkdir(parents=True)
    (systemd / "journald.conf.d/zz-test.conf").write_text(
        "[Journal]\nForwardToSyslog=yes\nStorage=none\nReadKMsg=no\nAudit=\n"
    )
    (systemd / "journal").mkdir()
    (systemd / "journal/syslog").symlink_to(new_agent.syslog_socket)
    system.log_socket.symlink_to(systemd / "journal/dev-log")
    (system.root / "machine-id").write_text(f"{'1' * 32}\n")
    # With no capabilities it has no say in the kernel's auditing.
    system.start_daemon(
        *with_file_replaced("/etc/machine-id", system.root / "machine-id"),
        *("setpriv", "--bounding-set=-all", "--inh-caps=-all", "/lib/systemd/systemd-journald"),
    )
    assert_relayed(system, feed)
    run(*system.launcher, "systemd-cat", "-t", "zebra", "-p", "warning", input="printed\n")
    feed.expect("syslog-message", application="zebra", severity="warning", message="printed")
