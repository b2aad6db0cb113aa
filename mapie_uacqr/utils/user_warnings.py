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
def noting_in_errors(note: str) -> Iterator[None]:
    """End the message of any error with a note on where it came from. Its type stays."""
    try:
        yield
    except Exception as error:
        has_text = not error.args or isinstance(error.args[0], str)
        if has_text and not isinstance(error, Warning) and note not in str(error):
            error.args = (f"{''.join(error.args[:1])}{note}", *error.args[1:])
        raise


class _Overlap:
    """The blocks of `keeping_filters` that have been open without a pause."""

    lock = threading.Lock()
    n_open = 0
    threads: set[int]
    #: It restores what the first of them found.
    found: warnings.catch_warnings


@contextmanager
def keeping_filters() -> Iterator[None]:
    """Put the list of warning filters back, once blocks that overlapped in threads have ended.

    Libraries use `catch_warnings`, which restores what it found. Where two threads overlap, the
    second finds the first one's "ignore", and leaves it in place for the whole process.
    """
    if getattr(sys.flags, "context_aware_warnings", False):  # Each thread has its own filters.
        yield
        return
    with _Overlap.lock:
        if not _Overlap.n_open:
            _Overlap.threads, _Overlap.found, filters = (
                set(),
                warnings.catch_warnings(),
                warnings.filters,
            )
            _Overlap.found.__enter__()
            warnings.filters = filters  # A copy would lose what the user adds meanwhile.
        _Overlap.n_open += 1
        _Overlap.threads.add(threading.get_ident())
    try:
        yield
    finally:
        with _Overlap.lock:
            _Overlap.n_open -= 1
            if not _Overlap.n_open and len(_Overlap.threads) > 1:
                _Overlap.found.__exit__(None, None, None)
