"""The same router under systemd, where the agent comes from its .deb."""

import shutil

from rig.waiting import until

from .guest import KEYS, SETTINGS, TABLES, TLS, Guest

SERVICE = "homeward.service"


class SystemdGuest(Guest):
    init = "systemd"

    def _install(self):
        shutil.copy(self._build / "homeward.deb", self.root.tree)

    def boot_and_install(self):
        """Leaves the agent as the package starts it, with the shipped settings."""
        self.power_on()
        self.await_unit("multi-user.target", "ActiveState", "active")
        # By its path, since BusyBox's shell has a dpkg of its own.
        self.shell("/usr/bin/dpkg --install /homeward.deb")

    def provision(self, tables=""):
        """Gives the agent keys and a listener, as an administrator would."""
        self.put_keys(self.keys.agent)
        self.put(SETTINGS, f"{self.shell(f'cat {SETTINGS}')}\n{TLS}{TABLES}{tables}")
        self.shell(f"systemctl restart {SERVICE}")

    def put(self, path, contents):
        self.shell(f"mkdir -p $(dirname {path})\ncat >{path} <<'END'\n{contents}\nEND")

    def put_keys(self, agent):
        for name, file in self.keys.files(agent).items():
            self.put(f"{KEYS}/{name}", file.read_text())
        self.shell(f"chgrp homeward {KEYS}/agent.key; chmod 640 {KEYS}/agent.key")

    def unit(self, name, property):
        return self.shell(f"systemctl show --value --property {property} {name}")

    def await_unit(self, name, property, value):
        until(lambda: self.unit(name, property) == value, f"{property} of {name} to be {value}")

    def pid(self):
        return int(self.unit(SERVICE, "MainPID"))
