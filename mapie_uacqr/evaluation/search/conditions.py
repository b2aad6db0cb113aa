"""Bin each column of a table, and list the conditions on the column that a coverage audit tests.

A condition is a set of bins, such as "30 < age ≤ 45", "town = Lyon" or "income is missing".
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from mapie_uacqr.data.column_types.base import ColumnType
from mapie_uacqr.data.column_types.categories import Categories
from mapie_uacqr.data.column_types.inference import infer_column_type
from mapie_uacqr.data.column_types.times import Date, Duration
from mapie_uacqr.data.containers import is_frame, iter_columns
from mapie_uacqr.evaluation.search.rules import Condition, Feature
from mapie_uacqr.utils.aliases import Bools, Floats, Ints, Table
from mapie_uacqr.utils.user_warnings import collect_warnings

#: The number of quantile bins into which a coverage audit cuts a numeric column. Every run of
#: adjacent bins is tested. With fewer bins, a narrow range of poor coverage is diluted. With more,
#: the number of tests grows quadratically, and the Bonferroni correction costs power.
_N_BINS = 20
#: A column with at most this many distinct values, such as the hour, gets a bin for each.
_MAX_DISTINCT = 24
#: The number of a column's most frequent categories whose coverage is tested one by one. Rarer ones
#: are pooled, so a small limit can hide one with poor coverage. The limit must stay below 256,
#: because each row's category is stored as uint8.
_MAX_CATEGORIES = 200
#: The number of a column's most frequent categories whose coverage is also tested jointly with a
#: second column, as in "town = Lyon and age > 60". Too few would miss interactions, and too many
#: would cost time and, through the Bonferroni correction, power.
_MAX_CATEGORIES_IN_PAIRS = 20


class BinnedColumn(NamedTuple):
    """One column cut into bins, with conditions such as "age > 60" under which to test coverage.

    A bin is a range of values or a category, and a condition is a union of bins.
    """

    #: The number of the bin (range of values, or category) that each row falls in.
    bins: Ints
    #: Whether each bin (range of values, or category) satisfies each condition, such as "age > 60".
    #: The shape is (n_conditions, n_bins).
    sets: Bools
    #: A function from a condition's index to its description, such as "age > 60".
    text: Callable[[int], str]
    #: Conditions on this column, such as "age > 60", are listed in order. The first `n_coarse` are
    #: also tested for coverage in pairs with conditions on a second column, and the rest only
    #: alone, to limit the number of tests.
    n_coarse: int
    #: The limits (low, high) of each condition low < value ≤ high. Equal limits stand for equality
    #: with that value, and a `high` of NaN for a missing or infinite value.
    limits: Sequence[tuple[float, float]]
    #: The column of X that was binned, and an index into the numeric variables derived from it (a
    #: date gives its time, weekday and hour). None if the intervals' midpoint or width was binned.
    source: tuple[Feature, int] | None = None

    def condition(self, index: int) -> Condition | None:
        """Return the condition at `index`, such as "age > 60", as an object to apply to new rows.

        Return None if it is on the intervals' midpoint or width, which X alone does not determine.
        """
        return self.source and Condition(*self.source, *map(float, self.limits[index]))


def _rounded_edges(values: Floats) -> Floats:
    """Return quantiles of `values` as cut points, rounded to print exactly, as in "age > 60".

    A value that many rows share gets a bin of its own. Each edge is rounded at the second
    significant digit of the distance to its nearest neighbour.
    """
    quantiles = np.quantile(values, np.linspace(0, 1, _N_BINS + 1), method="lower")
    edges, counts = np.unique(quantiles, return_counts=True)
    distinct = np.unique(values)
    edges = np.union1d(edges, distinct[np.maximum(distinct.searchsorted(edges[counts > 1]) - 1, 0)])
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
    """Cut a numeric column into ranges, and list conditions under which to test coverage.

    Each run of adjacent ranges is a condition, such as "30 < age ≤ 45", and so is being missing or
    infinite. Only the latter and the one-sided conditions (at every second cut point, if there are
    many) are also combined with conditions on a second column.
    """
    is_known = np.isfinite(values)
    distinct = np.unique(values[is_known])
    has_few = len(distinct) <= _MAX_DISTINCT
    edges = distinct[:-1] if has_few else _rounded_edges(values[is_known])
    n_bins = len(edges) + 1

    def is_coarse(run: tuple[int, int]) -> bool:
        start, stop = run
        cut = stop if start == 0 else start if stop == n_bins else None
        return cut is not None and (n_bins <= _N_BINS // 2 or cut % 2 == 0)

    # Store each condition, such as "30 < age ≤ 45", as a pair (start, stop): the column's quantile
    # bins from start to stop - 1. Missing values get an extra last bin, so "is missing" is such a
    # pair too.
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
    cuts = [-np.inf, *edges, np.inf, np.nan]
    limits = [
        (distinct[start],) * 2
        if has_few and stop == start + 1 <= n_bins
        else (cuts[start], cuts[stop])
        for start, stop in runs
    ]
    return BinnedColumn(bins, sets, text, n_coarse, limits)


def _bin_categories(name: str, kind: Categories, codes: Floats) -> BinnedColumn:
    """List conditions under which to test coverage: each frequent category, and all the rest."""
    levels = kind.levels
    texts = [f"{name} is missing" if each is None else f"{name} = {each}" for each in levels]
    texts.append(f"{name} is a rare category")
    bins = np.where(codes >= 0, codes, len(levels)).astype(np.uint8)
    sets = np.eye(len(texts), dtype=bool)[: bins.max() + 1]
    limits = [*((code, code) for code in range(len(levels))), (-1, -1)]
    return BinnedColumn(
        bins, sets, texts.__getitem__, min(len(sets), _MAX_CATEGORIES_IN_PAIRS), limits
    )


def _as_date(seconds: float) -> str:
    """Return a time in seconds since 1970 as a date, with the time of day unless it is midnight."""
    return str(pd.Timestamp(round(seconds), unit="s")).removesuffix(" 00:00:00")


def _bin_variables(name: str, kind: ColumnType, numbers: list[Floats]) -> Iterator[BinnedColumn]:
    """Cut each numeric variable that is derived from the column `name` into bins, and yield it.

    `numbers` holds these variables, such as a date's time, weekday and hour. The bins are the
    ranges or categories within which coverage is tested.
    """
    if isinstance(kind, Categories):
        yield _bin_categories(name, kind, numbers[0])
        for word, has_word in zip(kind.words, numbers[1:], strict=True):
            text = [f"{name} has the word {word}"].__getitem__
            yield BinnedColumn(
                has_word.astype(np.uint8), np.array([[False, True]]), text, 1, [(1, 1)]
            )
    elif isinstance(kind, Date):
        yield bin_numbers(name, numbers[0], _as_date)
        yield bin_numbers(f"the weekday of {name} (Monday is 0)", numbers[1])
        yield bin_numbers(f"the hour of {name}", numbers[2])
    elif isinstance(kind, Duration):
        yield bin_numbers(name, numbers[0], lambda seconds: str(pd.Timedelta(seconds=seconds)))
    elif len(numbers) == 1:
        yield bin_numbers(name, numbers[0])
    else:
        yield from (
            bin_numbers(f"{name}[{position}]", each) for position, each in enumerate(numbers)
        )


def bin_features(X: Table) -> list[BinnedColumn]:
    """Cut each feature of X into ranges or categories, within which coverage can be tested.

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
        kind = infer_column_type(column)
        if isinstance(kind, Categories):
            kind = replace(kind, levels=kind.levels[:_MAX_CATEGORIES])
        feature = Feature(position, X.columns[position] if is_frame(X) else None, kind)
        name = str(feature.name) if is_frame(X) else f"feature {position}"
        with collect_warnings():  # A cell that cannot be read simply counts as missing here.
            variables = feature.variables(column)
        binned = _bin_variables(name, kind, variables)
        found += [each._replace(source=(feature, index)) for index, each in enumerate(binned)]
    return found


def bin_intervals(intervals: Floats) -> list[BinnedColumn]:
    """Cut the intervals' midpoints and widths into ranges, within which to test coverage.

    `intervals` has shape (n_rows, 2, 1). The widths are left out if they are constant.
    """
    lower, upper = intervals[:, :, 0].T
    # An interval that is infinite at both ends has the midpoint NaN. Silence NumPy's warning about
    # it, since such rows are simply grouped as having a missing midpoint.
    with np.errstate(invalid="ignore"):
        middles, widths = (lower + upper) / 2, upper - lower
        is_constant = np.ptp(widths) <= 1e-12 * np.abs(intervals).max() < np.inf
    found = [bin_numbers("predicted middle", middles)]
    return found if is_constant else [*found, bin_numbers("interval width", widths)]
