"""Warn in one category, at the user's own line, also from a worker."""

import inspect
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

#: A frame in one of these packages is never the user's.
_LIBRARIES = {"mapie_uacqr", "mapie", "sklearn", "joblib", "tqdm", "contextlib"}
_kept: ContextVar[list[str] | None] = ContextVar("kept", default=None)
#: The open blocks of `keeping_filters` in all threads, oldest first, and what each has to restore.
_blocks: list[object] = []
_saved: list[warnings.catch_warnings] = []
_blocks_lock = threading.Lock()


class UACQRWarning(UserWarning):
    """The call ran, but its result may not be what you meant. The message names a remedy.

    Examples
    --------
    >>> import warnings
    >>> from mapie_uacqr import UACQRWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", UACQRWarning)  # In this block, each is an error.
    """


def tell(message: str, category: type[UACQRWarning] = UACQRWarning) -> None:
    """Warn at the innermost line that is the user's."""
    if (kept := _kept.get()) is not None:
        kept.append(message)
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def keeping_notices() -> Iterator[list[str]]:
    """Collect the messages of a block, for whoever is on the user's stack to tell."""
    token = _kept.set(kept := list[str]())
    try:
        yield kept
    finally:
        _kept.reset(token)


@contextmanager
def keeping_filters() -> Iterator[None]:
    """Put the warning filters back after a block, also if it overlaps others in other threads.

    Libraries use `catch_warnings`, which restores what it found. Where two threads overlap, the
    second finds the first one's "ignore", and leaves it in place for the whole process.
    """
    if getattr(sys.flags, "context_aware_warnings", False):  # Each thread has its own filters.
        with warnings.catch_warnings():
            yield
        return
    block, saved = object(), warnings.catch_warnings()
    with _blocks_lock:
        saved.__enter__()
        _blocks.append(block)
        _saved.append(saved)
    try:
        yield
    finally:
        with _blocks_lock:
            position = _blocks.index(block)
            del _blocks[position]
            if position == len(_blocks):
                _saved.pop().__exit__(None, None, None)
            else:  # The next block is still open. It restores this one's filters, not its own.
                del _saved[position + 1]
