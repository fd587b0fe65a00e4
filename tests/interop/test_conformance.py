"""docs/conformance.md names only tests that exist."""

import re

from rig import PROJECT


def test_every_test_in_the_conformance_tables_exists():
    named = set(re.findall(r"`([a-z0-9]+(?:_[a-z0-9]+){3,})`", read("docs/conformance.md")))
    places = ("tests/interop/test_*.py", "tests/agent/*.rs", "src/**/*.rs", "crates/*/src/**/*.rs")
    sources = "".join(map(read, places))
    assert len(named) > 40
    assert named - set(re.findall(r"(?:def|#\[test\]\s+fn) (\w+)", sources)) == set()


def read(pattern):
    return "".join(path.read_text() for path in PROJECT.glob(pattern))
