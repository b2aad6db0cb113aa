"""Run work in parallel: model fits on joblib workers, and chunks of rows on threads."""

import math
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import is_dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import sklearn
from joblib import Parallel, cpu_count, delayed, effective_n_jobs
from sklearn.utils import check_random_state
from tqdm import tqdm

from mapie_uacqr.utils.aliases import Params, Seed
from mapie_uacqr.utils.user_warnings import collect_warnings, preserve_warning_filters, warn_user

T = TypeVar("T")

#: Rows are processed in chunks to bound memory. This is the maximum number of floats in an
#: intermediate array, summed over the chunks that run at the same time. A chunk creates several
#: such arrays. A larger value uses more memory, and a smaller one adds overhead per chunk.
_MAX_CELLS = 2**21
#: Maximum number of rows that are processed at once. It bounds memory when the size of a row is
#: underestimated. A smaller value adds overhead.
_MAX_ROWS_PER_CHUNK = 2**15
#: Minimum number of rows for each thread. With fewer, starting a thread costs more than it saves.
#: With more, medium-sized batches leave cores idle.
_MIN_ROWS_PER_THREAD = 512
#: Seconds before a progress bar appears. A short delay clutters the output of quick calls, and a
#: long one leaves slow calls silent.
_PROGRESS_DELAY_SECONDS = 1.0
#: One lock per model, so that concurrent calls of its `update` run one at a time. Locks cannot be
#: pickled, so they are kept here and not on the models.
_locks: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()
#: The number of parallel jobs among which the current job shares the machine's cores.
_n_concurrent_jobs = ContextVar("n_concurrent_jobs", default=1)


def get_update_lock(model: Any) -> Any:
    """Return the lock that serializes concurrent updates of `model`, so that none is lost."""
    return _locks.setdefault(model, threading.Lock())


def draw_seeds(random_state: Seed, count: int) -> list[int]:
    """Return `count` integer seeds, drawn in advance so that job order cannot affect results."""
    seeds = check_random_state(random_state).randint(np.iinfo(np.int32).max, size=count)
    return [int(seed) for seed in seeds]


