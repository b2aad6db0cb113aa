"""Detect rows that have duplicates or near duplicates on the other side of a split.

Duplicates, as from oversampling or repeated measurements, make held-out errors too small. The check
takes a few probe rows from one side and finds their nearest neighbours on the other. A probe has a
near duplicate if its sorted neighbour distances jump sharply. The user is warned if such jumps are
too frequent for independent rows, and if the duplicates' targets agree too.

Only nearly continuous numeric columns are used, because independent rows often tie in discrete
ones.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special
from scipy.spatial import KDTree

from mapie_uacqr.data.containers import (
    as_floats,
    holds_numbers,
    is_frame,
    iter_columns,
    take_rows,
)
from mapie_uacqr.data.rows.splitter import Fold
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.data.target.scale import robust_range
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats, Ints, Table
from mapie_uacqr.utils.user_warnings import warn_user

#: Maximum number of rows whose duplicates are searched for across a train/held-out split. Fewer
#: give the search less power, and more enlarge the stored model and slow the search.
_MAX_PROBES = 128
#: Maximum number of columns in the nearest-neighbour search for duplicate rows. With fewer,
#: unrelated rows are often close by coincidence. With more, the k-d tree is slow.
_MAX_COLUMNS = 6
#: The search for duplicate rows uses a column only if, in a subsample, it has at least this many
#: distinct values per distinct row. A small value admits discrete columns, whose ties look like
#: duplicates. A large one rejects rounded measurements.
_MIN_DISTINCT_FRACTION = 0.7
#: Number of nearest neighbours examined when searching for a row's duplicates. A row with this many
#: duplicates or more is not detected. A larger value slows the search, and skips more small tables.
_N_NEIGHBOURS = 40
#: A row's k nearest neighbours count as its near duplicates if neighbour k + 1 is more than this
#: many times as far away as neighbour k. Smaller ratios are common among independent rows, and a
#: larger factor misses noisy duplicates.
_JUMP_FACTOR = 4.0
#: Significance level of the tests for rows duplicated across a train/held-out split. A larger value
#: gives more false alarms, and a smaller one misses more duplicates.
_SIGNIFICANCE_LEVEL = 1e-3


def _numbers(X: Table, columns: Ints | slice = slice(None)) -> Floats:
    """Return the chosen columns as floats, with zero for missing, infinite or non-numeric cells."""
    if is_frame(X):
        listed = list(iter_columns(X))
        chosen = (listed[position] for position in np.arange(len(listed))[columns])
        zeros = np.zeros(X.shape[0])
        values = np.column_stack([as_floats(c) if holds_numbers(c) else zeros for c in chosen])
    else:
        values = as_floats(X[:, columns])
    return np.nan_to_num(values, posinf=0.0, neginf=0.0)


def _is_readable(X: Table) -> bool:
    """Return whether `X` is a data frame or a dense 2-D numeric array, and has any columns."""
    if sparse.issparse(X) or len(X.shape) != 2 or not X.shape[1]:
        return False
    return is_frame(X) or holds_numbers(X)


@dataclass(frozen=True)
class ProbeRows(Stored, stored_as="Probes"):
    """A few rows from one side of a train/held-out split, to find duplicates on the other side."""

    #: The positions in X of the continuous columns in which rows are compared to find duplicates.
    columns: Ints
    #: Each compared column's range without outliers. Columns are divided by it before distances
    #: between rows are computed.
    spreads: Floats
    #: The rows whose duplicates are searched for, of shape (n_rows, n_columns), with each column
    #: divided by its range without outliers.
    rows: Floats
    y: Floats

    @classmethod
    def from_sample(cls, sample: Sample) -> "ProbeRows | None":
        """Keep evenly spaced rows of `sample`, to search other data for their duplicates.

        Return None if no column is nearly continuous, because discrete rows often tie by chance.
        """
        if not _is_readable(sample.X):
            return None
        rows = np.unique(np.linspace(0, sample.n_rows - 1, _MAX_PROBES).astype(np.intp))
        values = _numbers(take_rows(sample.X, rows))
        n_values = 1 + np.count_nonzero(np.diff(np.sort(values, axis=0), axis=0), axis=0)
        n_different = len({row.tobytes() for row in values})
        most_distinct = np.argsort(-n_values, kind="stable")[:_MAX_COLUMNS]
        columns = most_distinct[
            n_values[most_distinct] >= max(_N_NEIGHBOURS / 2, _MIN_DISTINCT_FRACTION * n_different)
        ]
        if not len(columns):
            return None
        spreads = np.array([robust_range(column) for column in values[:, columns].T])
        return cls(columns, spreads, values[:, columns] / spreads, sample.y[rows])

    def _have_duplicates_in(self, others: Sample) -> bool:
        """Return whether `others` has near duplicates of more of these rows than chance allows."""
        if others.n_rows < _N_NEIGHBOURS or not _is_readable(others.X):
            return False
        tree = KDTree(_numbers(others.X, self.columns) / self.spreads, balanced_tree=False)
        distances, neighbours = tree.query(self.rows, k=_N_NEIGHBOURS)
        jumps = distances[:, 1:] > _JUMP_FACTOR * distances[:, :-1]
        if not len(copied := np.flatnonzero(jumps.any(axis=1))):
            return False

        # A jump by a factor J in a row's sorted neighbour distances suggests duplicates, but
        # independent rows show jumps too. For locally uniform data in d dimensions, the probability
        # of one is at most 1 / (J**d - 1). Estimate d from how fast the distances grow, and compare
        # the number of rows that have a jump with a binomial distribution.
        with np.errstate(all="ignore"):
            growth = np.nanmedian(np.append(distances[:, -1] / distances[:, _N_NEIGHBOURS // 2], 1))
            dimensions = max(math.log(2) / np.log(growth), 1.0)
            jump_probability = 1 / (_JUMP_FACTOR**dimensions - 1)
        if special.bdtrc(len(copied) - 1, len(self.y), jump_probability) > _SIGNIFICANCE_LEVEL:
            return False

        # Duplicates in X do harm only if their targets agree too. Compare each row's target with
        # that of its apparent duplicate, and with that of its nearest non-duplicate neighbour.
        after_jump = neighbours[copied, jumps[copied].argmax(axis=1) + 1]
        # If several of the rows being checked duplicate each other, they share their nearest
        # neighbours. Keep only one of them, so that the test does not count the same evidence
        # twice.
        after_jump, first = np.unique(after_jump, return_index=True)
        copied = copied[first]
        to_copy = np.abs(self.y[copied] - others.y[neighbours[copied, 0]])
        to_next = np.abs(self.y[copied] - others.y[after_jump])
        # If X is compared in a single column, equal values may be one setting of an experiment,
        # measured many times independently. So report duplicates only if their targets are exactly
        # equal too.
        if len(self.columns) == 1:
            return bool(np.mean(to_copy == 0) - np.mean(to_next == 0) > 0.5)
        nearer, further = np.sum(to_copy < to_next), np.sum(to_copy > to_next)
        is_significant = special.bdtr(further, nearer + further, 0.5) < _SIGNIFICANCE_LEVEL
        return bool(is_significant and to_copy.mean() < 0.5 * to_next.mean())

    def check(self, others: Sample) -> None:
        """Warn if rows stored from one side of a data split have near duplicates in `others`."""
        if self._have_duplicates_in(others):
            warn_user(
                "Rows have copies or near copies on both sides of a split, as after oversampling "
                "or with repeated measurements, so the intervals will be too narrow for new rows. "
                "Pass clusters, with one label for a row and its copies, and keep them together "
                "in your own splits. Oversample only the training rows."
            )


def check_duplicates(sample: Sample, fold: Fold) -> None:
    """Warn if the test rows of `fold` have near duplicates among its training rows."""
    rows = Sample(sample.X, sample.y)
    if (probes := ProbeRows.from_sample(rows.take(fold.test))) is not None:
        probes.check(rows.take(fold.train))
