"""Cut each column of a table into bins, and name the sets of bins that an audit tries."""

from collections.abc import Callable, Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from mapie_uacqr.data.column_types.categories import Labels
from mapie_uacqr.data.column_types.inference import kind_of_column
from mapie_uacqr.data.column_types.times import Date, Duration
from mapie_uacqr.data.containers import is_frame, iter_columns
from mapie_uacqr.utils.aliases import Bools, Floats, Ints, Table

_N_BINS = 20
_MOST_LABELS = 200
#: Pairs of columns are tried on this many labels each, and on every second edge of the bins.
_LABELS_IN_PAIRS = 20


class Binned(NamedTuple):
    """One column, and the conditions on it."""

    #: Each row's bin.
    bins: Ints
    #: Shape (n_conditions, n_bins): the bins that meet each condition.
    sets: Bools
    #: Puts a condition into words.
    text: Callable[[int], str]
    #: The first so many conditions are tried in pairs too.
    n_coarse: int


def _rounded_edges(values: Floats) -> Floats:
    """Return edges that have few digits, so that a condition's words are exact."""
    edges = np.unique(np.quantile(values, np.linspace(0, 1, _N_BINS + 1), method="lower"))
    if len(edges) < 2:
        return edges[:0]
    gaps = np.minimum(np.diff(edges), np.diff(edges[:-1], prepend=-np.inf))
    digits = 1 - np.floor(np.log10(gaps)).astype(int)
    return np.unique(
        [round(edge, n) for edge, n in zip(edges.tolist(), digits.tolist(), strict=False)]
    )


def of_numbers(
    name: str, values: Floats, spell: Callable[[float], str] = "{:.12g}".format
) -> Binned:
    """Try each run of neighbouring bins, and the missing values."""
    is_known = np.isfinite(values)
    distinct = np.unique(values[is_known])
    has_few = len(distinct) <= _N_BINS
    edges = distinct[:-1] if has_few else _rounded_edges(values[is_known])
    n_bins = len(edges) + 1

    def is_coarse(run: tuple[int, int]) -> bool:
        start, stop = run
        cut = stop if start == 0 else start if stop == n_bins else None
        return cut is not None and (n_bins <= _N_BINS // 2 or cut % 2 == 0)

    # A run is the bins from a start up to a stop. The missing values have the last bin.
    runs = [run for run in combinations(range(n_bins + 1), 2) if run != (0, n_bins)]
    runs.sort(key=is_coarse, reverse=True)
    missing = [] if is_known.all() else [(n_bins, n_bins + 1)]
    n_coarse, runs = len(missing) + sum(map(is_coarse, runs)), missing + runs

    def text(condition: int) -> str:
        start, stop = runs[condition]
        if start == n_bins:
            return f"{name} is missing"
        if has_few and stop == start + 1:
            return f"{name} = {spell(distinct[start])}"
        if start == 0:
            return f"{name} ≤ {spell(edges[stop - 1])}"
        if stop == n_bins:
            return f"{name} > {spell(edges[start - 1])}"
        return f"{spell(edges[start - 1])} < {name} ≤ {spell(edges[stop - 1])}"

    starts, stops = np.array(runs, dtype=int).reshape(-1, 2).T[..., None]
    sets = (starts <= np.arange(n_bins + 1)) & (np.arange(n_bins + 1) < stops)
    bins = np.where(is_known, edges.searchsorted(values), n_bins).astype(np.uint8)
    return Binned(bins, sets, text, n_coarse)


def _of_labels(name: str, kind: Labels, codes: Ints) -> Binned:
    """Try each of the commonest labels, and all rarer ones together."""
    levels = kind.levels[:_MOST_LABELS]
    texts = [f"{name} is missing" if each is None else f"{name} = {each}" for each in levels]
    texts.append(f"{name} is a rare label")
    bins = np.where((codes >= 0) & (codes < len(levels)), codes, len(levels)).astype(np.uint8)
    sets = np.eye(len(texts), dtype=bool)[: bins.max() + 1]
    return Binned(bins, sets, texts.__getitem__, min(len(sets), _LABELS_IN_PAIRS))


def _as_date(seconds: float) -> str:
    return str(pd.Timestamp(round(seconds), unit="s")).removesuffix(" 00:00:00")


def _of_column(name: str, column: pd.Series) -> Iterator[Binned]:
    kind = kind_of_column(column)
    reading = kind.read(column)
    numbers = reading.numbers.astype(float).T
    if isinstance(kind, Labels) and reading.codes is not None:
        yield _of_labels(name, kind, reading.codes)
        for word, has_it in zip(kind.words, numbers, strict=False):
            text = [f"{name} has the word {word}"].__getitem__
            yield Binned(has_it.astype(np.uint8), np.array([[False, True]]), text, n_coarse=1)
    elif isinstance(kind, Date):
        yield of_numbers(name, numbers[0], _as_date)
        yield of_numbers(f"the weekday of {name} (Monday is 0)", numbers[2])
        yield of_numbers(f"the hour of {name}", numbers[3])
    elif isinstance(kind, Duration):
        yield of_numbers(name, numbers[0], lambda seconds: str(pd.Timedelta(seconds=seconds)))
    elif len(numbers) == 1:
        yield of_numbers(name, numbers[0])
    else:
        yield from (of_numbers(f"{name}[{at}]", each) for at, each in enumerate(numbers))


def of_table(X: Table) -> list[Binned]:
    """Read each column as our own models do. One without a name is called by its position."""
    columns: Iterator[pd.Series]
    if sparse.issparse(X):
        by_column = X.tocsc()
        columns = (pd.Series(by_column[:, [at]].toarray().ravel()) for at in range(X.shape[1]))
    else:
        columns = iter_columns(X)
    found: list[Binned] = []
    for at, column in enumerate(columns):
        found += _of_column(str(X.columns[at]) if is_frame(X) else f"feature {at}", column)
    return found


def of_intervals(intervals: Floats) -> list[Binned]:
    """Bin the middles and the widths of intervals of shape (n_rows, 2, 1)."""
    lower, upper = intervals[:, :, 0].T
    with np.errstate(invalid="ignore"):  # An infinite interval has no middle.
        middles, widths = (lower + upper) / 2, upper - lower
        is_constant = np.ptp(widths) <= 1e-12 * np.abs(intervals).max() < np.inf
    found = [of_numbers("predicted middle", middles)]
    return found if is_constant else [*found, of_numbers("interval width", widths)]
