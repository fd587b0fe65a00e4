"""Gathers the YANG modules that a device serves: ours, and the published ones that they need.

usage: modules.py OUR_DIRECTORY PYANG_WHEEL DESTINATION
"""

import re
import sys
from pathlib import Path, PurePath
from zipfile import ZipFile

# The protocols' own modules, which none of ours has to import.
PROTOCOL_MODULES = [
    "iana-if-type",
    "ietf-datastores",
    "ietf-interfaces",
    "ietf-netconf",
    "ietf-netconf-acm",
    "ietf-netconf-monitoring",
    "ietf-netconf-nmda",
    "ietf-netconf-notifications",
    "ietf-restconf-monitoring",
    "ietf-yang-library",
    "ietf-yang-push",
]

# RFC 7950 section 6.1: a comment, a quoted string, punctuation or a bare word.
TOKEN = re.compile(r"""//[^\n]*|/\*.*?\*/|"(?:\\.|[^"\\])*"|'[^']*'|[;{}]|[^\s;{}]+""", re.DOTALL)


def dependencies(module: bytes) -> list[str]:
    """What a module imports or includes. Its descriptions may have those words too."""
    tokens = [each for each in TOKEN.findall(module.decode()) if not each.startswith(("//", "/*"))]
    return [
        argument.strip("\"'")
        for before, keyword, argument in zip(tokens, tokens[1:], tokens[2:], strict=False)
        if before in (";", "{", "}") and keyword in ("import", "include")
    ]


def published(wheel: Path) -> dict[str, bytes]:
    with ZipFile(wheel) as archive:
        paths = [path for path in archive.namelist() if path.endswith(".yang")]
        return {PurePath(path).stem: archive.read(path) for path in paths}


def main(own_directory: Path, wheel: Path, destination: Path) -> None:
    own = {path.stem: path.read_bytes() for path in own_directory.glob("*.yang")}
    available = published(wheel) | own
    destination.mkdir(parents=True, exist_ok=True)
    wanted, written = {*own, *PROTOCOL_MODULES}, set()
    while wanted:
        name = wanted.pop()
        if name not in available:
            sys.exit(f"the module {name} is in neither {own_directory} nor {wheel.name}")
        (destination / f"{name}.yang").write_bytes(available[name])
        written.add(name)
        wanted |= set(dependencies(available[name])) - written


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    main(*map(Path, sys.argv[1:]))
