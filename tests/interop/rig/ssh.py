"""The client end of SSH: paramiko on a connection that either side opened, and OpenSSH."""

import base64
import socket
import subprocess
from contextlib import contextmanager

import paramiko

from .commands import run
from .waiting import PATIENCE


def key_of(agent, name):
    """A private key that `init` wrote."""
    return agent.directory / f"keys/{name}_ed25519"


def public(key):
    return key.with_name(f"{key.name}.pub")


def generate(path, kind, *options):
    run("ssh-keygen", "-q", "-t", kind, "-N", "", "-f", path, *options)
    return path


def host_key_base64(agent):
    return public(key_of(agent, "agent")).read_text().split()[1]


def log_in(agent, connection, user, **options):
    """A paramiko transport that has checked the agent's host key, and has proved `user`."""
    transport = paramiko.Transport(connection, **options)
    transport.connect(
        hostkey=paramiko.Ed25519Key(data=base64.b64decode(host_key_base64(agent))),
        username=user,
        pkey=paramiko.PKey.from_path(key_of(agent, user)),
    )
    return transport


def netconf(transport):
    channel = transport.open_session(timeout=PATIENCE)
    channel.settimeout(PATIENCE)
    channel.invoke_subsystem("netconf")
    return channel


def client(agent, user, **options):
    """Returns a function that turns a TCP connection into a NETCONF channel."""
    return lambda connection: netconf(log_in(agent, connection, user, **options))


class OpenSsh:
    """`ssh`, with no settings, keys or known hosts but those of the test."""

    def __init__(self, agent, port):
        self.agent, self.port = agent, port
        self.host_key = key_of(agent, "agent")

    def command(self, *options, user="admin", key=None, request=("-s", "netconf")):
        known = self.agent.directory / "known_hosts"
        known.write_text(f"[127.0.0.1]:{self.port} {public(self.host_key).read_text()}")
        settings = [
            "BatchMode=yes",
            "IdentitiesOnly=yes",
            "IdentityAgent=none",
            "StrictHostKeyChecking=yes",
            "GlobalKnownHostsFile=none",
            f"UserKnownHostsFile={known}",
        ]
        return [
            *("ssh", "-F", "none", "-p", str(self.port), *options),
            *("-i", key or key_of(self.agent, user)),
            *(f"-o{setting}" for setting in settings),
            *(f"{user}@127.0.0.1", *request),
        ]

    @contextmanager
    def connection(self, *options, **details):
        """A socket that is the standard input and output of `ssh`, and the process."""
        ours, theirs = socket.socketpair()
        ours.settimeout(PATIENCE)
        with theirs:
            words = self.command(*options, **details)
            process = subprocess.Popen(words, stdin=theirs, stdout=theirs)
        try:
            with ours:
                yield ours, process
        finally:
            process.kill()
            process.wait(PATIENCE)
