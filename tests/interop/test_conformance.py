"""The manual names only tests and files that exist."""

import re

from rig import PROJECT


def test_every_test_in_the_conformance_tables_exists():
    named = set(re.findall(r"`([a-z0-9]+(?:_[a-z0-9]+){3,})`", read("docs/conformance.md")))
    places = ("tests/interop/test_*.py", "tests/agent/*.rs", "src/**/*.rs", "crates/*/src/**/*.rs")
    sources = "".join(map(read, places))
    assert len(named) > 40
    assert named - set(re.findall(r"(?:def|#\[test\]\s+fn) (\w+)", sources)) == set()


def test_every_source_file_that_the_manual_names_exists():
    named = set(re.findall(r"`((?:src|crates|tests|yang)/[\w./-]+)`", read("docs/*.md")))
    assert len(named) > 40
    assert {path for path in named if not (PROJECT / path).exists()} == set()


def read(pattern):
    return "".join(path.read_text() for path in PROJECT.glob(pattern))
