"""A router under BusyBox init, as seen from outside: NETCONF over TLS, a producer and a shell.

eth0 is the test's way in. The other ports lead to three separate hosts that all have the same
addresses, so only the port that a packet leaves by decides which of them gets it.
"""

import socket
from contextlib import ExitStack

from rig import configuration, producer
from rig.events import event
from rig.network import Host
from rig.receiver import Receiver
from rig.session import Session
from rig.waiting import PATIENCE, until
from rig.xmlns import select, text

from . import FILES
from .cable import DEVICE, Cable
from .disks import Root
from .machine import Machine

CONTROL_ADDRESS = "198.51.100.1"
SHELL_PORT, EVENTS_PORT, NETCONF_PORT, CALL_HOME_PORT = 7000, 7001, 6513, 4335
GUEST_IPV4, GUEST_IPV6 = "192.0.2.1", "2001:db8::1"
HOST_IPV4, HOST_IPV6 = "192.0.2.10", "2001:db8::10"
FAMILIES = ((GUEST_IPV4, HOST_IPV4), (GUEST_IPV6, HOST_IPV6))

SETTINGS, KEYS = "/etc/homeward/homeward.toml", "/etc/homeward/keys"
# Numbered events have a stream of their own, clear of the device's link events.
STREAM = "alarms"
TLS = """
[tls]
certificate = "keys/agent.crt"
key = "keys/agent.key"
trusted-cas = "keys/ca.crt"

[[tls.cert-to-name]]
map = "common-name"
"""
TABLES = f"""
[[listen]]
protocol = "netconf-tls"
address = "0.0.0.0:{NETCONF_PORT}"

[[streams]]
name = "{STREAM}"
journal-bytes = 4_194_304
"""


def subscription(receiver, terms="", *, stream=STREAM, **others):
    return configuration.subscription(receiver, terms, stream=stream, **others)


class Guest:
    init = "busybox"

    def __init__(self, parts, build, keys, directory):
        self.keys, self.directory = keys, directory
        self._parts, self._build = parts, build
        self._disks = None

    def __enter__(self):
        with ExitStack() as self._stack:
            self.control = self._lay_cable(0, "control", ["198.51.100.10/24"])
            # A lookup that failed while the guest was off would refuse the next connection.
            mac = self.control.guest_mac
            self.control.host.ip(f"neighbour add {CONTROL_ADDRESS} lladdr {mac} dev {DEVICE}")
            self.main, self.red, self.blue = (
                self._lay_cable(number, name, [f"{HOST_IPV4}/24", f"{HOST_IPV6}/64"])
                for number, name in enumerate(("main", "red", "blue"), 1)
            )
            cables = [self.control, self.main, self.red, self.blue]
            self.machine = Machine(self._parts, self.directory, cables)
            layers = [self._parts / self.init, FILES / "common", FILES / self.init]
            self.root = Root(self.directory / "root", layers)
            self.root.write("/etc/network.sh", "")
            self._install()
            self._stack = self._stack.pop_all()
        return self

    def __exit__(self, *_):
        with self._stack:
            self.machine.cut_power()
        console = self.machine.console(every_boot=True)
        print(console[-20_000:])
        assert "panicked" not in console

    def _lay_cable(self, number, name, addresses):
        host = self._stack.enter_context(Host(name))
        return self._stack.enter_context(Cable(host, number, addresses))

    def _install(self):
        self.root.add(self._build / "root")
        for name, file in self.keys.files(self.keys.agent).items():
            self.root.write(f"{KEYS}/{name}", file.read_text())
        self.root.write(SETTINGS, TLS + TABLES)

    def set(self, line):
        """Adds a top-level key to the settings, before the first boot."""
        self.root.write(SETTINGS, f"{line}\n{self.root.read(SETTINGS)}")

    def add_table(self, table):
        self.root.write(SETTINGS, f"{self.root.read(SETTINGS)}\n{table}\n")

    def at_boot(self, script):
        """Has every boot run `script` before the agent."""
        self.root.write("/etc/network.sh", f"{self.root.read('/etc/network.sh')}{script}\n")

    def power_on(self, clock="utc"):
        """Returns when init is about to start the agent."""
        self._disks = self._disks or self.root.pack()
        self.machine.power_on(*self._disks, writable_root=self.init != "busybox", clock=clock)
        self.machine.await_console("control: listening")

    def boot(self, clock="utc"):
        self.power_on(clock)
        self.machine.await_console(" is ready")

    def connect(self, port, address=CONTROL_ADDRESS, cable=None):
        host = (cable or self.control).host
        connection = host.call(socket.create_connection, (address, port), PATIENCE)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return connection

    def shell(self, script):
        """Returns the output of a script that must succeed."""
        with self.connect(SHELL_PORT) as connection, connection.makefile(errors="replace") as lines:
            connection.sendall(f'(set -e\n{script}\n) 2>&1 <&-; echo "status $?"; exit\n'.encode())
            output, _, status = lines.read().rpartition("status ")
        assert status == "0\n", f"{script}\n{output}"
        return output.strip()

    def pid(self):
        return int(self.shell("pidof homeward"))

    def process_status(self):
        """The fields of the agent's /proc/PID/status."""
        lines = self.shell(f"cat /proc/{self.pid()}/status").splitlines()
        return {name: value.split() for name, _, value in (line.partition(":") for line in lines)}

    def receiver(self, cable, address=HOST_IPV4, *, port=CALL_HOME_PORT, secure=None):
        receiver = Receiver(secure or self.keys.receiver, address, port, host=cable.host)
        return self._stack.enter_context(receiver)

    def session(self, port=NETCONF_PORT, address=CONTROL_ADDRESS, cable=None):
        return Session(self.keys.admin(self.connect(port, address, cable)))

    def call(self, operation):
        with self.session() as session:
            return session.call(operation)

    def configure(self, *entries):
        self.call(configuration.edit_config(configuration.subscriptions(*entries)))

    def get(self):
        return self.call("<get/>")[0]

    def state(self, leaf, id=1):
        """The text of a leaf of a subscription, or of its only receiver."""
        (entry,) = select(self.get(), f"sn:subscriptions/sn:subscription[sn:id={id}]")
        return text(entry, f".//{leaf}")

    def await_state(self, leaf, value, id=1):
        until(lambda: self.state(leaf, id) == value, f"{leaf} of subscription {id} to be {value}")

    def offer(self, events):
        """Returns the refusals."""
        with self.connect(EVENTS_PORT) as connection:
            return producer.offer(connection, events, STREAM)

    def publish(self, numbers):
        """Returns once the events with these numbers are all accepted."""
        assert self.offer(map(event, numbers)) == []
