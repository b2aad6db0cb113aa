"""Bin each column of a table, and list the conditions on the column that a coverage audit tests.

A condition is a set of bins, such as "30 < age ≤ 45", "town = Lyon" or "income is missing".
"""

from collections.abc import Callable, Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from mapie_uacqr.data.column_types.categories import Categories
from mapie_uacqr.data.column_types.inference import infer_column_type
from mapie_uacqr.data.column_types.times import Date, Duration
from mapie_uacqr.data.containers import is_frame, iter_columns
from mapie_uacqr.utils.aliases import Bools, Floats, Ints, Table

#: The number of quantile bins of a numeric column. With fewer bins, a narrow range of poor coverage
#: is diluted. With more, the number of ranges grows quadratically, and the Bonferroni correction
#: costs power.
_N_BINS = 20
#: The number of most frequent categories that are tested one by one. Rarer categories are pooled,
#: so a small limit can hide one with poor coverage. The limit must stay below 256, because bins are
#: stored as uint8.
_MAX_CATEGORIES = 200
#: The number of most frequent categories of a column that are combined with conditions on a second
#: column. Too few would miss interactions, and too many would cost time and, through the Bonferroni
#: correction, power.
_MAX_CATEGORIES_IN_PAIRS = 20


class BinnedColumn(NamedTuple):
    """One column cut into bins, with the conditions (sets of bins) that an audit tests on it."""

    #: The index of each row's bin, of shape (n_rows,).
    bins: Ints
    #: Whether each bin satisfies each condition, of shape (n_conditions, n_bins).
    sets: Bools
    #: A function from a condition's index to its description, such as "age > 60".
    text: Callable[[int], str]
    #: The number of coarse conditions, which are listed first. Only these are also combined with
    #: conditions on a second column.
    n_coarse: int


def _rounded_edges(values: Floats) -> Floats:
    """Return quantile bin edges, rounded so that a condition's description can state them exactly.

    Each edge is rounded at the second significant digit of the distance to its nearest neighbour.
    """
    edges = np.unique(np.quantile(values, np.linspace(0, 1, _N_BINS + 1), method="lower"))
    if len(edges) < 2:
        return edges[:0]
    gaps = np.minimum(np.diff(edges), np.diff(edges[:-1], prepend=-np.inf))
    digits = 1 - np.floor(np.log10(gaps)).astype(int)
    return np.unique(
        [round(edge, n) for edge, n in zip(edges.tolist(), digits.tolist(), strict=False)]
    )


