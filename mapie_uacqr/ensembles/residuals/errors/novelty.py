"""How far a row is from the training rows, as how much the target could change on the way."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ....rows.splitter import Splitter
from ....storage.format import Stored
from ....support.aliases import Floats, Ints, Labels
from ....tables.sample import Sample
from ...forests.bagged import BaggedTrees

_MOST_FEATURES = 16
_MOST_ROWS = 4096
#: The step over which a slope is measured, in standard deviations of the feature.
_STEP = 0.3
#: A slope is trusted this many standard deviations past the training values. So a feature that
#: hardly matters, such as a running number, widens little however far it goes.
_REACH = 3.0
#: Held-out rows have a neighbour this near, all but this share of them.
_USUAL = 0.99
#: A row is seldom near another in all features at once, so that distance counts for less.
_JOINT = 0.5


def features_per_split(X: Floats) -> int:
    """Return how many features extra trees try: all, unless the table is wide."""
    return min(X.shape[1], max(32, round(2 * math.sqrt(X.shape[1]))))


def _slopes(X: Floats, points: Floats, rng: np.random.Generator) -> Floats:
    """Return the root mean square slope of the predictions along the features that matter most."""
    rows = rng.permutation(len(X))[:2000]
    X, seed = X[rows].astype(np.float32), int(rng.integers(2**31))
    mimic = BaggedTrees(
        10, min_samples_leaf=5, max_features=features_per_split(X), random_state=seed
    )
    trees = [estimator.tree_ for estimator in mimic.grow(Sample(X, points[rows])).estimators_]
    important = np.argsort(
        -sum(tree.compute_feature_importances(False) for tree in trees), kind="stable"
    )[:_MOST_FEATURES]
    probes = np.repeat(X[None, :200], 1 + len(important), axis=0)
    for probe, feature in zip(probes[1:], important, strict=True):
        probe[:, feature] += _STEP * rng.choice([-1, 1], len(probe))
    flat = probes.reshape(-1, X.shape[1])
    values = np.mean([tree.predict(flat) for tree in trees], axis=0).reshape(len(probes), -1)
    slopes = np.zeros(X.shape[1])
    slopes[important] = np.sqrt(np.mean((values[1:] - values[0]) ** 2, axis=1)) / _STEP
    return slopes


def _to_other_clusters(rows: NDArray[np.float32], splitter: Splitter) -> Floats:
    """Return the distance of some of these shuffled rows to the nearest in another cluster."""
    if splitter.clusters is None or splitter.n_clusters == 1:
        distances, _ = KDTree(rows).query(rows[:1000], k=[min(2, len(rows))])
        return distances
    folds, by_fold = splitter.folds(min(10, splitter.n_clusters), 0), []
    for fold in range(folds.max() + 1):
        distances, _ = KDTree(rows[folds != fold]).query(rows[folds == fold][:100])
        by_fold.append(distances)
    return np.concatenate(by_fold)


@dataclass(frozen=True)
class Novelty(Stored, stored_as="Novelty"):
    """A distance in which each feature counts by the slope of the predictions along it.

    Two kinds of row are far: one with a value in a gap or a tail of some feature, and one whose
    values are all usual but not together. It depends on X and the training rows only.
    """

    features: Ints
    slopes: Floats
    #: Each feature's distinct training values, times its slope.
    values: list[NDArray[np.float32]]
    #: Some training rows, times the slopes, and the usual distance of a held-out row from them.
    rows: NDArray[np.float32]
    usual: float

    @classmethod
    def of(
        cls,
        X: Floats,
        points: Floats,
        last_is_doubt: bool,
        seed: int,
        clusters: Labels | None = None,
    ) -> "Novelty":
        """Learn from standardized features and predictions: see `TableFeatures` for the doubt."""
        rng = np.random.default_rng(seed)
        slopes = _slopes(X, points, rng)
        if last_is_doubt:
            slopes[-1] = 1.0
        features = np.flatnonzero(slopes) if slopes.any() else np.zeros(1, dtype=np.intp)
        scaled = (X[:, features] * slopes[features]).astype(np.float32)
        kept = rng.permutation(len(X))[:_MOST_ROWS]
        rows = scaled[kept]
        values = [np.unique(column) for column in scaled.T]
        values = [np.append(each[:: 1 + len(each) // 16_384], each[-1]) for each in values]
        nearest = _to_other_clusters(
            rows, Splitter.of(len(rows), None if clusters is None else clusters[kept])
        )
        return cls(features, slopes[features], values, rows, float(np.quantile(nearest, _USUAL)))

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.rows)

    @cached_property
    def _limits(self) -> tuple[Floats, Floats]:
        lowest, highest = np.array([each[[0, -1]] for each in self.values]).T
        return lowest - _REACH * self.slopes, highest + _REACH * self.slopes

    def distance(self, X: Floats) -> Floats:
        """Return each row's distance, in standard deviations of y: about zero within the data."""
        scaled = np.clip(X[:, self.features] * self.slopes, *self._limits).astype(np.float32)
        squared = np.zeros(len(X))
        for column, values in zip(scaled.T, self.values, strict=True):
            after = values.searchsorted(column)
            below, above = values.take(after - 1, mode="clip"), values.take(after, mode="clip")
            squared += np.minimum(np.abs(column - below), np.abs(column - above)).astype(float) ** 2
        # Most rows have some neighbour within the usual distance, and a rough search shows that.
        joint, _ = self._tree.query(scaled, eps=3)
        if (far := joint > self.usual).any():
            joint[far], _ = self._tree.query(scaled[far])
        return np.sqrt(np.maximum(squared, _JOINT**2 * (joint**2 - self.usual**2)))
