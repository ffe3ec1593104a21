"""Ending a reference's processes in a way that lets its programs clear their scratch files.

This is also run as a script, by a child that has lost its parent, so it imports only the standard library.
"""

import os
import signal
import sys
import time
from collections.abc import Callable, Iterable

GRACE_S = 10.0


def end_groups(groups: Iterable[int], reap: Callable[[], object] = lambda: None) -> None:
    """Send SIGTERM to these process groups, and SIGKILL to whatever is left of them after `GRACE_S`.

    `reap` collects the caller's own dead children, which count as members of their groups until then.
    """
    left = [group for group in groups if _signal(group, signal.SIGTERM)]
    deadline = time.monotonic() + GRACE_S
    try:
        while left and time.monotonic() < deadline:
            time.sleep(0.01)
            reap()
            left = [group for group in left if _signal(group, 0)]
    finally:  # a second Ctrl-C cuts the wait short
        for group in left:
            _signal(group, signal.SIGKILL)


def _signal(group: int, number: int) -> bool:
    try:
        os.killpg(group, number)
    except (ProcessLookupError, PermissionError):
        return False
    return True


if __name__ == "__main__":
    end_groups([int(sys.argv[1])])