def bin_numbers(
    name: str, values: Floats, format_value: Callable[[float], str] = "{:.12g}".format
) -> BinnedColumn:
    """Bin a numeric column, with a condition for each range of adjacent bins.

    Missing and infinite values form one more condition. The coarse conditions, which are also used
    in pairs, are that one and the one-sided ranges (at every second edge, if there are many bins).
    """
    is_known = np.isfinite(values)
    distinct = np.unique(values[is_known])
    has_few = len(distinct) <= _N_BINS
    edges = distinct[:-1] if has_few else _rounded_edges(values[is_known])
    n_bins = len(edges) + 1

    def is_coarse(run: tuple[int, int]) -> bool:
        start, stop = run
        cut = stop if start == 0 else start if stop == n_bins else None
        return cut is not None and (n_bins <= _N_BINS // 2 or cut % 2 == 0)

    # A run (start, stop) is the bins from start to stop - 1. Missing values have the last bin.
    runs = [run for run in combinations(range(n_bins + 1), 2) if run != (0, n_bins)]
    runs.sort(key=is_coarse, reverse=True)
    missing = [] if is_known.all() else [(n_bins, n_bins + 1)]
    n_coarse, runs = len(missing) + sum(map(is_coarse, runs)), missing + runs

    def text(condition: int) -> str:
        start, stop = runs[condition]
        if start == n_bins:
            return f"{name} is missing"
        if has_few and stop == start + 1:
            return f"{name} = {format_value(distinct[start])}"
        if start == 0:
            return f"{name} ≤ {format_value(edges[stop - 1])}"
        if stop == n_bins:
            return f"{name} > {format_value(edges[start - 1])}"
        return f"{format_value(edges[start - 1])} < {name} ≤ {format_value(edges[stop - 1])}"

    starts, stops = np.array(runs, dtype=int).reshape(-1, 2).T[..., None]
    sets = (starts <= np.arange(n_bins + 1)) & (np.arange(n_bins + 1) < stops)
    bins = np.where(is_known, edges.searchsorted(values), n_bins).astype(np.uint8)
    return BinnedColumn(bins, sets, text, n_coarse)


def _bin_categories(name: str, kind: Categories, codes: Ints) -> BinnedColumn:
    """Bin a categorical column: one condition per frequent category, and one for all the others."""
    levels = kind.levels[:_MAX_CATEGORIES]
    texts = [f"{name} is missing" if each is None else f"{name} = {each}" for each in levels]
    texts.append(f"{name} is a rare label")
    bins = np.where((codes >= 0) & (codes < len(levels)), codes, len(levels)).astype(np.uint8)
    sets = np.eye(len(texts), dtype=bool)[: bins.max() + 1]
    return BinnedColumn(bins, sets, texts.__getitem__, min(len(sets), _MAX_CATEGORIES_IN_PAIRS))


def _as_date(seconds: float) -> str:
    """Return a time in seconds since 1970 as a date, with the time of day unless it is midnight."""
    return str(pd.Timestamp(round(seconds), unit="s")).removesuffix(" 00:00:00")


def _bin_column(name: str, column: pd.Series) -> Iterator[BinnedColumn]:
    """Yield the binned variables of one column, such as a date's time, weekday and hour."""
    kind = infer_column_type(column)
    reading = kind.read(column)
    numbers = reading.numbers.astype(float).T
    if isinstance(kind, Categories) and reading.codes is not None:
        yield _bin_categories(name, kind, reading.codes)
        for word, has_word in zip(kind.words, numbers, strict=False):
            text = [f"{name} has the word {word}"].__getitem__
            yield BinnedColumn(
                has_word.astype(np.uint8), np.array([[False, True]]), text, n_coarse=1
            )
    elif isinstance(kind, Date):
        yield bin_numbers(name, numbers[0], _as_date)
        yield bin_numbers(f"the weekday of {name} (Monday is 0)", numbers[2])
        yield bin_numbers(f"the hour of {name}", numbers[3])
    elif isinstance(kind, Duration):
        yield bin_numbers(name, numbers[0], lambda seconds: str(pd.Timedelta(seconds=seconds)))
    elif len(numbers) == 1:
        yield bin_numbers(name, numbers[0])
    else:
        yield from (
            bin_numbers(f"{name}[{position}]", each) for position, each in enumerate(numbers)
        )


def bin_features(X: Table) -> list[BinnedColumn]:
    """Return the binned variables of all columns of X, with types inferred as in the default model.

    Unnamed columns are called "feature 0", "feature 1" and so on.
    """
    columns: Iterator[pd.Series]
    if sparse.issparse(X):
        by_column = X.tocsc()
        columns = (
            pd.Series(by_column[:, [position]].toarray().ravel()) for position in range(X.shape[1])
        )
    else:
        columns = iter_columns(X)
    found: list[BinnedColumn] = []
    for position, column in enumerate(columns):
        found += _bin_column(
            str(X.columns[position]) if is_frame(X) else f"feature {position}", column
        )
    return found


def bin_intervals(intervals: Floats) -> list[BinnedColumn]:
    """Return the binned midpoints and, unless constant, widths of intervals (n_rows, 2, 1)."""
    lower, upper = intervals[:, :, 0].T
    with np.errstate(invalid="ignore"):  # An infinite interval has no midpoint.
        middles, widths = (lower + upper) / 2, upper - lower
        is_constant = np.ptp(widths) <= 1e-12 * np.abs(intervals).max() < np.inf
    found = [bin_numbers("predicted middle", middles)]
    return found if is_constant else [*found, bin_numbers("interval width", widths)]
