"""Hosts in network namespaces of the test's own, joined by veth pairs and to nothing else."""

import ctypes
import fcntl
import json
import os
import select
import struct
import threading
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

from .commands import run
from .waiting import until

CLONE_NEWNET = 0x40000000
TUNSETIFF, IFF_TUN, IFF_NO_PI = 0x400454CA, 0x0001, 0x1000


class Host:
    def __init__(self, role):
        self.name = f"homeward-{os.getpid()}-{role}"
        self.launcher = ["ip", "netns", "exec", self.name]

    def __enter__(self):
        run("ip", "netns", "add", self.name)
        return self

    def __exit__(self, *_):
        run("ip", "netns", "delete", self.name)

    def ip(self, words):
        return run("ip", "-netns", self.name, *words.split())

    def run(self, *words):
        return run(*self.launcher, *words)

    def call(self, function, *arguments):
        """Calls `function` on a thread inside the namespace. Sockets that it makes stay there."""

        def inside():
            with open(f"/run/netns/{self.name}") as namespace:
                if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), CLONE_NEWNET):
                    raise OSError(ctypes.get_errno(), f"cannot enter {self.name}")
            return function(*arguments)

        with ThreadPoolExecutor(1) as thread:
            return thread.submit(inside).result()

    def describe(self, device):
        return json.loads(self.ip(f"-json link show {device}"))[0]

    def add_address(self, device, address):
        self.ip(f"address add {address} dev {device} {'nodad' if ':' in address else ''}")

    def batch(self, lines):
        run("ip", "-netns", self.name, "-batch", "-", input="".join(f"{line}\n" for line in lines))

    def sysctl(self, path, value):
        self.call(Path("/proc/sys/net", path).write_text, str(value))

    def nft(self, rules):
        run(*self.launcher, "nft", "--file", "-", input=rules)

    def drop_everything(self):
        """Discards TCP in both directions, with no FIN, RST or ICMP to say so."""
        rules = """
            table inet black_hole {
                chain inward { type filter hook input priority 0; meta l4proto tcp drop; }
                chain outward { type filter hook output priority 0; meta l4proto tcp drop; }
            }"""
        self.nft(rules)

    def stop_dropping(self):
        run(*self.launcher, "nft", "delete table inet black_hole")


def join(device, *ends):
    """Links two hosts. Each end is a host and its addresses; both call their device `device`."""
    (first, _), (second, _) = ends
    first.ip(f"link add {device} type veth peer name {device} netns {second.name}")
    for host, addresses in ends:
        # A filter on the reverse path would drop one of two links that share a subnet.
        for scope in ("all", device):
            host.sysctl(f"ipv4/conf/{scope}/rp_filter", 0)
        for address in addresses:
            host.add_address(device, address)
        host.ip(f"link set {device} up")
    until(
        lambda: all(host.describe(device)["operstate"] == "UP" for host, _ in ends),
        f"{device} to come up",
    )


@contextmanager
def slow_link(device, seconds, *ends):
    """As `join`, but each packet takes `seconds` to cross. The kernel may have no netem."""
    tuns = [host.call(os.open, "/dev/net/tun", os.O_RDWR) for host, _ in ends]
    is_over = threading.Event()

    def carry():
        queue = deque()
        while not is_over.is_set():
            for tun in select.select(tuns, [], [], 0.01)[0]:
                other = tuns[1 - tuns.index(tun)]
                queue.append((time.monotonic() + seconds, other, os.read(tun, 65536)))
            while queue and queue[0][0] <= time.monotonic():
                os.write(*queue.popleft()[1:])

    for tun, (host, addresses) in zip(tuns, ends, strict=True):
        fcntl.ioctl(tun, TUNSETIFF, struct.pack("16sH22x", device.encode(), IFF_TUN | IFF_NO_PI))
        host.ip(f"link set {device} up")
        for address in addresses:
            host.add_address(device, address)
    carrier = threading.Thread(target=carry)
    carrier.start()
    try:
        yield
    finally:
        is_over.set()
        carrier.join()
        for tun in tuns:
            os.close(tun)
