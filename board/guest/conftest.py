"""The options and fixtures that scenarios share. Every test gets a guest with blank disks."""

import os
import random
import shutil
import tempfile
from pathlib import Path

import pytest

pytest.register_assert_rewrite("lab", "rig")

from lab.guest import Guest  # noqa: E402
from lab.interfaces import bring_up  # noqa: E402
from lab.keys import Keys  # noqa: E402


def pytest_addoption(parser):
    parser.addoption("--cuts", type=int, default=5, help="power cuts under load (default 5)")
    parser.addoption(
        "--seed", type=int, default=random.randrange(10**6), help="chooses the cuts' moments"
    )


def pytest_sessionstart(session):
    if os.geteuid() != 0 or "HOMEWARD_GUEST" not in os.environ:
        raise pytest.UsageError("run these tests as root, through board/test")
    if session.config.option.cuts < 1:
        raise pytest.UsageError("--cuts must be at least 1")


def pytest_report_header(config):
    return f"cuts: {config.option.cuts}, seed: {config.option.seed}"


def pytest_terminal_summary(terminalreporter):
    """Prints the figures that tests have given to `record_property`."""
    for outcome in ("passed", "failed"):
        for report in terminalreporter.getreports(outcome):
            for name, value in report.user_properties:
                terminalreporter.write_line(f"{name}: {value}")


@pytest.fixture(scope="session")
def scratch():
    """Unlike pytest's own directory, this is short enough for sockets."""
    os.umask(0o022)
    with tempfile.TemporaryDirectory(prefix="homeward-", dir="/tmp") as path:
        yield Path(path)


@pytest.fixture(scope="session")
def makings(scratch):
    """What every guest is made of. The build is a copy, which a later one cannot replace."""
    build = shutil.copytree(os.environ["HOMEWARD_BOARD"], scratch / "build", symlinks=True)
    return Path(os.environ["HOMEWARD_GUEST"]), build, Keys(scratch)


@pytest.fixture
def directory(scratch):
    with tempfile.TemporaryDirectory(dir=scratch) as path:
        yield Path(path)


@pytest.fixture
def new_guest(makings, directory):
    """A guest that has not been booted, with `main` in its main routing table."""
    with Guest(*makings, directory) as guest:
        guest.at_boot(bring_up(guest.main.port))
        yield guest


@pytest.fixture
def guest(new_guest):
    new_guest.boot()
    return new_guest


@pytest.fixture
def receiver(new_guest):
    """A receiver that the guest reaches through its main table."""
    return new_guest.receiver(new_guest.main)
