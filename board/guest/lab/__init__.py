"""What the scenarios are built from: a guest, its cables, and the load that is put on it."""

from pathlib import Path

import rig.waiting

FILES = Path(__file__).resolve().parents[1] / "files"

# An emulated machine on a busy host is far slower than a local process. The rest of `rig` copies
# this bound when it is imported, so this package has to be imported first.
rig.waiting.PATIENCE = 120
