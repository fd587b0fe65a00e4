"""Completion scripts for bash, zsh and fish."""

import re
from shlex import quote

from commands import Command, Program


def is_path(placeholder: str) -> bool:
    return "FILE" in placeholder or "DIR" in placeholder


def takes_paths(command: Command) -> bool:
    return any(map(is_path, command.operands))


def bash(program: Program) -> str:
    def case(command: Command) -> str:
        flags = " ".join(flag.name for flag in command.flags)
        valued = " ".join(flag.name for flag in command.flags if flag.value)
        paths = [flag.name for flag in command.flags if is_path(flag.value)]
        paths += ["operand"] * takes_paths(command)
        return f"    {command.name}) flags='{flags}' valued='{valued}' paths='{' '.join(paths)}' ;;"

    names = " ".join(command.name for command in program.commands)
    cases = "\n".join(map(case, program.commands))
    return f"""\
_homeward() {{
    local word command='' slot=operand current=${{COMP_WORDS[COMP_CWORD]}}
    local flags='--config --help --version' valued=--config paths=--config
    for word in "${{COMP_WORDS[@]:1:COMP_CWORD-1}}"; do
        [[ -z $command && ' {names} ' == *" $word "* ]] && command=$word
    done
    case $command in
{cases}
    esac
    word=${{COMP_WORDS[COMP_CWORD - 1]}}
    [[ " $valued " == *" $word "* ]] && slot=$word
    COMPREPLY=()
    if [[ $slot == operand && $current == -* ]]; then
        mapfile -t COMPREPLY < <(compgen -W "$flags" -- "$current")
    elif [[ $slot == operand && -z $command ]]; then
        mapfile -t COMPREPLY < <(compgen -W '{names}' -- "$current")
    elif [[ " $paths " == *" $slot "* ]]; then
        compopt -o default
    fi
}}
complete -F _homeward homeward
"""


def zsh(program: Program) -> str:
    def escaped(text: str) -> str:
        return re.sub(r"[][:\\]", r"\\\g<0>", text)

    def argument(placeholder: str) -> str:
        return f":{escaped(placeholder.strip('[]'))}:{'_files' if is_path(placeholder) else ' '}"

    def case(command: Command) -> str:
        specifications = [
            f"{flag.name}[{escaped(flag.help)}]{argument(flag.value) if flag.value else ''}"
            for flag in command.flags
        ] + [":" * operand.startswith("[") + argument(operand) for operand in command.operands]
        return f"    {command.name}) _arguments {' '.join(map(quote, specifications))} ;;"

    commands = " ".join(quote(f"{each.name}:{each.summary}") for each in program.commands)
    cases = "\n".join(map(case, program.commands))
    return f"""\
#compdef homeward
local context state state_descr line
local -A opt_args
local -a subcommands=({commands})
_arguments --help --version '--config:FILE:_files' ':command:->command' '*::argument:->argument'
case $state in
command) _describe command subcommands ;;
argument)
    case $words[1] in
{cases}
    esac
    ;;
esac
"""


def fish(program: Program) -> str:
    def quoted(text: str) -> str:
        return "'" + re.sub(r"['\\]", r"\\\g<0>", text) + "'"

    lines = ["-f", "-n __fish_use_subcommand -l help", "-n __fish_use_subcommand -l version"]
    for command in program.commands:
        lines.append(f"-n __fish_use_subcommand -a {command.name} -d {quoted(command.summary)}")
        chosen = f"-n '__fish_seen_subcommand_from {command.name}'"
        if takes_paths(command):
            lines.append(f"{chosen} -F")
        for flag in command.flags:
            value = " -r -F" if is_path(flag.value) else " -x" if flag.value else ""
            lines.append(f"{chosen} -l {flag.name[2:]}{value} -d {quoted(flag.help)}")
    return "".join(f"complete -c homeward {line}\n" for line in lines)
