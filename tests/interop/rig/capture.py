"""The TCP or UDP packets on one device of a namespace, as tcpdump records them."""

import ipaddress
import struct
import subprocess
from typing import NamedTuple

from .waiting import PATIENCE, until

FIN, SYN, RST, ACK = 0x01, 0x02, 0x04, 0x10
UDP = 17
MAX_PACKETS = 10_000
ETHERNET_HEADER = 14


class Packet(NamedTuple):
    time: float
    source: str
    dscp: int
    source_port: int
    destination_port: int
    sequence: int
    acknowledgement: int
    flags: int
    payload_bytes: int


class Capture:
    def __init__(self, host, device, directory, protocol="tcp"):
        self._file = directory / f"{host.name}-{device}.pcap"
        self._log = self._file.with_suffix(".log")
        words = ["tcpdump", "-n", "-U", "--immediate-mode", "-s", "128", "-c", str(MAX_PACKETS)]
        with self._file.open("wb") as output, self._log.open("wb") as log:
            words += ["-i", device, "-w", "-", protocol]
            self._process = subprocess.Popen([*host.launcher, *words], stdout=output, stderr=log)

    def __enter__(self):
        try:
            until(lambda: "listening on" in self._log.read_text(), "tcpdump to start")
        except TimeoutError:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self._process.kill()
        self._process.wait(PATIENCE)
        print(self._log.read_text())

    def packets(self):
        """All that have been recorded so far."""
        data, offset, packets = self._file.read_bytes(), 24, []
        while offset + 16 <= len(data):
            seconds, microseconds, length, _ = struct.unpack_from("=4I", data, offset)
            start, offset = offset + 16, offset + 16 + length
            if offset <= len(data):
                datagram = data[start + ETHERNET_HEADER : offset]
                packets.append(_decode(seconds + microseconds / 1e6, datagram))
        return packets

    def towards(self, receiver):
        return [packet for packet in self.packets() if packet.destination_port == receiver.port]


def _decode(time, datagram):
    if datagram[0] >> 4 == 4:
        header, traffic_class, source = (datagram[0] & 15) * 4, datagram[1], datagram[12:16]
        segment_bytes = int.from_bytes(datagram[2:4]) - header
    else:
        header, traffic_class, source = 40, int.from_bytes(datagram[:2]) >> 4 & 255, datagram[8:24]
        segment_bytes = int.from_bytes(datagram[4:6])
    address = str(ipaddress.ip_address(source))
    if datagram[9 if len(source) == 4 else 6] == UDP:
        ports = struct.unpack_from("!HH", datagram, header)
        return Packet(time, address, traffic_class >> 2, *ports, 0, 0, 0, segment_bytes - 8)
    *numbers, words, flags = struct.unpack_from("!HHIIBB", datagram, header)
    payload_bytes = segment_bytes - (words >> 4) * 4
    return Packet(time, address, traffic_class >> 2, *numbers, flags, payload_bytes)
