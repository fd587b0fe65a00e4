"""UDP-notif: its configuration, and a socket that takes its datagrams apart."""

import socket
import struct
from typing import NamedTuple

from .configuration import QUICK_RETRY
from .waiting import PATIENCE
from .xmlns import ENVELOPE, SNR, UNT

JSON, XML = 1, 2


class Message(NamedTuple):
    media_type: int
    publisher: int
    id: int
    payload: bytes
    # Of each datagram.
    lengths: list[int]


def instance(receiver, options="", name="collector"):
    return f"""
        <receiver-instances xmlns="{SNR}"><receiver-instance><name>{name}</name>
          <udp-notif-receiver xmlns="{UNT}">
            <remote-address>{receiver.address}</remote-address>
            <remote-port>{receiver.port}</remote-port>{options}
          </udp-notif-receiver>
        </receiver-instance></receiver-instances>"""


def subscription(terms="", *, id=1, options="", name="collector", stream="NETCONF"):
    target = f"<stream>{stream}</stream>" if stream else ""
    return f"""
        <subscription>
          <id>{id}</id>{target}{terms}
          <transport xmlns:unt="{UNT}">unt:udp-notif</transport>
          <receivers><receiver>
            <name>noc</name>{QUICK_RETRY}{options}
            <receiver-instance-ref xmlns="{SNR}">{name}</receiver-instance-ref>
          </receiver></receivers>
        </subscription>"""


def envelope(value="true"):
    leaf = "enable-notification-envelope"
    return f'<{leaf} xmlns="{ENVELOPE}">{value}</{leaf}>'


class Socket(socket.socket):
    def __init__(self, address="127.0.0.1", port=0):
        super().__init__(socket.AF_INET6 if ":" in address else socket.AF_INET, socket.SOCK_DGRAM)
        self.setsockopt(socket.SOL_SOCKET, 33, 8 << 20)  # SO_RCVBUFFORCE
        self.bind((address, port))
        self.settimeout(PATIENCE)
        self.address, self.port = self.getsockname()[:2]
        self.source = None

    def take(self):
        """The next message. Nothing is reordered on one link, so its segments come in order."""
        payload, lengths, heads = b"", [], set()
        while True:
            datagram, self.source = self.recvfrom(65536)
            first, header, length, publisher, id = struct.unpack_from("!BBHII", datagram)
            assert (first >> 4, length) == (0b0010, len(datagram))
            heads.add((first & 15, publisher, id))
            payload += datagram[header:]
            lengths.append(length)
            if header != 12:
                kind, size, segment = struct.unpack_from("!BBH", datagram, 12)
                assert (header, kind, size, segment >> 1) == (16, 1, 4, len(lengths) - 1)
            if header == 12 or segment & 1:
                (head,) = heads
                return Message(*head, payload, lengths)
