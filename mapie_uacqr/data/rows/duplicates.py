"""Find copies and near copies of rows on both sides of a split.

Only columns of finely graded numbers are read. In others, rows repeat by chance.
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
from mapie_uacqr.data.target.scale import span_of
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats, Ints, Table
from mapie_uacqr.utils.user_warnings import tell

_MOST_PROBES = 128
_MOST_COLUMNS = 6
#: A fine column alone tells this share of the different rows apart.
_TELLS_APART = 0.7
#: Among this many neighbours, copies are those before the distance jumps by this factor.
_NEIGHBOURS = 40
_JUMP = 4.0
_BY_CHANCE = 1e-3


def _numbers(X: Table, columns: Ints | slice = slice(None)) -> Floats:
    """Return some columns of a table. All but finite numbers become zero."""
    if is_frame(X):
        listed = list(iter_columns(X))
        chosen = (listed[position] for position in np.arange(len(listed))[columns])
        zeros = np.zeros(X.shape[0])
        values = np.column_stack([as_floats(c) if holds_numbers(c) else zeros for c in chosen])
    else:
        values = as_floats(X[:, columns])
    return np.nan_to_num(values, posinf=0.0, neginf=0.0)


def _is_readable(X: Table) -> bool:
    if sparse.issparse(X) or len(X.shape) != 2 or not X.shape[1]:
        return False
    return is_frame(X) or holds_numbers(X)


@dataclass(frozen=True)
class Probes(Stored, stored_as="Probes"):
    """A few rows of one side, whose neighbours can be looked up on the other."""

    columns: Ints
    #: Each column's spread, and the rows in those units.
    spreads: Floats
    rows: Floats
    y: Floats

    @classmethod
    def of(cls, sample: Sample) -> "Probes | None":
        """Return None for a table without a fine column."""
        if not _is_readable(sample.X):
            return None
        rows = np.unique(np.linspace(0, sample.n_rows - 1, _MOST_PROBES).astype(np.intp))
        values = _numbers(take_rows(sample.X, rows))
        n_values = 1 + np.count_nonzero(np.diff(np.sort(values, axis=0), axis=0), axis=0)
        n_different = len({row.tobytes() for row in values})
        finest = np.argsort(-n_values, kind="stable")[:_MOST_COLUMNS]
        columns = finest[n_values[finest] >= max(_NEIGHBOURS / 2, _TELLS_APART * n_different)]
        if not len(columns):
            return None
        spreads = np.array([span_of(column) for column in values[:, columns].T])
        return cls(columns, spreads, values[:, columns] / spreads, sample.y[rows])

    def _have_copies_in(self, others: Sample) -> bool:
        if others.n_rows < _NEIGHBOURS or not _is_readable(others.X):
            return False
        tree = KDTree(_numbers(others.X, self.columns) / self.spreads, balanced_tree=False)
        distances, neighbours = tree.query(self.rows, k=_NEIGHBOURS)
        jumps = distances[:, 1:] > _JUMP * distances[:, :-1]
        if not len(copied := np.flatnonzero(jumps.any(axis=1))):
            return False

        # Rows that are scattered in few dimensions show such jumps by chance.
        with np.errstate(all="ignore"):
            growth = np.nanmedian(np.append(distances[:, -1] / distances[:, _NEIGHBOURS // 2], 1))
            dimensions = max(math.log(2) / np.log(growth), 1.0)
            chance = 1 / (_JUMP**dimensions - 1)
        if special.bdtrc(len(copied) - 1, len(self.y), chance) > _BY_CHANCE:
            return False

        # Copies matter if their targets agree too, far better than those of the next rows.
        beyond = neighbours[copied, jumps[copied].argmax(axis=1) + 1]
        beyond, first = np.unique(beyond, return_index=True)  # Probes of one cluster count once.
        copied = copied[first]
        to_copy = np.abs(self.y[copied] - others.y[neighbours[copied, 0]])
        to_next = np.abs(self.y[copied] - others.y[beyond])
        if len(self.columns) == 1:  # It may be a list of settings, each measured many times.
            return bool(np.mean(to_copy == 0) - np.mean(to_next == 0) > 0.5)
        nearer, further = np.sum(to_copy < to_next), np.sum(to_copy > to_next)
        is_clear = special.bdtr(further, nearer + further, 0.5) < _BY_CHANCE
        return bool(is_clear and to_copy.mean() < 0.5 * to_next.mean())

    def check(self, others: Sample) -> None:
        """Warn if the rows of the other side repeat these."""
        if self._have_copies_in(others):
            tell(
                "Rows have copies or near copies on both sides of a split, as after oversampling "
                "or with repeated measurements, so the intervals will be too narrow for new rows. "
                "Pass clusters, with one label for a row and its copies, and keep them together "
                "in your own splits. Oversample only the training rows."
            )


def check_copies(sample: Sample, fold: Fold) -> None:
    """Warn of copies on both sides of one of our own splits."""
    rows = Sample(sample.X, sample.y)
    if (probes := Probes.of(rows.take(fold.test))) is not None:
        probes.check(rows.take(fold.train))
