"""Nearest-neighbour features along the one column in which the residuals are autocorrelated.

Such a column is often a numeric identifier of a person, a place or a day. The target jumps from one
value to the next, and a prediction model learns only some of the jumps. The targets of the adjacent
rows, the training rows nearest in that column, show the quantile forest on y where a jump was
missed.

The column is found by sorting the rows by each column in turn, and testing the lag-one
autocorrelation of the residuals, with a Bonferroni correction for the number of columns.

The autocorrelation may come from rows with equal values alone, such as those of one customer. A
value that training lacked is then like an unseen category: see `UnseenValues`.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from mapie_uacqr.data.rows.splitter import Splitter, positions_by_code
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.data.target.scale import winsorized
from mapie_uacqr.ensembles.features.targets import robust_scaling, round_standardized
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Bools, Floats, Ints

#: A row's features include a summary of the targets of this many training rows: those nearest to it
#: in the column along which residuals are autocorrelated. Fewer give noisy features, and more mix
#: in unrelated rows.
_N_ADJACENT = 3
#: The targets of a row's nearest neighbours serve as its features. The training rows are split into
#: this many folds, and take neighbours from other folds only, so that their own target does not
#: leak. With few folds, those neighbours lie farther away than a new row's. Many folds cost time,
#: and need as many clusters.
_N_FOLDS = 10
#: A column needs this many distinct values to be used for nearest-neighbour features. A forest can
#: learn a column with fewer by itself, and a higher minimum would overlook identifiers.
_MIN_DISTINCT_VALUES = 20
#: A column is used for nearest-neighbour features only if the residuals, sorted by it, have at
#: least this lag-one autocorrelation. A lower minimum lets large tables select a column for a
#: negligible gain, and a higher one misses useful columns.
_MIN_CORRELATION = 0.05
#: The familywise significance level of the one-sided test that the residuals, sorted by a column,
#: are autocorrelated. A larger level selects spurious columns, and a smaller one misses real ones
#: in small tables.
_SIGNIFICANCE_LEVEL = 0.01
#: One forest takes as features the targets of a row's nearest training rows along one column, such
#: as an ID. That forest's estimates are ignored where the nearest such row is beyond a radius:
#: `_RADIUS_FACTOR` times the `_RADIUS_QUANTILE` quantile of that distance among training rows. Too
#: small a radius affects ordinary rows too. With too large a one, a new ID borrows the targets of
#: unrelated rows.
_RADIUS_FACTOR = 3.0
_RADIUS_QUANTILE = 0.99

Floats32 = NDArray[np.float32]


def _autocorrelation(column: Floats, errors: Floats, clusters: Ints) -> float:
    """Return the lag-one autocorrelation of standardized `errors`, in the order of `column`.

    Pairs within a cluster contribute zero. A column with few distinct values gets zero.
    """
    order = np.argsort(column, kind="stable")
    if 1 + np.count_nonzero(np.diff(column[order])) < _MIN_DISTINCT_VALUES:
        return 0.0
    errors, across_clusters = errors[order], np.diff(clusters[order]) != 0
    return round(float(np.mean(errors[1:] * errors[:-1] * across_clusters)), 6)


def _summarize_nearest(
    values: Floats32, targets: Floats32, queries: Floats32, count: int
) -> Floats32:
    """For each query, summarize the `targets` at the `count` nearest of the sorted `values`.

    The four columns of the result are the lowest target, the highest target, the target of the
    nearest value, and the distance to the nearest value.
    """
    middle = (values.searchsorted(queries) + values.searchsorted(queries, side="right")) // 2
    width = min(2 * count, len(values))
    window = np.clip(middle - count, 0, len(values) - width)[:, None] + np.arange(width)
    distances = np.abs(values[window] - queries[:, None])
    nearest = np.argsort(distances, axis=1, kind="stable")[:, :count]
    found = targets[np.take_along_axis(window, nearest, axis=1)]
    return np.column_stack(
        [found.min(axis=1), found.max(axis=1), found[:, 0], distances.min(axis=1)]
    )


@dataclass(frozen=True)
class AdjacentRows(Stored, stored_as="Adjacent"):
    """The training rows sorted by one feature, for looking up the targets nearest to any row."""

    #: The position of the feature along which the residuals are autocorrelated.
    column: int
    #: The training rows' values of the feature along which residuals are autocorrelated, ascending.
    values: Floats32
    #: The training rows' standardized targets, sorted by the feature at position `column`.
    targets: Floats32
    #: Shape (n_training_rows, 4): for each training row, the lowest, highest and nearest target
    #: among its neighbours in feature `column`, and the distance to the nearest. The neighbours
    #: come from other cross-validation folds.
    held_out_features: Floats32
    #: The distance in feature `column` beyond which a training row says little about another row's
    #: target.
    radius: float
    #: The number of nearest training rows whose targets are summarized.
    n_adjacent: int

    @classmethod
    def fit(cls, numeric: Sample, errors: Floats, seed: int) -> "AdjacentRows | None":
        """Select the column of `numeric.X` along which held-out `errors` are most autocorrelated.

        Return None if no column's autocorrelation is both significant and large enough to matter.
        """
        splitter, n_columns = (
            Splitter.from_clusters(numeric.n_rows, numeric.clusters),
            numeric.X.shape[1],
        )
        if splitter.n_clusters < _N_FOLDS or not n_columns or not np.ptp(errors):
            return None
        # Each column is tested by sorting the errors by it. Shuffle the rows first, or rows with
        # tied values would keep the table's order, and any autocorrelation in it would be credited
        # to the column.
        rows = np.random.default_rng(seed).permutation(numeric.n_rows)
        errors, clusters = stats.zscore(errors[rows]), splitter.cluster_codes()[rows]
        correlations = [_autocorrelation(each[rows], errors, clusters) for each in numeric.X.T]
        critical = stats.norm.isf(_SIGNIFICANCE_LEVEL / n_columns) / math.sqrt(numeric.n_rows)
        if max(correlations) < max(_MIN_CORRELATION, critical):
            return None

        column = int(np.argmax(correlations))
        rows = rows[np.argsort(numeric.X[rows, column], kind="stable")]
        values = numeric.X[rows, column].astype(np.float32)
        standardized = robust_scaling(numeric.y).forward(winsorized(numeric.y))
        targets = round_standardized(standardized[rows]).astype(np.float32)
        folds, held_out = splitter.folds(_N_FOLDS, seed)[rows], np.empty((len(rows), 4), np.float32)
        for fold, in_fold in positions_by_code(folds).items():
            others = folds != fold
            held_out[rows[in_fold]] = _summarize_nearest(
                values[others], targets[others], values[in_fold], _N_ADJACENT
            )
        radius = _RADIUS_FACTOR * float(np.quantile(held_out[:, -1], _RADIUS_QUANTILE))
        return cls(column, values, targets, held_out, radius, _N_ADJACENT)

    def look_up(self, features: Floats, training_rows: Ints | None) -> Floats32:
        """Summarize each row's nearest training rows in feature `column`: shape (n_rows, 4).

        The columns are their lowest target, their highest target, the nearest row's target, and the
        distance to the nearest row. Training rows, whose positions are passed as `training_rows`,
        get neighbours from other cross-validation folds only.
        """
        if training_rows is not None:
            return self.held_out_features[training_rows]
        queries = features[:, self.column].astype(np.float32)
        return _summarize_nearest(self.values, self.targets, queries, self.n_adjacent)

    def relative_distances(self, looked_up: Floats32) -> Floats:
        """Return each row's distance to the nearest training row along one feature, over `radius`.

        Above 1, that training row is too far away to say much about the row's target. `looked_up`
        is the result of `look_up`, whose last column holds the distance.
        """
        return looked_up[:, -1].astype(float) / (self.radius + 1e-12)


@dataclass(frozen=True)
class UnseenValues(Stored, stored_as="UnseenValues"):
    """A random-effects model of a numeric identifier, used for values not seen in training.

    The identifier, such as a customer number, is the feature along which the residuals are
    autocorrelated. If mainly rows with equal values are correlated, neighbouring values say little
    about a new value, which is then treated like an unseen category.
    """

    #: The position of the feature along which the residuals are autocorrelated.
    column: int
    #: The sorted distinct values of the identifier in the training rows.
    values: Floats32
    #: For each training row, whether its identifier occurs in no other cross-validation fold.
    held_out_is_unseen: Bools
    #: With the rows sorted by the identifier, the correlation of successive residuals whose
    #: identifiers differ, divided by that of all successive residuals. It is 0 if only rows with
    #: the same identifier are correlated, and near 1 if neighbouring identifiers are as correlated.
    relative_correlation: float
    #: The variance of the identifier's random effect on standardized y, times
    #: 1 - `relative_correlation` to leave out the part that neighbouring identifiers predict.
    effect_variance: float

    @classmethod
    def fit(
        cls, adjacent: AdjacentRows, sample: Sample, errors: Floats, deviations: Floats, seed: int
    ) -> "UnseenValues | None":
        """Estimate the random effects of an identifier: the feature at position `adjacent.column`.

        `errors` are the held-out residuals, from which the correlation between neighbouring
        identifiers is estimated. The variance of the effects is estimated from `deviations`, the
        residuals of a linear model of standardized y, which cannot have absorbed those effects.

        Return None if the identifier is constant or never repeats, or if residuals are at least as
        correlated between neighbouring identifiers as within one.
        """
        column = sample.X[:, adjacent.column].astype(np.float32)
        values, codes, counts = np.unique(column, return_inverse=True, return_counts=True)
        rows = np.random.default_rng(seed).permutation(sample.n_rows)
        rows = rows[np.argsort(codes[rows], kind="stable")]
        errors, is_step = stats.zscore(errors), np.diff(codes[rows]) != 0
        clusters = Splitter.from_clusters(sample.n_rows, sample.clusters).cluster_codes()
        across_clusters = np.diff(clusters[rows]) != 0
        if is_step.all() or not is_step.any():
            return None
        # Where successive rows have different identifiers, multiply the two identifiers' mean
        # residuals. That has the same expectation as the rows' own product, and less variance.
        means = np.bincount(codes, errors) / counts
        products = errors[rows[1:]] * errors[rows[:-1]]
        products[is_step] = means[1:] * means[:-1]
        products *= across_clusters
        between, overall = products[is_step].mean(), products.mean()
        if between >= overall:
            return None
        relative = round(float(max(between, 0) / overall), 6) if overall > 0 else 0.0
        # Estimate the variance of the random effects as in a one-way analysis of variance: the
        # total variance minus the pooled variance among rows with the same identifier.
        within = deviations - (np.bincount(codes, deviations) / counts)[codes]
        variance = max(deviations.var() - within @ within / (len(codes) - len(values)), 0.0)
        is_unseen = adjacent.held_out_features[:, -1] > 0
        return cls(
            adjacent.column, values, is_unseen, relative, round((1 - relative) * variance, 9)
        )

    def is_unseen(self, features: Floats, training_rows: Ints | None) -> Bools:
        """Return whether each row's identifier is absent from the training rows.

        Training rows, whose positions are passed as `training_rows`, are compared with other
        cross-validation folds only.
        """
        if training_rows is not None:
            return self.held_out_is_unseen[training_rows]
        queries = features[:, self.column].astype(np.float32)
        return self.values.take(self.values.searchsorted(queries), mode="clip") != queries
