"""Waiting for a condition, with a deadline."""

import time

# The bound, in seconds, on every wait. Only a failing test reaches it.
PATIENCE = 20
# The seconds for a deadline that one step of a test must beat, and a later one waits out.
LEEWAY = 5


def until(condition, what, patience=None):
    """Polls `condition`, and returns its first result that is neither None nor False."""
    patience = patience or PATIENCE
    deadline = time.monotonic() + patience
    while (result := condition()) is None or result is False:
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {patience} s for {what}")
        time.sleep(0.02)
    return result
