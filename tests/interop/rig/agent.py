"""The agent under test: its directory, its process, and its local sockets."""

import os
import signal
import socket
import subprocess
from contextlib import contextmanager

from . import commands, ports, producer
from .configuration import edit_config, subscriptions
from .events import event
from .session import Session
from .tls import Credentials
from .waiting import PATIENCE, until
from .xmlns import select, text

# What every test's agent is told, so that its streams hold only what the test publishes.
TEST_SETTINGS = ["link-events = false", "netconf-events = false"]


class Agent:
    def __init__(self, binary, directory):
        self.binary, self.directory = binary, directory
        self.settings = directory / "homeward.toml"
        self.netconf_socket = directory / "run/netconf.sock"
        self.events_socket = directory / "run/events.sock"
        self.syslog_socket = directory / "run/syslog.sock"
        # The words before the command, such as those that enter a namespace.
        self.launcher = []
        # The host's own service manager must not hear from it.
        self.environment = {k: v for k, v in os.environ.items() if k != "NOTIFY_SOCKET"}
        self.process = None
        self._log = directory / "log"
        self._ports = []
        self._starts = 0
        commands.run(binary, "init", directory)
        for line in TEST_SETTINGS:
            self.set(line)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for held in self._ports:
            held.close()
        died = self.process and self.process.poll()
        if self.process:
            self.kill()
        if self._log.exists():
            print(self.log())
            assert "panicked" not in self.log()
        assert died is None, "the agent ended by itself"

    def set(self, line):
        """Adds a top-level key, which may be dotted, to the settings, or replaces its value."""
        self.unset(line.partition(" = ")[0])
        self.settings.write_text(f"{line}\n{self.settings.read_text()}")

    def unset(self, key):
        top, bracket, tables = self.settings.read_text().partition("\n[")
        kept = [line for line in top.split("\n") if not line.startswith(f"{key} = ")]
        self.settings.write_text("\n".join(kept) + bracket + tables)

    def add_table(self, table):
        self.settings.write_text(f"{self.settings.read_text()}\n{table}\n")

    def listen(self, protocol="netconf-tls"):
        """Adds a listener on loopback to the settings, and returns its port."""
        self._ports.append(ports.bound("127.0.0.1"))
        port = self._ports[-1].getsockname()[1]
        self.add_table(f'[[listen]]\nprotocol = "{protocol}"\naddress = "127.0.0.1:{port}"')
        return port

    def credentials(self, user):
        keys = self.directory / "keys"
        return Credentials(keys / f"{user}.crt", keys / f"{user}.key", keys / "ca.crt")

    def start(self, stdin=subprocess.DEVNULL):
        self.spawn(stdin)
        self.await_ready()

    def spawn(self, stdin=subprocess.DEVNULL, stderr=None):
        """With `stderr`, its log goes there, and `log` does not have it."""
        words = [*self.launcher, self.binary, "run", "--config", self.settings]
        with self._log.open("a") as log:
            self._starts = self.log().count(" is ready")
            self.process = subprocess.Popen(
                words, stdin=stdin, stderr=stderr or log, env=self.environment
            )

    def await_ready(self):
        def ready():
            assert self.process.poll() is None, self.log()
            return self.log().count(" is ready") > self._starts

        until(ready, "the agent to start")

    def stop(self):
        self.process.terminate()
        status = self.process.wait(PATIENCE)
        self.process = None
        assert status == 0, self.log()

    def kill(self):
        self.process.kill()
        self.process.wait(PATIENCE)
        self.process = None

    def await_end(self):
        """Returns the status of an agent that ends by itself, and takes away its log."""
        status, log = self.process.wait(PATIENCE), self.log()
        self.process = None
        self._log.unlink()
        return status, log

    @contextmanager
    def frozen(self):
        """No thread of the agent runs inside this block."""
        self.process.send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, self.process.pid, os.WSTOPPED)
        try:
            yield
        finally:
            self.process.send_signal(signal.SIGCONT)

    def log(self):
        return self._log.read_text()

    def await_log(self, words):
        until(lambda: words in self.log(), f"the agent to log {words!r}")

    def session(self):
        return Session(connect(self.netconf_socket))

    def call(self, operation):
        with self.session() as session:
            return session.call(operation)

    def configure(self, *entries):
        self.call(edit_config(subscriptions(*entries)))

    def get(self):
        return self.call("<get/>")[0]

    def state(self, leaf, id=1):
        """The text of a leaf of a subscription, or of its only receiver."""
        (entry,) = select(self.get(), f"sn:subscriptions/sn:subscription[sn:id={id}]")
        return text(entry, f".//{leaf}")

    def await_state(self, leaf, value, id=1):
        until(lambda: self.state(leaf, id) == value, f"{leaf} of subscription {id} to be {value}")

    def records(self, stream="NETCONF"):
        return int(text(self.get(), f"sn:streams/sn:stream[sn:name='{stream}']//hw:records"))

    def offer(self, events, stream="NETCONF"):
        """Returns the refusals."""
        with connect(self.events_socket) as connection:
            return producer.offer(connection, events, stream)

    def supplier(self):
        return producer.Supplier(connect(self.events_socket))

    def publish(self, numbers):
        """Returns once the events with these numbers are all accepted."""
        assert self.offer(map(event, numbers)) == []


def connect(path):
    connection = socket.socket(socket.AF_UNIX)
    connection.settimeout(PATIENCE)
    try:
        connection.connect(str(path))
    except OSError:
        connection.close()
        raise
    return connection
