"""How far a row is from the training rows: in each feature that matters, and in all at once."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.ensembles.forests.bagged import BaggedTrees, features_per_split
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats

_MOST_FEATURES = 16
#: The step over which a slope is measured, in standard deviations of the feature.
_STEP = 0.3
#: A squared slope loses this share of what chance could give, and keeps at least that share of it.
_CHANCE_TAKEN = 0.3
_CHANCE_KEPT = 0.04


@dataclass(frozen=True)
class Search(Stored, stored_as="Search"):
    """How neighbours are looked for."""

    #: A distance counts up to this many standard deviations past the training values. So a feature
    #: that hardly matters, such as a running number, widens little however far it goes.
    reach: float = 2.0
    #: A value is scarce unless this many training values are near it, as many as fill a leaf.
    n_neighbours: int = 10
    #: The `eps` of `KDTree.query`: how much further than the nearest row a near row may be.
    slack: float = 2.0


def slopes_of(sample: Sample, rng: np.random.Generator) -> Floats:
    """Return the root mean square slope along the features that matter most, and else zero.

    Of several targets, the steepest counts. The square is the product of two forests' slopes:
    they share no row, so their noise cancels.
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
    )[:_MOST_FEATURES]
    probes = np.repeat(X[None, :200], 1 + len(important), axis=0)
    for probe, feature in zip(probes[1:], important, strict=True):
        probe[:, feature] += _STEP * rng.choice([-1, 1], len(probe))
    by_tree = np.array([tree.predict(probes.reshape(-1, X.shape[1])) for tree in trees])
    values = by_tree.reshape(2, -1, *probes.shape[:2], y.shape[1]).mean(axis=1)
    first, second = (values[:, 1:] - values[:, :1]) / _STEP
    shared, noise = np.mean(first * second, axis=1), np.mean((first - second) ** 2, axis=1) / 4
    slopes = np.zeros(X.shape[1])
    # What chance could give counts for little, but held-out errors can still speak for the feature.
    squared = np.maximum(shared - _CHANCE_TAKEN * noise, _CHANCE_KEPT * noise)
    slopes[important] = np.sqrt(squared.max(axis=1))
    return slopes


class Neighbours:
    """Some rows of standardized features, arranged for a search."""

    def __init__(self, rows: Floats, slopes: Floats, search: Search) -> None:
        self._slopes, self._tree, self._slack = slopes, KDTree(rows * slopes), search.slack
        values = np.sort(np.ascontiguousarray(rows.T)).astype(float)
        count = min(search.n_neighbours, len(rows))
        self._limits = values[:, 0] - search.reach, values[:, -1] + search.reach
        # The values nearest to any number are a run of the sorted ones. At a border, the run moves
        # on by one.
        runs = np.stack([values[:, k : len(rows) - count + 1 + k] for k in range(count)])
        self._means, self._variances = runs.mean(axis=0), runs.var(axis=0)
        self._borders = (values[:, :-count] + values[:, count:]) / 2

    def squared_distances(self, X: Floats) -> Floats:
        """Return each feature's mean square distance to its nearest values, and one more column.

        That is the squared distance to a near row, in which each feature counts by its slope.
        """
        X, squared = np.clip(X, *self._limits), np.empty((len(X), X.shape[1] + 1))
        for feature, column in enumerate(X.T):
            run = self._borders[feature].searchsorted(column)
            squared[:, feature] = (column - self._means[feature, run]) ** 2
            squared[:, feature] += self._variances[feature, run]
        squared[:, -1] = self._tree.query(X * self._slopes, eps=self._slack)[0] ** 2
        return squared
