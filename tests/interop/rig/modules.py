"""YANG modules: ours, and the published ones that the pyang package installs."""

import sys
from pathlib import Path
from typing import NamedTuple

from . import PROJECT, SUITE
from .xmlns import select, text, texts

PUBLISHED = Path(sys.prefix) / "share/yang/modules"
# For the modules that pyang does not have: see stand_ins.py.
STAND_INS = Path(sys.prefix) / "share/stand-ins"
SEARCH_PATH = [PROJECT / "yang", PUBLISHED / "ietf", PUBLISHED / "iana", SUITE, STAND_INS]


class Advertised(NamedTuple):
    name: str
    revision: str
    namespace: str
    features: list[str]
    deviations: list[str]
    implemented: bool


def file_of(name):
    (path,) = [path for place in SEARCH_PATH if (path := place / f"{name}.yang").exists()]
    return path


def advertised(library):
    """The modules in a /yang-library (RFC 8525)."""
    return [
        Advertised(
            *(text(entry, f"lib:{leaf}") for leaf in ("name", "revision", "namespace")),
            features=texts(entry, "lib:feature"),
            deviations=texts(entry, "lib:deviation"),
            implemented=kind == "module",
        )
        for kind in ("module", "import-only-module")
        for entry in select(library, f"lib:module-set/lib:{kind}")
    ]
