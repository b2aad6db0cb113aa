"""The targets of the rows next to a row, along the one column in which such rows err alike.

That column is often a number that names something, such as a person, a place or a day. The target
jumps from one to the next, and a model learns only some of the jumps. The adjacent rows show where
it has missed one.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from mapie_uacqr.data.rows.splitter import Splitter, positions_by_code
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.data.target.scale import winsorized
from mapie_uacqr.ensembles.features.targets import rounded, scaling_of
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats, Ints

_N_ADJACENT = 3
_N_FOLDS = 10
#: A forest can learn a column with fewer values by itself.
_FEWEST_VALUES = 20
#: Adjacent rows' errors must correlate by this much, and by more than any column's do with this
#: chance.
_LEAST_CORRELATION = 0.05
_BY_CHANCE = 0.01
#: The reach is this many times the distance within which this share of the rows has another one.
_REACH = 3.0
_SHARE_IN_REACH = 0.99

Singles = NDArray[np.float32]


def _correlation(column: Floats, errors: Floats, clusters: Ints) -> float:
    """Correlate the standardized errors of adjacent rows that lie in different clusters."""
    order = np.argsort(column, kind="stable")
    if 1 + np.count_nonzero(np.diff(column[order])) < _FEWEST_VALUES:
        return 0.0
    errors, is_pair = errors[order], np.diff(clusters[order]) != 0
    return round(float(np.mean(errors[1:] * errors[:-1] * is_pair)), 6)


def _look_up(values: Singles, targets: Singles, wanted: Singles, count: int) -> Singles:
    """Return the lowest, the highest and the nearest of the adjacent targets, and its distance."""
    middle = (values.searchsorted(wanted) + values.searchsorted(wanted, side="right")) // 2
    width = min(2 * count, len(values))
    around = np.clip(middle - count, 0, len(values) - width)[:, None] + np.arange(width)
    distances = np.abs(values[around] - wanted[:, None])
    nearest = np.argsort(distances, axis=1, kind="stable")[:, :count]
    found = targets[np.take_along_axis(around, nearest, axis=1)]
    return np.column_stack(
        [found.min(axis=1), found.max(axis=1), found[:, 0], distances.min(axis=1)]
    )


@dataclass(frozen=True)
class Adjacent(Stored, stored_as="Adjacent"):
    """The training rows' values in one column, ascending, and their standardized targets."""

    column: int
    values: Singles
    targets: Singles
    #: For each training row, what the other folds have next to it.
    held_out: Singles
    #: Rows that lie further apart say little of each other.
    reach: float
    count: int

    @classmethod
    def of(cls, numbers: Sample, errors: Floats, seed: int) -> "Adjacent | None":
        """Pick the column in which adjacent rows' held-out errors are most alike, if any are."""
        splitter, n_columns = Splitter.of(numbers.n_rows, numbers.clusters), numbers.X.shape[1]
        if splitter.n_clusters < _N_FOLDS or not n_columns or not np.ptp(errors):
            return None
        # Among equal values, the order of the table's rows must not count.
        rows = np.random.default_rng(seed).permutation(numbers.n_rows)
        errors, clusters = stats.zscore(errors[rows]), splitter.one_by_one()[rows]
        correlations = [_correlation(each[rows], errors, clusters) for each in numbers.X.T]
        by_chance = stats.norm.isf(_BY_CHANCE / n_columns) / math.sqrt(numbers.n_rows)
        if max(correlations) < max(_LEAST_CORRELATION, by_chance):
            return None

        column = int(np.argmax(correlations))
        rows = rows[np.argsort(numbers.X[rows, column], kind="stable")]
        values = numbers.X[rows, column].astype(np.float32)
        standardized = scaling_of(numbers.y).forward(winsorized(numbers.y))
        targets = rounded(standardized[rows]).astype(np.float32)
        folds, held_out = splitter.folds(_N_FOLDS, seed)[rows], np.empty((len(rows), 4), np.float32)
        for fold, own in positions_by_code(folds).items():
            others = folds != fold
            found = _look_up(values[others], targets[others], values[own], _N_ADJACENT)
            held_out[rows[own]] = found
        reach = _REACH * float(np.quantile(held_out[:, -1], _SHARE_IN_REACH))
        return cls(column, values, targets, held_out, reach, _N_ADJACENT)

    def at(self, features: Floats, training_rows: Ints | None) -> Singles:
        """Look new rows up, or the training rows at these positions: shape (n_rows, 4)."""
        if training_rows is not None:
            return self.held_out[training_rows]
        wanted = features[:, self.column].astype(np.float32)
        return _look_up(self.values, self.targets, wanted, self.count)

    def distances(self, features: Floats, training_rows: Ints | None) -> Floats:
        """Return how many times the reach each row lies from the nearest training row."""
        return self.at(features, training_rows)[:, -1].astype(float) / (self.reach + 1e-12)
