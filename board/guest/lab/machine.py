"""The virtual hardware: QEMU's process, its console, its power and the carrier on its ports."""

import json
import socket
import subprocess

from rig.waiting import PATIENCE, until

# The emulator and the console, by Debian's name for the architecture.
BOARDS = {
    "arm64": ("qemu-system-aarch64 -machine virt -cpu cortex-a53 -m 1G", "ttyAMA0"),
    "armhf": ("qemu-system-arm -machine virt,highmem=off -cpu cortex-a15 -m 1G", "ttyAMA0"),
    "amd64": ("qemu-system-x86_64 -machine q35 -m 1G", "ttyS0"),
}


class Machine:
    def __init__(self, parts, directory, cables):
        self._parts, self._directory, self._cables = parts, directory, cables
        self._console = directory / "console"
        self._console.touch()
        self._boot_offset = 0
        self._process = None

    def power_on(self, root_disk, data_disk, *, writable_root, clock):
        emulator, console = BOARDS[self._parts.name]
        mode = "rw" if writable_root else "ro"
        words = [
            # setpriv has QEMU end with the test, however that ends.
            *(*self._cables[0].host.launcher, "setpriv", "--pdeathsig", "KILL", *emulator.split()),
            *("-nodefaults", "-no-reboot", "-display", "none", "-serial", "stdio"),
            *("-qmp", f"unix:{self._directory}/qmp,server=on,wait=off", "-rtc", f"base={clock}"),
            *("-kernel", self._parts / "kernel", "-initrd", self._parts / "initramfs"),
            *("-append", f"console={console} quiet panic=-1 cryptomgr.notests root_mode={mode}"),
            *("-drive", f"if=none,id=root,format=raw,cache=unsafe,file={root_disk}"),
            # QEMU holds the map of new qcow2 clusters in memory until the guest flushes. So a
            # SIGKILL loses unflushed writes from the drive's cache too, and never a flushed one.
            *("-drive", f"if=none,id=data,format=qcow2,cache=writeback,file={data_disk}"),
            *("-device", "virtio-blk-pci,drive=root", "-device", "virtio-blk-pci,drive=data"),
            *("-device", "virtio-rng-pci"),
        ]
        for cable in self._cables:
            words += ["-netdev", f"tap,id={cable.port},fd={cable.descriptor}", "-device"]
            words += [f"virtio-net-pci,netdev={cable.port},mac={cable.guest_mac},romfile="]
        self._boot_offset = self._console.stat().st_size
        with self._console.open("ab") as output:
            self._process = subprocess.Popen(
                words,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                pass_fds=[cable.descriptor for cable in self._cables],
            )

    def cut_power(self):
        if self._process:
            self._process.kill()
            self._process.wait(PATIENCE)
            self._process = None

    def console(self, *, every_boot=False):
        start = 0 if every_boot else self._boot_offset
        return self._console.read_bytes()[start:].decode(errors="replace").replace("\r", "")

    def await_console(self, words):
        def printed():
            assert self._process.poll() is None, f"QEMU ended:\n{self.console()}"
            return words in self.console()

        until(printed, f"the console to show {words!r}")

    def set_carrier(self, cable, up):
        """Without a carrier, the port neither sends nor receives."""
        with socket.socket(socket.AF_UNIX) as monitor:
            monitor.settimeout(PATIENCE)
            monitor.connect(f"{self._directory}/qmp")
            with monitor.makefile() as lines:
                answers = (json.loads(line) for line in lines)
                for request in (
                    {"execute": "qmp_capabilities"},
                    {"execute": "set_link", "arguments": {"name": cable.port, "up": up}},
                ):
                    monitor.sendall(json.dumps(request).encode())
                    answer = next(each for each in answers if {"return", "error"} & each.keys())
                    assert "return" in answer, answer
