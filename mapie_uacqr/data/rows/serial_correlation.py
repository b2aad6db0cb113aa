"""Detect serial correlation in held-out errors, as in a time series or in consecutive clusters.

The statistic is the lag-one autocorrelation of the errors' ranks, in the user's row order. A table
that is sorted by a feature or by y can show autocorrelation with independent rows too. So the test
is repeated within blocks of rows that tie on the sort keys, and both tests must reject.
"""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import sparse, stats

from mapie_uacqr.data.containers import as_floats, holds_numbers, iter_columns
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.utils.aliases import Bools, Floats, Ints
from mapie_uacqr.utils.user_warnings import warn_user

#: Maximum number of held-out rows whose errors are tested for serial correlation. Fewer lose power,
#: and more add time but little power.
_MAX_ROWS = 5000
#: In the test for serially correlated errors, two held-out rows count as adjacent if their
#: positions in the table differ by at most this much. A smaller lag leaves few pairs, and a larger
#: one dilutes the correlation.
_MAX_LAG = 2
#: The lag-one autocorrelation of held-out errors must exceed this value to cause a warning. A
#: smaller value warns of harmless dependence in large tables, and a larger one misses dependence
#: that lowers coverage.
_MIN_CORRELATION = 0.2
#: The lag-one autocorrelation of held-out errors must exceed this many standard errors, each 1 /
#: sqrt(number of pairs), to cause a warning. Fewer give false alarms in small tables, and more lose
#: power.
_MIN_STANDARD_ERRORS = 4.0
#: The warning about serially correlated errors ignores correlation that comes from the table being
#: sorted by a column. A categorical column, or an integer one sorted within another, counts as a
#: sort key only with about this many rows per value or more, which rules out IDs and time counters
#: such as the hour. A small value hides real serial correlation, and a large one gives false alarms
#: on sorted tables.
_MIN_RUN_LENGTH = 5


def _are_autocorrelated(errors: Floats, are_adjacent: Bools) -> bool:
    """Return whether the lag-one autocorrelation of centred `errors` is clearly positive.

    `are_adjacent`, of length n - 1, selects the pairs of successive errors to use.
    """
    first, second = errors[:-1][are_adjacent], errors[1:][are_adjacent]
    if not (norm := math.sqrt((first @ first) * (second @ second))):
        return False
    return bool(
        first @ second / norm > max(_MIN_CORRELATION, _MIN_STANDARD_ERRORS / len(first) ** 0.5)
    )


def _candidate_sort_keys(sample: Sample) -> Iterator[Floats]:
    """Yield, as numbers, y and each column of X that the table might be sorted by.

    Sorting by these can make independent errors look serially correlated. Dates, durations and row
    counters are left out, because a table sorted by them is a real time series.
    """
    yield sample.y
    if sparse.issparse(sample.X):
        X = sample.X.tocsc()
        columns = (
            pd.Series(X[:, [j]].toarray()[:, 0]) for j in np.argsort(-np.diff(X.indptr))[:50]
        )
    else:
        columns = (column.infer_objects() for column in iter_columns(sample.X))
    for column in columns:
        if holds_numbers(column):
            values = as_floats(column)
            if not (column.is_unique and (values == np.round(values)).all()):
                yield values
        elif column.dtype.kind not in "mM":
            codes, categories = pd.factorize(column.astype(str))
            if _MIN_RUN_LENGTH * len(categories) < len(codes):
                yield codes.astype(np.float64)


def _sorted_blocks(sample: Sample) -> Ints:
    """Number the runs of consecutive rows that tie in every column the table is sorted by.

    Return each row's run number. A column counts as sorted if it is monotone over the whole table
    or, as a secondary sort key, within each run of the other sorted columns.
    """
    starts = np.zeros(sample.n_rows - 1, dtype=bool)
    for is_second_key in (False, True):
        for values in _candidate_sort_keys(sample):
            steps = np.diff(values)
            within = steps[~starts] if is_second_key else steps
            if (within > 0).any() and (within < 0).any():
                continue
            changes = np.abs(steps) > 0
            # Do not treat an integer column that changes every few rows, such as the hour within
            # each day, as a secondary sort key. It probably measures time, and correlation between
            # errors that a sort key explains is not reported, so a real time series would go
            # unnoticed.
            is_counter = (values == np.round(values)).all() and changes.mean() > 1 / _MIN_RUN_LENGTH
            if not (is_second_key and is_counter):
                starts |= changes
    return np.append(0, np.cumsum(starts))


def check_serial_correlation(sample: Sample, rows: Ints, errors: Floats) -> None:
    """Warn if held-out errors are serially correlated in the user's row order.

    `rows` gives the position in `sample` of each error. Nothing is tested if the sample has cluster
    IDs. Correlation that is explained by the table being sorted by a feature or by y causes no
    warning.
    """
    if sample.clusters is not None:
        return
    order = np.argsort(rows)[:_MAX_ROWS]
    rows, ranks = rows[order], stats.rankdata(errors[order])
    are_adjacent = np.diff(rows) <= _MAX_LAG
    if not _are_autocorrelated(ranks - ranks.mean(), are_adjacent):
        return
    blocks = _sorted_blocks(sample)[rows]
    within = ranks - pd.Series(ranks).groupby(blocks).transform("mean").to_numpy()
    if _are_autocorrelated(within, are_adjacent & (np.diff(blocks) == 0)):
        warn_user(
            "The errors of neighbouring rows are correlated, as in a series or with repeated "
            "measurements. Shuffling put neighbours on both sides of a split, so the intervals "
            "can be too narrow for new clusters or later times. Pass clusters: a label for each "
            "patient or site, or for a series its weeks, say. If new rows are drawn like these, "
            "from the same clusters and times, shuffle the table first."
        )
