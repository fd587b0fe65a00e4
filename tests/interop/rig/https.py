"""An HTTPS receiver on Python's own server, whose answers a test can choose."""

import json
import ssl
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

from lxml import etree

from . import bundles, ports
from .events import number_of
from .waiting import until
from .xmlns import NM, SN, local_name, text

PREFIX = "urn:ietf:capability:https-notif-receiver:"


class Post(NamedTuple):
    path: str
    media_type: str
    body: bytes
    status: int
    time: float

    def contents(self):
        root = etree.fromstring(self.body)
        if root.tag == f"{{{NM}}}message":
            return [content for _, content in bundles.unbundle(self.body)]
        return [root[1]]


class Handler(BaseHTTPRequestHandler):
    disable_nagle_algorithm = True

    def setup(self):
        self.request = self.server.context.wrap_socket(self.request, server_side=True)
        self.server.connections.append(self.request)
        self.server.clients.append(self.request.getpeercert())
        self.protocol_version = self.server.protocol_version
        super().setup()

    def do_GET(self):
        self.server.gets.append(self.path)
        self._answer(*self.server.answer_get())

    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        status, *more = self.server.answer(body)
        post = Post(self.path, self.headers["Content-Type"], body, status, time.monotonic())
        self.server.posts.append(post)
        self._answer(status, *more)

    def _answer(self, status, headers=None, body=b""):
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **(headers or {})}.items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


class Server(ThreadingHTTPServer):
    transport = "https"

    def __init__(
        self, credentials, capabilities=(), address="127.0.0.1", host=None, version="1.1", port=0
    ):
        """`answer` gives a body's status, and may add headers and a body. `host` is a namespace."""
        super().__init__((address, 0), Handler, bind_and_activate=False)
        self.socket.close()
        self.socket = host.call(ports.bound, address, port) if host else ports.bound(address, port)
        self.address, self.port = address, self.socket.getsockname()[1]
        self.context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self.context.load_cert_chain(credentials.certificate, credentials.key)
        self.context.load_verify_locations(credentials.trusted)
        self.context.verify_mode = ssl.CERT_REQUIRED
        self.capabilities, self.protocol_version = capabilities, f"HTTP/{version}"
        self.answer = lambda _: (204,)
        self.gets, self.posts, self.clients, self.connections = [], [], [], []

    def __enter__(self):
        self.socket.listen()
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()
        return self

    def __exit__(self, *_):
        self.stop()

    def answer_get(self):
        if self.capabilities is None:
            return (404,)
        offered = {"receiver-capabilities": {"receiver-capability": self.capabilities}}
        return 200, {"Content-Type": "application/json"}, json.dumps(offered).encode()

    def stop(self):
        self.shutdown()
        self.socket.close()
        self.hang_up()

    def hang_up(self):
        while self.connections:
            try:
                self.connections.pop().shutdown(2)
            except OSError:
                continue

    def taken(self):
        """The XML that got a 2xx: an event's number, or a state change's name and any gap."""

        def describe(content):
            if etree.QName(content).namespace != SN:
                return number_of(content)
            gap = text(content, "hw:skipped-records")
            return local_name(content) + (f" skipped={gap}" if gap else "")

        posts = [post for post in list(self.posts) if post.status // 100 == 2]
        return [describe(content) for post in posts for content in post.contents()]

    def await_event(self, number):
        return until(lambda: taken if number in (taken := self.taken()) else None, f"{number}")
