"""Raise an error, before any work is done, if a computation cannot fit in memory."""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class TooLargeError(MemoryError, ValueError):
    """The settings ask for more memory than this machine has."""


@cache
def total_memory() -> float:
    """Return the memory of the machine or container in bytes, or infinity if it is unknown."""
    limits = [math.inf]
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Raise `TooLargeError` if `n_bytes` exceeds the machine's total memory.

    In the message, `what` names the object that needs the memory, and `remedy` says what to change.
    """
    if n_bytes > total_memory():
        raise TooLargeError(
            f"{what} would take at least {n_bytes / 2**30:,.1f} GiB of memory, and this machine "
            f"has {total_memory() / 2**30:,.1f} GiB. {remedy}"
        )
