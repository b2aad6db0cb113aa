"""Distances from the training rows, on which the epistemic uncertainty is regressed.

There is one distance for each influential feature, and one joint distance over all of those
features. The joint distance detects an unusual combination of ordinary values. It weights each
feature by how steeply y changes along it, so that irrelevant features hardly count.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.ensembles.forests.bagged import BaggedTrees, features_per_split
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats

#: The maximum number of features along which a row's distance from the training rows is measured.
#: With fewer, gaps in the training data along other features go unnoticed. With more, the
#: nearest-neighbour search becomes slow.
_MAX_FEATURES = 16
#: The step of the finite difference that estimates the slope of y along a feature, in standard
#: deviations of the feature. A smaller step crosses few splits of the trees and is noisy. A larger
#: one averages out curvature.
_STEP = 0.3
#: Distances from the training rows weight each feature by the slope of y along it. This fraction of
#: the slope estimate's variance is subtracted from the squared slope. With less, irrelevant
#: features widen the intervals. With more, weak features are ignored.
_NOISE_DISCOUNT = 0.3
#: The squared slope of y along a feature, which weights that feature in distances from the training
#: rows, is at least this fraction of the slope estimate's variance. At zero, held-out errors could
#: never show that the feature matters after all. A high floor lets irrelevant features widen the
#: intervals.
_NOISE_FLOOR = 0.04


@dataclass(frozen=True)
class SearchSettings(Stored, stored_as="Search"):
    """The settings of the nearest-neighbour search, which are stored with a fitted model."""

    #: Before distances from the training rows are measured, features are clipped at this many
    #: standard deviations beyond their training range. With a high limit, a feature that hardly
    #: matters, such as a row counter, widens intervals as it grows. With a low one, far
    #: extrapolation is treated like mild extrapolation.
    max_extrapolation: float = 2.0
    #: The number of nearest training values over which a feature's squared distance is averaged,
    #: about the size of a leaf. With fewer, a single row hides a sparse region. With more, dense
    #: regions look sparse too.
    n_neighbours: int = 10
    #: The `eps` of `KDTree.query`: the row that is found lies at most 1 + eps times as far away as
    #: the nearest row. A smaller value is slower, and a larger one overstates distances.
    eps: float = 2.0


def estimate_slopes(sample: Sample, rng: np.random.Generator) -> Floats:
    """Return the root mean square slope of y along each standardized feature: (n_features,).

    Slopes are finite differences of two small forests on disjoint halves of the rows. Their errors
    are independent, so the product of the two slopes estimates the squared slope without the
    upward bias of squaring one. Only the `_MAX_FEATURES` most important features get a nonzero
    slope. `sample.y` has several columns, and each feature gets the steepest column's slope.
    """
    rows = rng.permutation(sample.n_rows)[:2000]
    X, y, trees = sample.X[rows].astype(np.float32), sample.y[rows], []
    for half in np.array_split(np.arange(len(rows)), 2):
        forest = BaggedTrees(
            8,
            min_samples_leaf=5,
            max_features=features_per_split(X),
            random_state=int(rng.integers(2**31)),
        )
        trees += [each.tree_ for each in forest.grow(Sample(X[half], y[half])).estimators_]
    important = np.argsort(
        -sum(tree.compute_feature_importances(False) for tree in trees), kind="stable"
    )[:_MAX_FEATURES]
    probes = np.repeat(X[None, :200], 1 + len(important), axis=0)
    for probe, feature in zip(probes[1:], important, strict=True):
        probe[:, feature] += _STEP * rng.choice([-1, 1], len(probe))
    by_tree = np.array([tree.predict(probes.reshape(-1, X.shape[1])) for tree in trees])
    by_forest = by_tree.reshape(2, -1, *probes.shape[:2], y.shape[1]).mean(axis=1)
    first, second = (by_forest[:, 1:] - by_forest[:, :1]) / _STEP
    product, noise = np.mean(first * second, axis=1), np.mean((first - second) ** 2, axis=1) / 4
    slopes = np.zeros(X.shape[1])
    squared = np.maximum(product - _NOISE_DISCOUNT * noise, _NOISE_FLOOR * noise)
    slopes[important] = np.sqrt(squared.max(axis=1))
    return slopes


class Neighbours:
    """A nearest-neighbour search among some training rows, in standardized features."""

    def __init__(self, rows: Floats, slopes: Floats, search: SearchSettings) -> None:
        self._slopes, self._tree, self._eps = slopes, KDTree(rows * slopes), search.eps
        values = np.sort(np.ascontiguousarray(rows.T)).astype(float)
        count = min(search.n_neighbours, len(rows))
        self._limits = (
            values[:, 0] - search.max_extrapolation,
            values[:, -1] + search.max_extrapolation,
        )
        # Precompute what gives the mean squared distance from any x to its k nearest training
        # values. These are k consecutive sorted values, so the result is (x - their mean)**2 +
        # their variance. The run of k values moves up by one when x passes the midpoint between the
        # value that it drops and the value that it gains.
        windows = np.stack([values[:, k : len(rows) - count + 1 + k] for k in range(count)])
        self._means, self._variances = windows.mean(axis=0), windows.var(axis=0)
        self._midpoints = (values[:, :-count] + values[:, count:]) / 2

    def squared_distances(self, X: Floats) -> Floats:
        """Return squared distances from the stored training rows: (n_rows, n_features + 1).

        Column j is the mean squared distance to the nearest stored values of feature j. The last
        column is the squared Euclidean distance to an approximately nearest stored row, after each
        feature is multiplied by the slope of y along it.
        """
        X, squared = np.clip(X, *self._limits), np.empty((len(X), X.shape[1] + 1))
        for feature, column in enumerate(X.T):
            window = self._midpoints[feature].searchsorted(column)
            squared[:, feature] = (column - self._means[feature, window]) ** 2
            squared[:, feature] += self._variances[feature, window]
        squared[:, -1] = self._tree.query(X * self._slopes, eps=self._eps)[0] ** 2
        return squared
