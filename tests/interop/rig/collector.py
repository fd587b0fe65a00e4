"""`homeward receive` as a process, with an output file."""

import json
import re
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

from lxml import etree

from . import ports
from .events import number_of
from .waiting import PATIENCE, until
from .xmlns import SN

FLAGS = {
    "netconf-tls": "--listen",
    "netconf-ssh": "--listen-ssh",
    "https": "--listen-https",
    "udp-notif": "--listen-udp",
}


class Endpoint(NamedTuple):
    transport: str
    address: str
    port: int


class Collector:
    def __init__(self, agent, *options, transports=("netconf-tls",), address="127.0.0.1"):
        self.directory = Path(tempfile.mkdtemp(dir=agent.directory))
        self.output, self._log = self.directory / "events.jsonl", self.directory / "log"
        self._words = [agent.binary, "receive", "--config", agent.settings, *options]
        self._words += ["--output", self.output]
        self._held = [ports.bound("127.0.0.1") for _ in transports]
        self.endpoints, self.process, self.launcher = {}, None, []
        for transport, held in zip(transports, self._held, strict=True):
            # A UDP port cannot be held for it, so it takes any, and `start` learns which.
            port = 0 if transport == "udp-notif" else held.getsockname()[1]
            self.endpoints[transport] = Endpoint(transport, address, port)
            self._words += [FLAGS[transport], f"{address}:{port}"]

    def __enter__(self):
        self._log.touch()
        return self

    def __exit__(self, *_):
        if self.process:
            self.kill()
        for held in self._held:
            held.close()
        print(self.log())
        assert "panicked" not in self.log()

    def start(self):
        wanted = self.log().count("listening on") + len(self.endpoints)
        with self._log.open("a") as log:
            self.process = subprocess.Popen([*self.launcher, *self._words], stderr=log)

        def ready():
            assert self.process.poll() is None, self.log()
            return self.log().count("listening on") == wanted

        until(ready, "the collector to listen")
        if udp := self.endpoints.get("udp-notif"):
            # Its listener is the last to start.
            port = re.findall(r"listening on \S+:(\d+)", self.log())[-1]
            self.endpoints["udp-notif"] = udp._replace(port=int(port))
        return self

    def kill(self):
        self.process.kill()
        self.process.wait(PATIENCE)
        self.process = None

    def await_end(self):
        """Returns the status of a collector that ends by itself, and takes away its log."""
        status, log = self.process.wait(PATIENCE), self.log()
        self.process = None
        self._log.write_text("")
        return status, log

    def log(self):
        return self._log.read_text()

    def await_log(self, words):
        until(lambda: words in self.log(), f"the collector to log {words!r}")

    def lines(self, path=None):
        """Those that are whole so far."""
        return [json.loads(line) for line in (path or self.output).read_bytes().split(b"\n")[:-1]]

    def await_lines(self, count):
        return until(lambda: all if len(all := self.lines()) >= count else None, f"{count} lines")


def numbers(lines):
    """Of the events among lines of XML."""
    contents = (etree.fromstring(line["xml"]) for line in lines if "xml" in line)
    return [number_of(each) for each in contents if etree.QName(each).namespace != SN]
