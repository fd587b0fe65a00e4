"""Several requests on one HTTP/2 connection, with the h2 library."""

import ssl
from collections import defaultdict
from urllib.parse import urlsplit

import h2.connection
import h2.events


def secure(credentials):
    context = ssl.create_default_context(cafile=credentials.trusted)
    context.load_cert_chain(credentials.certificate, credentials.key)
    context.set_alpn_protocols(["h2"])
    return lambda connection: context.wrap_socket(connection, server_hostname="localhost")


class Client:
    def __init__(self, connection):
        self.connection, self._http = connection, h2.connection.H2Connection()
        self._http.initiate_connection()
        self.statuses, self.bodies = {}, defaultdict(bytes)
        # Each DATA frame's stream and length; and the streams that are given no more window.
        self.frames, self.stalled = [], set()

    def get(self, uri):
        stream, path = self._http.get_next_available_stream_id(), urlsplit(uri).path
        head = {":method": "GET", ":scheme": "https", ":authority": "localhost", ":path": path}
        self._http.send_headers(stream, list(head.items()), end_stream=True)
        return stream

    def cancel(self, stream):
        self._http.reset_stream(stream)
        self.connection.sendall(self._http.data_to_send())

    def resume(self, stream):
        self.stalled.remove(stream)
        self._http.increment_flow_control_window(65_535, stream)

    def read_until(self, condition):
        while not condition():
            self.connection.sendall(self._http.data_to_send())
            data = self.connection.recv(1 << 16)
            assert data, "the agent closed the connection"
            for event in self._http.receive_data(data):
                self._handle(event)

    def count(self, stream):
        return self.bodies[stream].count(b"\n\n")

    def _handle(self, event):
        if isinstance(event, h2.events.ResponseReceived):
            self.statuses[event.stream_id] = int(dict(event.headers)[b":status"])
        elif isinstance(event, h2.events.DataReceived) and event.data:
            self.bodies[event.stream_id] += event.data
            self.frames.append((event.stream_id, len(event.data)))
            self._http.increment_flow_control_window(len(event.data))
            if event.stream_id not in self.stalled and not event.stream_ended:
                self._http.increment_flow_control_window(len(event.data), event.stream_id)
