"""Warn in one category, at the user's own line, also from a worker."""

import inspect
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
