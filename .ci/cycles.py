#!/usr/bin/env python3
"""Fails if source files import each other in a cycle, and prints the imports that make it.

An import counts as one of the file that defines the item, however it is re-exported. Tests are
left out. Cycles between crates are Cargo's to refuse.
"""

import re
import sys
from collections.abc import Iterator
from pathlib import Path

PROJECT = Path(__file__).resolve().parent.parent
USE = re.compile(r"^\s*(pub(?:\([^)]*\))? )?use ([^;]+);", re.MULTILINE)
INLINE_PATH = re.compile(r"(?<!in )\b(?:crate|super)(?:::\w+)+")

RustPath = tuple[str, ...]
# For each file, the files that it imports from, each with one of the items.
Graph = dict[Path, dict[Path, str]]


def expand(tree: str) -> Iterator[RustPath]:
    """The paths of a `use` tree, such as `a::{b, c::{d, e}}`."""
    prefixes: list[RustPath] = [()]
    path: RustPath = ()
    for token in re.findall(r"\w+|[{},*]", re.sub(r" as \w+", "", tree) + ","):
        if token == "{":
            prefixes.append(path)
        elif token in ",}":
            if path != prefixes[-1]:
                yield path[:-1] if path[-1] in ("self", "*") else path
            if token == "}":
                prefixes.pop()
            path = prefixes[-1]
        else:
            path = (*path, token)


class Crate:
    def __init__(self, sources: Path) -> None:
        self.files: dict[RustPath, Path] = {}
        self.imports: dict[RustPath, list[RustPath]] = {}
        # Where each name that a module has imported or re-exported comes from.
        self.aliases: dict[RustPath, RustPath] = {}
        for file in sorted(sources.rglob("*.rs")):
            parts = file.relative_to(sources).with_suffix("").parts
            if not {"tests", "fuzz", "main"} & set(parts):
                self.files[
                    tuple(part for part in parts if part not in ("mod", "lib"))
                ] = file
        for module, file in self.files.items():
            self.read(module, file.read_text())

    def read(self, module: RustPath, text: str) -> None:
        code = re.sub(r"//.*", "", re.split(r"\nmod tests \{", text)[0])
        imports = self.imports[module] = []
        for visibility, tree in USE.findall(code):
            for path in expand(tree):
                if (target := self.absolute(module, path)) is not None:
                    self.aliases[(*module, path[-1])] = target
                    imports += [] if visibility else [target]
        for written in INLINE_PATH.findall(USE.sub("", code)):
            imports.append(self.absolute(module, tuple(written.split("::"))) or ())

    def absolute(self, module: RustPath, path: RustPath) -> RustPath | None:
        """`None` for a path into another crate."""
        if path[0] == "crate":
            return path[1:]
        if path[0] != "super":
            return (*module, *path) if (*module, path[0]) in self.files else None
        ups = path.count("super")
        return (*module[: len(module) - ups], *path[ups:])

    def defining_file(self, path: RustPath) -> Path:
        length = max(
            count for count in range(len(path) + 1) if path[:count] in self.files
        )
        alias = self.aliases.get(path[: length + 1]) if length < len(path) else None
        return self.files[path[:length]] if alias is None else self.defining_file(alias)

    def graph(self) -> Graph:
        return {
            self.files[module]: {
                self.defining_file(path): "::".join(path[-1:]) for path in paths
            }
            for module, paths in self.imports.items()
        }


def reachable(graph: Graph, start: Path) -> set[Path]:
    found: set[Path] = set()
    waiting = [start]
    while waiting:
        new = graph[waiting.pop()].keys() - found
        found |= new
        waiting += new
    return found


def main() -> int:
    count = 0
    for sources in [PROJECT / "src", *sorted(PROJECT.glob("crates/*/src"))]:
        graph = Crate(sources).graph()
        reach = {file: reachable(graph, file) for file in graph}
        for file, targets in graph.items():
            for target, item in targets.items():
                if target != file and file in reach[target]:
                    print(
                        f"{file.relative_to(PROJECT)}: {item} from {target.relative_to(sources)}"
                    )
                    count += 1
    print(f"{count} imports are part of a cycle")
    return int(count > 0)


if __name__ == "__main__":
    sys.exit(main())
