"""A certificate authority, and the certificates of the agent and its peers."""

import time

from rig import certificates, tls

DAY = 86_400


class Keys:
    def __init__(self, directory):
        self._directory = directory
        self.authority = certificates.make(directory, "authority", role=certificates.AUTHORITY)
        self.agent = self.for_agent()
        self.receiver = self._client("receiver", days=(-1, 30))
        # Valid from the first day of 1970, so that it gets in whatever the guest's clock reads.
        self.admin = self._client("admin", days=(-int(time.time() // DAY), 30))

    def for_agent(self):
        return certificates.make(
            self._directory, "agent", self.authority, alternatives="DNS:localhost"
        )

    def files(self, agent):
        """What the agent's settings name, for it to prove itself with `agent`."""
        return {"agent.crt": agent.path, "agent.key": agent.key, "ca.crt": self.authority.path}

    def _client(self, name, days):
        made = certificates.make(self._directory, name, self.authority, days=days)
        return tls.client(tls.Credentials(made.path, made.key, self.authority.path))
