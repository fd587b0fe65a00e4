"""Reads the commands out of a binary's help, so that a package describes what it was built with."""

import re
import subprocess
from dataclasses import dataclass


@dataclass(frozen=True)
class Flag:
    name: str
    value: str
    """What the help calls its value; empty if it takes none."""
    help: str


@dataclass(frozen=True)
class Command:
    name: str
    summary: str
    synopsis: str
    details: str
    flags: list[Flag]

    @property
    def operands(self) -> list[str]:
        """An operand in brackets may be left out."""
        return [word for word in self.synopsis.split()[2:] if word != "[OPTIONS]"]


@dataclass(frozen=True)
class Program:
    version: str
    summary: str
    commands: list[Command]
    exit_statuses: list[tuple[str, str]]


def match_whole(pattern: str, text: str) -> tuple[str, ...]:
    """Help in a new layout must stop the build, and not leave the manual short of something."""
    match = re.fullmatch(pattern, text, re.DOTALL)
    if not match:
        raise ValueError(f"this help is not laid out as {pattern!r}:\n{text}")
    return match.groups(default="")


def ask(binary: list[str], *arguments: str) -> str:
    return subprocess.check_output([*binary, *arguments], encoding="utf-8").strip()


def rows(table: str) -> list[tuple[str, str]]:
    matches = (match_whole(r"  (\S+) +(.+)", line) for line in table.splitlines())
    return [(key, text) for key, text in matches]


def read_flag(entry: str) -> Flag:
    name, value, text = match_whole(r"  (--[a-z0-9-]+)(?: ([^\n]+))?\n +(.+)", entry)
    return Flag(name, value, " ".join(text.split()))


def read_command(binary: list[str], name: str) -> Command:
    summary, synopsis, details, options = match_whole(
        r"([^\n]+)\.\n\nUsage: ([^\n]+)\n\n(.*)\n\nOptions:\n(.+)\n\nExit status:.+",
        ask(binary, name, "--help"),
    )
    flags = [read_flag(entry) for entry in re.split(r"\n(?=  --)", options)]
    return Command(name, summary, synopsis, details, flags)


def read_program(binary: list[str]) -> Program:
    summary, commands, statuses = match_whole(
        r"([^\n]+)\.\n.+\nCommands:\n(.+?)\n\n.+\nExit status:\n(.+)", ask(binary, "--help")
    )
    return Program(
        version=ask(binary, "--version"),
        summary=summary,
        commands=[read_command(binary, name) for name, _ in rows(commands)],
        exit_statuses=rows(statuses),
    )
