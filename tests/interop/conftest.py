"""The fixtures that scenarios share. Each undoes what it made, whether or not the test passed."""

import os
import shutil
import socket
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest

pytest.register_assert_rewrite("rig")

from rig import modules, peers, stand_ins, tls  # noqa: E402
from rig.agent import Agent  # noqa: E402
from rig.collector import Collector  # noqa: E402
from rig.commands import run  # noqa: E402
from rig.curl import Curl  # noqa: E402
from rig.disk import Disk  # noqa: E402
from rig.https import Server  # noqa: E402
from rig.network import Host  # noqa: E402
from rig.receiver import Receiver  # noqa: E402
from rig.session import Session  # noqa: E402
from rig.waiting import PATIENCE  # noqa: E402
from rig.yanglint import Yanglint  # noqa: E402


def pytest_addoption(parser):
    parser.addoption("--faults", type=int, default=200, help="how many in the exactly-once test")
    parser.addoption("--seed", type=int, default=1, help="for the tests that draw at random")


def pytest_sessionstart():
    if os.geteuid() != 0 or "HOMEWARD_BINARY" not in os.environ:
        raise pytest.UsageError("run these tests as root, through tests/interop/run")
    stand_ins.write()


@pytest.fixture(scope="session")
def scratch():
    """Unlike pytest's own directory, this is open to other users and short enough for sockets."""
    os.umask(0o022)
    with tempfile.TemporaryDirectory(prefix="homeward-", dir="/tmp") as path:
        os.chmod(path, 0o755)
        yield Path(path)


@pytest.fixture(scope="session")
def binary(scratch):
    """A copy, which any user can run and a build cannot replace."""
    copy = Path(shutil.copyfile(os.environ["HOMEWARD_BINARY"], scratch / "homeward"))
    copy.chmod(0o755)
    return copy


@pytest.fixture
def directory(scratch):
    path = Path(tempfile.mkdtemp(dir=scratch))
    path.chmod(0o755)
    return path


@pytest.fixture
def cleanup():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def new_agent(binary, directory, cleanup):
    """An agent that `init` has set up, and that has not been started."""
    return cleanup.enter_context(Agent(binary, directory))


@pytest.fixture
def agent(new_agent):
    new_agent.start()
    return new_agent


@pytest.fixture
def receiver(new_agent, cleanup):
    """A receiver on loopback that proves to be the user `receiver`."""
    return cleanup.enter_context(Receiver(tls.client(new_agent.credentials("receiver"))))


@pytest.fixture
def new_server(new_agent, cleanup):
    """Makes an HTTPS receiver, by default on loopback with the receiver's certificate."""

    def make(credentials=None, **options):
        return cleanup.enter_context(
            Server(credentials or new_agent.credentials("receiver"), **options)
        )

    return make


@pytest.fixture
def new_collector(new_agent, cleanup):
    """Makes a `homeward receive` that has the agent's keys, and has not been started."""
    return lambda *options, **more: cleanup.enter_context(Collector(new_agent, *options, **more))


@pytest.fixture(params=peers.KINDS)
def connect(request, new_agent, cleanup):
    """Starts the agent, and opens a session as a user. The test runs once with each client."""
    return lambda user="receiver": request.param(new_agent, user, cleanup)


@pytest.fixture(params=["1.1", "2"])
def curl(request, new_agent):
    """Starts the agent with RESTCONF. The test runs once with each version of HTTP."""

    def start():
        port = new_agent.listen("restconf")
        new_agent.start()
        return Curl(new_agent, port, request.param)

    return start


@pytest.fixture
def disk(new_agent, cleanup):
    """The state directory, as a tmpfs of 8 MiB."""
    state = new_agent.directory / "state"
    run("mount", "-t", "tmpfs", "-o", "size=8m,mode=0700", "homeward-test", state)
    cleanup.callback(run, "umount", "--lazy", state)
    return Disk(state)


@pytest.fixture
def router(new_agent, cleanup):
    """The agent's host."""
    host = cleanup.enter_context(Host("router"))
    new_agent.launcher = host.launcher
    return host


@pytest.fixture
def device(new_agent, router):
    """An agent, not started, that has example-module and interfaces of its own."""
    router.ip("link set lo up")
    (new_agent.directory / "yang").mkdir(exist_ok=True)
    shutil.copy(modules.file_of("example-module"), new_agent.directory / "yang")
    new_agent.set(f'yang.library = ["{modules.PUBLISHED}"]')
    return new_agent


@pytest.fixture
def log_in(device, router, cleanup):
    """Starts the device if need be, and opens a session over TLS as a user."""
    address = ("127.0.0.1", device.listen())

    def open_session(user="receiver"):
        if not device.process:
            device.start()
        connection = router.call(socket.create_connection, address, PATIENCE)
        return cleanup.enter_context(Session(tls.client(device.credentials(user))(connection)))

    return open_session


@pytest.fixture(scope="session")
def library(binary, scratch):
    """The agent's /yang-library."""
    with Agent(binary, scratch / "library") as agent:
        agent.listen("restconf")
        agent.set("udp-notif.enabled = true")
        agent.start()
        return agent.get().find("{*}yang-library")


@pytest.fixture
def yanglint(library, directory):
    return Yanglint(library, directory / "yanglint")
