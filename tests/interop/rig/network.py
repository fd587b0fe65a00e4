"""Hosts in network namespaces of the test's own, joined by veth pairs and to nothing else."""

import ctypes
import json
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from .commands import run
from .waiting import until

CLONE_NEWNET = 0x40000000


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

    def drop_everything(self):
        """Discards TCP in both directions, with no FIN, RST or ICMP to say so."""
        rules = """
            table inet black_hole {
                chain inward { type filter hook input priority 0; meta l4proto tcp drop; }
                chain outward { type filter hook output priority 0; meta l4proto tcp drop; }
            }"""
        run(*self.launcher, "nft", "--file", "-", input=rules)

    def stop_dropping(self):
        run(*self.launcher, "nft", "delete table inet black_hole")


def join(device, *ends):
    """Links two hosts. Each end is a host and its addresses; both call their device `device`."""
    (first, _), (second, _) = ends
    first.ip(f"link add {device} type veth peer name {device} netns {second.name}")
    for host, addresses in ends:
        # A filter on the reverse path would drop one of two links that share a subnet.
        for scope in ("all", device):
            host.call(Path(f"/proc/sys/net/ipv4/conf/{scope}/rp_filter").write_text, "0")
        for address in addresses:
            host.add_address(device, address)
        host.ip(f"link set {device} up")
    until(
        lambda: all(host.describe(device)["operstate"] == "UP" for host, _ in ends),
        f"{device} to come up",
    )
