"""Spread work: fits over joblib workers, and chunks of rows over threads."""

import math
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import is_dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import sklearn
from joblib import Parallel, cpu_count, delayed
from sklearn.utils import check_random_state
from tqdm import tqdm

from mapie_uacqr.utils.aliases import Params, Seed
from mapie_uacqr.utils.user_warnings import keeping_filters, keeping_notices, tell

T = TypeVar("T")

#: Floats that all threads together hold per array. A chunk makes a handful of such arrays.
_CELLS = 2**21
_MOST_ROWS = 2**15
_FEWEST_ROWS_PER_THREAD = 512
_SECONDS_UNSEEN = 1.0
#: A lock cannot be pickled, so it is kept beside its model.
_locks: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()


def lock_of(model: Any) -> Any:
    """Return the lock under which a model's updates take turns, so that none is lost."""
    return _locks.setdefault(model, threading.Lock())


def draw_seeds(random_state: Seed, count: int) -> list[int]:
    """Draw all seeds up front, so that the order of the work cannot change its result."""
    seeds = check_random_state(random_state).randint(np.iinfo(np.int32).max, size=count)
    return [int(seed) for seed in seeds]


def _carry_out(job: Callable[..., T], config: Params, *arguments: Any) -> tuple[T, list[str]]:
    """Run a job as its caller would: under that scikit-learn configuration, and with warnings."""
    with sklearn.config_context(**config), keeping_filters(), keeping_notices() as notices:
        return job(*arguments), notices


def _results(outcomes: list[tuple[T, list[str]]]) -> list[T]:
    for message in dict.fromkeys(message for _, notices in outcomes for message in notices):
        tell(message)
    return [result for result, _ in outcomes]


def run_jobs(
    job: Callable[..., T],
    arguments: Sequence[tuple[Any, ...]],
    n_jobs: int | None,
    verbose: int,
    title: str,
) -> list[T]:
    """Call `job` on each tuple through joblib, with a progress bar when `verbose`."""
    config = sklearn.get_config()
    calls = (delayed(_carry_out)(job, config, *each) for each in arguments)
    parallel = Parallel(n_jobs=n_jobs)
    if verbose:
        with suppress(ValueError):  # Some backends only return everything at once.
            parallel = Parallel(n_jobs=n_jobs, return_as="generator")
    outcomes = parallel(calls)
    return _results(list(tqdm(outcomes, total=len(arguments), desc=title) if verbose else outcomes))


def count_threads(n_jobs: int | None) -> int:
    """Return the local threads that `n_jobs` allows: -1 is one per core."""
    if n_jobs == 0:
        raise ValueError("n_jobs cannot be 0. Pass None, a number of workers, or -1 for all cores.")
    if n_jobs is None:
        return 1
    return n_jobs if n_jobs > 0 else max(cpu_count() + 1 + n_jobs, 1)


def with_progress(items: Iterable[T], title: str | None, total: int) -> Iterable[T]:
    """Show a bar under this title, if there is one, once the items have taken a second."""
    return items if title is None else tqdm(items, desc=title, total=total, delay=_SECONDS_UNSEEN)


def map_threads(
    job: Callable[[Any], T], items: Sequence[Any], n_threads: int, title: str | None = None
) -> list[T]:
    """Map in order, on local threads. Unlike joblib's, this pool does not poll for results."""
    if n_threads == 1:
        return [job(item) for item in with_progress(items, title, len(items))]
    with ThreadPoolExecutor(n_threads) as pool:
        running = pool.map(partial(_carry_out, job, sklearn.get_config()), items)
        outcomes = list(with_progress(running, title, len(items)))
    return _results(outcomes)


class Chunks(NamedTuple):
    """How to cut rows into consecutive slices that are small enough to bound the memory in use."""

    n_rows: int
    cells_per_row: int
    n_threads: int = 1
    #: That of a progress bar, if one is wanted.
    title: str | None = None


def _put(result: Any, out: Any, rows: slice) -> None:
    if isinstance(out, np.ndarray):
        out[rows] = result
    else:
        for name, array in vars(out).items():
            array[rows] = vars(result)[name]


def _cut(chunks: Chunks) -> tuple[list[slice], int]:
    """Return the slices, and the threads that are worth starting."""
    n_rows = chunks.n_rows
    n_threads = max(min(chunks.n_threads, n_rows // _FEWEST_ROWS_PER_THREAD), 1)
    most = min(max(_CELLS // (max(chunks.cells_per_row, 1) * n_threads), 1), _MOST_ROWS)
    count = min(math.ceil(n_rows / (most * n_threads)) * n_threads, n_rows)
    return [slice(n_rows * i // count, n_rows * (i + 1) // count) for i in range(count)], n_threads


def map_chunks(job: Callable[[slice], T], chunks: Chunks, *, out: T) -> T:
    """Gather what `job` returns for each slice of the rows in `out`, and return that.

    `out` is an array, or a dataclass of arrays, whose first axis runs over the rows.
    """
    slices, n_threads = _cut(chunks)
    if n_threads == 1:
        for rows in with_progress(slices, chunks.title, len(slices)):
            _put(job(rows), out, rows)
    else:
        map_threads(lambda rows: _put(job(rows), out, rows), slices, n_threads, chunks.title)
    return out


def _joined(parts: Sequence[Any]) -> Any:
    if isinstance(first := parts[0], list):
        return [_joined(each) for each in zip(*parts, strict=True)]
    if is_dataclass(first):
        return type(parts[0])(*_joined([list(vars(part).values()) for part in parts]))
    return None if first is None else np.concatenate(parts)


def join_chunks(job: Callable[[slice], T], chunks: Chunks) -> T:
    """Join what `job` returns for each slice: arrays, in any nesting of lists and dataclasses."""
    slices, n_threads = _cut(chunks)
    return _joined(map_threads(job, slices or [slice(0)], n_threads, chunks.title))
