"""Writes the man page and the shell completions into an install tree.

usage: manual.py ROOT [RUNNER] BINARY
"""

import gzip
import sys
from pathlib import Path

import completions
from commands import Command, Program, read_program

FILES = [
    ("/etc/homeward/homeward.toml", "The settings, unless --config or $HOMEWARD_CONFIG names any."),
    ("/run/homeward/", "The sockets netconf.sock, events.sock and syslog.sock."),
    ("/var/lib/homeward/", "The configuration, the journals and the receivers' cursors."),
    ("/usr/share/homeward/yang/", "The YANG modules."),
    ("/usr/share/doc/homeward/", "The full manual."),
]


def roff(text: str) -> str:
    """Text that roff prints as it is, even where a line starts like a request."""
    text = text.replace("\\", r"\e").replace("-", r"\-").replace("`", r"\(ga")
    text = "".join(each if each.isascii() else rf"\[u{ord(each):04X}]" for each in text)
    return "\n".join(rf"\&{line}" if line else ".PP" for line in text.splitlines())


def definitions(entries: list[tuple[str, str]]) -> list[str]:
    return [f".TP\n\\fB{roff(term)}\\fR\n{roff(text)}" for term, text in entries]


def section(command: Command) -> list[str]:
    flags = [flag for flag in command.flags if flag.name != "--help"]
    return [
        f'.SS "{roff(command.synopsis)}"',
        roff(f"{command.summary}.\n{command.details}"),
        *definitions([(f"{flag.name} {flag.value}".strip(), flag.help) for flag in flags]),
    ]


def man_page(program: Program) -> str:
    lines = [
        f'.TH HOMEWARD 1 "" "{program.version}"',
        ".nh\n.ad l",
        f".SH NAME\nhomeward \\- {roff(program.summary)}",
        ".SH SYNOPSIS",
        roff("homeward COMMAND [OPTIONS]\n\nhomeward [COMMAND] --help\n\nhomeward --version"),
        ".SH COMMANDS",
        *(line for command in program.commands for line in section(command)),
        '.SH "EXIT STATUS"',
        *definitions(program.exit_statuses),
        ".SH FILES",
        *definitions(FILES),
    ]
    return "\n".join(lines) + "\n"


def main(root: Path, binary: list[str]) -> None:
    program = read_program(binary)
    for name, contents in {
        "man/man1/homeward.1.gz": gzip.compress(man_page(program).encode(), mtime=0),
        "bash-completion/completions/homeward": completions.bash(program).encode(),
        "zsh/vendor-completions/_homeward": completions.zsh(program).encode(),
        "fish/vendor_completions.d/homeward.fish": completions.fish(program).encode(),
    }.items():
        path = root / "usr/share" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(contents)


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    main(Path(sys.argv[1]), sys.argv[2:])
