"""Scripts that change the guest's network devices."""

from .guest import GUEST_IPV4, GUEST_IPV6

TABLES = {"red": 10, "blue": 20}


def bring_up(device):
    return f"""
        echo 0 >/proc/sys/net/ipv6/conf/{device}/accept_dad
        ip link set {device} up
        ip address add {GUEST_IPV4}/24 dev {device}
        ip address add {GUEST_IPV6}/64 dev {device}"""


def add_empty_vrf(name):
    return f"""
        ip link add {name} type vrf table {TABLES[name]}
        ip link set {name} up"""


def enslave(cable, vrf):
    return f"ip link set {cable.port} master {vrf}{bring_up(cable.port)}"


def add_vrf(name, cable):
    return f"{add_empty_vrf(name)}\n{enslave(cable, name)}"


def delete_vrf(name, cable):
    return f"""
        ip link delete {name}
        ip address flush dev {cable.port}
        ip link set {cable.port} down"""


def index_of(device):
    return f"cat /sys/class/net/{device}/ifindex"
