"""A small file system that a test fills and frees."""

import errno

import pytest


class Disk:
    def __init__(self, path):
        self._ballast = path / "ballast"

    def fill(self):
        with (
            self._ballast.open("ab", buffering=0) as ballast,
            pytest.raises(OSError, match=rf"Errno {errno.ENOSPC}\b"),
        ):
            ballast.writelines(bytes(4096) for _ in range(4096))

    def free(self):
        self._ballast.unlink()
