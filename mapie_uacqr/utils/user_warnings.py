"""Issue this package's warnings so that they point at the user's code, even from a worker."""

import inspect
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

#: A warning is attributed to the innermost line of the user's own code, so stack frames from these
#: packages are skipped.
_LIBRARIES = {"mapie_uacqr", "mapie", "sklearn", "joblib", "tqdm", "contextlib"}
#: The list that collects warning messages inside `collect_warnings`, and None outside it.
_collected: ContextVar[list[str] | None] = ContextVar("collected_warnings", default=None)


class UACQRWarning(UserWarning):
    """The call ran, but its result may not be what you meant. The message names a remedy.

    Examples
    --------
    >>> import warnings
    >>> from mapie_uacqr import UACQRWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", UACQRWarning)  # Raise these warnings as errors.
    """


def warn_user(message: str, category: type[UACQRWarning] = UACQRWarning) -> None:
    """Issue a warning that points at the innermost line of the user's own code.

    Inside `collect_warnings`, the message is collected and no warning is issued.
    """
    if (messages := _collected.get()) is not None:
        messages.append(message)
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Yield a list that collects the messages of `warn_user` in place of issuing them.

    The caller can discard the messages, or issue them later from the user's own thread.
    """
    token = _collected.set(messages := list[str]())
    try:
        yield messages
    finally:
        _collected.reset(token)


@contextmanager
def append_to_errors(note: str) -> Iterator[None]:
    """Append `note` to the message of any error raised in the block, keeping the error's type."""
    try:
        yield
    except Exception as error:
        has_text = not error.args or isinstance(error.args[0], str)
        if has_text and not isinstance(error, Warning) and note not in str(error):
            error.args = (f"{''.join(error.args[:1])}{note}", *error.args[1:])
        raise


class _OpenBlocks:
    """Process-wide state for restoring the warning filters after threads change them at once."""

    lock = threading.Lock()
    n_open = 0
    #: The IDs of the threads that have entered `with preserve_warning_filters()` since the last
    #: time that no thread was inside it.
    threads: set[int]
    #: The context that restores the warning filters to their state before the first thread entered
    #: `with preserve_warning_filters()`.
    saved: warnings.catch_warnings


@contextmanager
def preserve_warning_filters() -> Iterator[None]:
    """Undo changes to the warning filters if several threads were in this `with` block at once.

    Libraries use `warnings.catch_warnings`, which is not thread-safe: on exit it restores the
    filters that it saw on entry. If two threads overlap, the second can save the first one's
    temporary "ignore" filter, and then restore that filter for the whole process.
    """
    if getattr(sys.flags, "context_aware_warnings", False):
        # With Python's context-aware warnings, threads do not overwrite each other's warning
        # filters, so there is nothing to restore.
        yield
        return
    with _OpenBlocks.lock:
        if not _OpenBlocks.n_open:
            _OpenBlocks.threads, _OpenBlocks.saved, filters = (
                set(),
                warnings.catch_warnings(),
                warnings.filters,
            )
            _OpenBlocks.saved.__enter__()
            # Entering `catch_warnings` replaces the list of warning filters by a copy that it
            # discards on exit. Put the original list back, so that filters which the user adds
            # meanwhile are not lost.
            warnings.filters = filters
        _OpenBlocks.n_open += 1
        _OpenBlocks.threads.add(threading.get_ident())
    try:
        yield
    finally:
        with _OpenBlocks.lock:
            _OpenBlocks.n_open -= 1
            if not _OpenBlocks.n_open and len(_OpenBlocks.threads) > 1:
                _OpenBlocks.saved.__exit__(None, None, None)
