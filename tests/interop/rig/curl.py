"""RESTCONF through curl."""

import json
import subprocess
from contextlib import contextmanager
from typing import NamedTuple

from lxml import etree

from .waiting import PATIENCE

JSON, XML = "application/yang-data+json", "application/yang-data+xml"
MODULE = "ietf-subscribed-notifications"
URI = "ietf-restconf-subscribed-notifications:uri"


class Reply(NamedTuple):
    version: str
    status: int
    headers: dict
    body: str

    def json(self):
        assert self.headers["content-type"] == JSON
        return json.loads(self.body)

    def xml(self):
        assert self.headers["content-type"] == XML
        return etree.fromstring(self.body)

    def error(self):
        (error,) = self.json()["ietf-restconf:errors"]["error"]
        return error

    def refusal(self):
        return self.status, self.error()["error-tag"]


def _read_head(lines):
    version, status, *_ = lines.readline().decode().split()
    headers = {}
    while line := lines.readline().decode().strip():
        name, _, value = line.partition(":")
        headers[name.lower()] = value.strip()
    return _read_head(lines) if status == "100" else (version, int(status), headers)


class Events:
    """An event stream, read as the HTML standard says to."""

    def __init__(self, process):
        self.process = process
        self.version, self.status, self.headers = _read_head(process.stdout)

    def take_text(self):
        """None at the end of the stream."""
        data = []
        while (line := self.process.stdout.readline().decode()) != "\n":
            if not line:
                return None
            assert line.startswith("data: "), line
            assert "\r" not in line
            data.append(line.removeprefix("data: ").removesuffix("\n"))
        return "\n".join(data)

    def take(self):
        """The name and the content of the next notification, which must be JSON."""
        (envelope,) = json.loads(self.take_text()).items()
        assert envelope[0] == "ietf-restconf:notification"
        assert envelope[1].pop("eventTime")
        (content,) = envelope[1].items()
        return content


class Curl:
    def __init__(self, agent, port, version):
        self.agent, self.port, self.version = agent, port, version
        self.origin = f"https://127.0.0.1:{port}"

    def _command(self, target, user, headers, patience=PATIENCE):
        certificate, key, trusted = self.agent.credentials(user)
        return [
            *self.agent.launcher,
            *("curl", "-q", "--noproxy", "*", "-sSigN", f"--http{self.version}"),
            *("--cacert", trusted, "--cert", certificate, "--key", key),
            *("--max-time", str(patience)),
            *(f"-H{name.replace('_', '-')}: {value}" for name, value in headers.items()),
            target if target.startswith(self.origin) else self.origin + target,
        ]

    def __call__(self, method, target, body=None, *, user="admin", **headers):
        """A body that is no string is sent as JSON."""
        words = ["--head"] if method == "HEAD" else ["-X", method]
        if body is not None:
            body = body if isinstance(body, str) else json.dumps(body)
            headers = {"content_type": XML if body.startswith("<") else JSON} | headers
            words += ["--data-binary", "@-"]
        words = self._command(target, user, headers) + words
        with subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
            process.stdin.write((body or "").encode())
            process.stdin.close()
            reply = Reply(*_read_head(process.stdout), process.stdout.read().decode())
        assert reply.version == f"HTTP/{self.version}"
        assert reply.headers["cache-control"] == "no-cache"
        return reply

    def rpc(self, name, user="receiver", **parameters):
        parameters = {name.replace("_", "-"): value for name, value in parameters.items()}
        target = f"/restconf/operations/{MODULE}:{name}-subscription"
        return self("POST", target, {f"{MODULE}:input": parameters}, user=user)

    def establish(self, **parameters):
        """Returns the id and the URI."""
        reply = self.rpc("establish", **{"stream": "NETCONF"} | parameters)
        assert reply.status == 200, reply.body
        output = reply.json()[f"{MODULE}:output"]
        return output["id"], output[URI]

    @contextmanager
    def follow(self, target, user="receiver", patience=PATIENCE):
        words = self._command(target, user, {"accept": "text/event-stream"}, patience)
        # curl holds back the head until the body starts, unless it has a file of its own.
        words = [word.replace("-sSigN", "-sSgN") for word in map(str, words)]
        with subprocess.Popen([*words, "-D", "/dev/stdout"], stdout=subprocess.PIPE) as process:
            try:
                events = Events(process)
                assert (events.status, events.headers["content-type"]) == (200, "text/event-stream")
                yield events
            finally:
                process.kill()
