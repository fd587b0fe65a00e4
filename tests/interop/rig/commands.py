"""Running other programs."""

import subprocess

from .waiting import PATIENCE

# The arguments that make `run` or `attempt` act as a user with no privileges.
NOBODY = {"user": 65534, "group": 65534, "extra_groups": []}


def attempt(*words, timeout=PATIENCE, **options):
    if "input" not in options:
        options["stdin"] = subprocess.DEVNULL
    return subprocess.run(
        [str(word) for word in words], capture_output=True, text=True, timeout=timeout, **options
    )


def run(*words, **options):
    """Returns the output of a command that must succeed."""
    done = attempt(*words, **options)
    assert done.returncode == 0, f"{' '.join(done.args)}\n{done.stdout}{done.stderr}"
    return done.stdout


def with_file_replaced(path, replacement):
    """The words to put before a command so that it alone sees `replacement` at `path`."""
    script = 'mount --bind "$1" "$2" && shift 2 && exec "$@"'
    return [
        "unshare",
        "--mount",
        "--propagation=private",
        "sh",
        "-c",
        script,
        "sh",
        replacement,
        path,
    ]
