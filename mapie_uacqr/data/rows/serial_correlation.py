"""Find rows whose errors go with those of the next row, as in a series or in sorted clusters."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import sparse, stats

from mapie_uacqr.data.containers import as_floats, holds_numbers, iter_columns
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.utils.aliases import Bools, Floats, Ints
from mapie_uacqr.utils.user_warnings import tell

#: More held-out rows add time, and hardly any power.
_MOST_ROWS = 5000
#: Held-out rows are neighbours up to this many rows apart.
_MOST_APART = 2
#: A correlation counts from this size on, and from this many standard errors.
_LEAST_CORRELATION = 0.2
_STANDARD_ERRORS = 4.0
#: Labels and whole numbers with shorter runs than this count the rows, and do not sort them.
_RUN = 5


def _go_together(errors: Floats, are_neighbours: Bools) -> bool:
    """Correlate centred errors with the next ones."""
    first, second = errors[:-1][are_neighbours], errors[1:][are_neighbours]
    if not (size := math.sqrt((first @ first) * (second @ second))):
        return False
    return bool(
        first @ second / size > max(_LEAST_CORRELATION, _STANDARD_ERRORS / len(first) ** 0.5)
    )


def _possible_keys(sample: Sample) -> Iterator[Floats]:
    """Yield, as numbers, what the table may be sorted by. Times and counters are left out."""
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
            codes, labels = pd.factorize(column.astype(str))
            if _RUN * len(labels) < len(codes):
                yield codes.astype(np.float64)


def _sorted_blocks(sample: Sample) -> Ints:
    """Number the runs of rows that agree in all that the table is sorted by."""
    starts = np.zeros(sample.n_rows - 1, dtype=bool)
    for is_second_key in (False, True):
        for values in _possible_keys(sample):
            steps = np.diff(values)
            within = steps[~starts] if is_second_key else steps
            if (within > 0).any() and (within < 0).any():
                continue
            changes = np.abs(steps) > 0
            # The hour within a day rises too, and is a time.
            is_counter = (values == np.round(values)).all() and changes.mean() > 1 / _RUN
            if not (is_second_key and is_counter):
                starts |= changes
    return np.append(0, np.cumsum(starts))


def check_neighbours(sample: Sample, rows: Ints, errors: Floats) -> None:
    """Warn if the errors of some held-out `rows` of the sample go together in the caller's order.

    In a table that is sorted by a feature, so does whatever the model misses of that feature.
    """
    if sample.clusters is not None:
        return
    order = np.argsort(rows)[:_MOST_ROWS]
    rows, ranks = rows[order], stats.rankdata(errors[order])
    are_neighbours = np.diff(rows) <= _MOST_APART
    if not _go_together(ranks - ranks.mean(), are_neighbours):
        return
    blocks = _sorted_blocks(sample)[rows]
    within = ranks - pd.Series(ranks).groupby(blocks).transform("mean").to_numpy()
    if _go_together(within, are_neighbours & (np.diff(blocks) == 0)):
        tell(
            "The errors of neighbouring rows go together, as in a series or with repeated "
            "measurements. Shuffling put neighbours on both sides of a split, so the intervals "
            "can be too narrow for new clusters or later times. Pass clusters: a label for each "
            "patient or site, or for a series its weeks, say. If new rows are drawn like these, "
            "from the same clusters and times, shuffle the table first."
        )