def cores_per_job() -> int | None:
    """Return the current parallel job's share of the cores, or None if no job runs beside it."""
    n_jobs = _n_concurrent_jobs.get()
    return None if n_jobs == 1 else max(cpu_count(only_physical_cores=True) // n_jobs, 1)


def _run_in_worker(
    job: Callable[..., T], config: Params, n_concurrent: int, *arguments: Any
) -> tuple[T, list[str]]:
    """Run one of `n_concurrent` parallel jobs, under the caller's scikit-learn configuration.

    Return the job's result and the messages of this package's warnings, for the caller to issue.
    """
    token = _n_concurrent_jobs.set(n_concurrent)
    try:
        with (
            sklearn.config_context(**config),
            preserve_warning_filters(),
            collect_warnings() as messages,
        ):
            return job(*arguments), messages
    finally:
        _n_concurrent_jobs.reset(token)


def _warn_and_unpack(outcomes: list[tuple[T, list[str]]]) -> list[T]:
    """Issue each distinct warning that the jobs collected once, and return the jobs' results."""
    for message in dict.fromkeys(message for _, messages in outcomes for message in messages):
        warn_user(message)
    return [result for result, _ in outcomes]


def run_jobs(
    job: Callable[..., T],
    arguments: Sequence[tuple[Any, ...]],
    n_jobs: int | None,
    verbose: int,
    title: str,
) -> list[T]:
    """Call `job` on each tuple of arguments through joblib, and return the results in order.

    If `verbose`, show a progress bar with the given title.
    """
    config = sklearn.get_config()
    n_concurrent = _n_concurrent_jobs.get() * min(effective_n_jobs(n_jobs), len(arguments))
    calls = (delayed(_run_in_worker)(job, config, n_concurrent, *each) for each in arguments)
    parallel = Parallel(n_jobs=n_jobs)
    if verbose:
        # A progress bar needs the results one by one. If the joblib backend cannot return them that
        # way, wait for all of them at once.
        with suppress(ValueError):
            parallel = Parallel(n_jobs=n_jobs, return_as="generator")
    outcomes = parallel(calls)
    return _warn_and_unpack(
        list(tqdm(outcomes, total=len(arguments), desc=title) if verbose else outcomes)
    )


def count_threads(n_jobs: int | None) -> int:
    """Return the number of threads for `n_jobs`: None is 1, -1 is all cores, -2 all but one."""
    if n_jobs == 0:
        raise ValueError("n_jobs cannot be 0. Pass None, a number of workers, or -1 for all cores.")
    if n_jobs is None:
        return 1
    return n_jobs if n_jobs > 0 else max(cpu_count() + 1 + n_jobs, 1)


def with_progress(items: Iterable[T], title: str | None, total: int) -> Iterable[T]:
    """Wrap `items` in a progress bar that appears after a short delay, unless `title` is None."""
    return (
        items
        if title is None
        else tqdm(items, desc=title, total=total, delay=_PROGRESS_DELAY_SECONDS)
    )


def map_threads(
    job: Callable[[Any], T], items: Sequence[Any], n_threads: int, title: str | None = None
) -> list[T]:
    """Return `job(item)` for each item in order, computed on `n_threads` threads.

    A standard thread pool is used because joblib polls for results, which delays short jobs.
    """
    if n_threads == 1:
        return [job(item) for item in with_progress(items, title, len(items))]
    with ThreadPoolExecutor(n_threads) as pool:
        n_concurrent = _n_concurrent_jobs.get() * n_threads
        running = pool.map(partial(_run_in_worker, job, sklearn.get_config(), n_concurrent), items)
        outcomes = list(with_progress(running, title, len(items)))
    return _warn_and_unpack(outcomes)


class Chunks(NamedTuple):
    """Settings for processing rows in consecutive slices, small enough to bound memory use."""

    n_rows: int
    #: The number of floats per row in the largest intermediate array of the computation. It
    #: determines how many rows are processed at once.
    cells_per_row: int
    n_threads: int = 1
    #: The title of a progress bar, or None for no bar.
    title: str | None = None


def _write_chunk(result: Any, out: Any, rows: slice) -> None:
    """Write the `result` for a slice of rows into `out`, an array or a dataclass of arrays."""
    if isinstance(out, np.ndarray):
        out[rows] = result
    else:
        for name, array in vars(out).items():
            array[rows] = vars(result)[name]


def _plan_slices(chunks: Chunks) -> tuple[list[slice], int]:
    """Return the slices of rows, and the number of threads that is worth starting for them."""
    n_rows = chunks.n_rows
    n_threads = max(min(chunks.n_threads, n_rows // _MIN_ROWS_PER_THREAD), 1)
    max_rows = min(
        max(_MAX_CELLS // (max(chunks.cells_per_row, 1) * n_threads), 1), _MAX_ROWS_PER_CHUNK
    )
    count = min(math.ceil(n_rows / (max_rows * n_threads)) * n_threads, n_rows)
    return [slice(n_rows * i // count, n_rows * (i + 1) // count) for i in range(count)], n_threads


def map_chunks(job: Callable[[slice], T], chunks: Chunks, *, out: T) -> T:
    """Call `job` on each slice of the rows, write the results into `out`, and return `out`.

    `out` is an array, or a dataclass of arrays, whose first axis runs over the rows.
    """
    slices, n_threads = _plan_slices(chunks)
    if n_threads == 1:
        for rows in with_progress(slices, chunks.title, len(slices)):
            _write_chunk(job(rows), out, rows)
    else:
        map_threads(
            lambda rows: _write_chunk(job(rows), out, rows), slices, n_threads, chunks.title
        )
    return out


def _concatenate(parts: Sequence[Any]) -> Any:
    """Concatenate results for successive slices of rows, recursing into lists and dataclasses."""
    if isinstance(first := parts[0], list):
        return [_concatenate(each) for each in zip(*parts, strict=True)]
    if is_dataclass(first):
        return type(parts[0])(*_concatenate([list(vars(part).values()) for part in parts]))
    return None if first is None else np.concatenate(parts)


def join_chunks(job: Callable[[slice], T], chunks: Chunks) -> T:
    """Call `job` on each slice of the rows, and return the results concatenated along the rows.

    A result is an array, or any nesting of lists and dataclasses of arrays.
    """
    slices, n_threads = _plan_slices(chunks)
    return _concatenate(map_threads(job, slices or [slice(0)], n_threads, chunks.title))
