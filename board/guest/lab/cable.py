"""A cable from one port of the guest to a host, which is a network namespace with nothing else."""

import fcntl
import os
import struct

from rig.waiting import until

TUNSETIFF, IFF_TAP, IFF_NO_PI = 0x400454CA, 0x0002, 0x1000
DEVICE = "cable"


class Cable:
    """It outlives QEMU, so the host keeps its addresses and listeners through a power cut."""

    def __init__(self, host, number, addresses):
        self.host, self._addresses = host, addresses
        self.port = f"eth{number}"
        self.guest_mac = f"02:00:00:00:00:{number:02x}"

    def __enter__(self):
        self.descriptor = self.host.call(os.open, "/dev/net/tun", os.O_RDWR)
        request = struct.pack("16sH22x", DEVICE.encode(), IFF_TAP | IFF_NO_PI)
        fcntl.ioctl(self.descriptor, TUNSETIFF, request)
        self.host.ip(f"link set {DEVICE} up")
        for address in self._addresses:
            self.host.add_address(DEVICE, address)
        return self

    def __exit__(self, *_):
        os.close(self.descriptor)


def whole_session(capture, receiver, source):
    """The packets from `source` to `receiver`, once they can hold all that it has taken."""
    least = sum(map(len, receiver.sessions[-1].notifications))

    def recorded():
        packets = [packet for packet in capture.towards(receiver) if packet.source == source]
        return sum(packet.payload_bytes for packet in packets) > least and packets

    return until(recorded, "the capture to hold every notification")
