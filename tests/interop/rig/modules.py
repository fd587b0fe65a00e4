"""YANG modules: ours, and the published ones that the pyang package installs."""

import sys
from pathlib import Path
from typing import NamedTuple

from . import PROJECT, SUITE
from .xmlns import select, text, texts

PUBLISHED = Path(sys.prefix) / "share/yang/modules"
# pyang does not have RFC 8650's module. `write_stand_in` puts one of the same shape here.
STAND_INS = Path(sys.prefix) / "share/stand-ins"
STOOD_IN_FOR = "ietf-restconf-subscribed-notifications"
SEARCH_PATH = [PROJECT / "yang", PUBLISHED / "ietf", PUBLISHED / "iana", SUITE, STAND_INS]


class Advertised(NamedTuple):
    name: str
    revision: str
    namespace: str
    features: list[str]
    deviations: list[str]
    implemented: bool


def write_stand_in():
    places = [
        "establish-subscription/sn:output",
        "subscriptions/sn:subscription",
        "subscription-modified",
    ]
    leaf = "leaf uri { config false; type string; }"
    STAND_INS.mkdir(exist_ok=True)
    (STAND_INS / f"{STOOD_IN_FOR}.yang").write_text(
        f"""module {STOOD_IN_FOR} {{
            yang-version 1.1; namespace "urn:ietf:params:xml:ns:yang:{STOOD_IN_FOR}"; prefix rsn;
            import ietf-subscribed-notifications {{ prefix sn; }}
            revision 2019-11-17;
            {" ".join(f"augment /sn:{place} {{ {leaf} }}" for place in places)}
        }}"""
    )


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
