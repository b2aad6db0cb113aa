"""Extremely randomized trees on bootstrap samples (bags) that this package draws.

Drawing the bags here keeps clusters whole, and gives two forests with the same seed the same bags,
so that a row is out-of-bag in the same trees of both.

On a large table each tree is grown on a subsample of its bag. As in LightGBM's gradient-based
one-side sampling, rows with large residuals are sampled with a higher probability, and rows are
weighted in inverse proportion to that probability. Rare noisy regions thus stay represented.
"""

import math
import threading
from typing import Any

import numpy as np
import sklearn
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.tree import ExtraTreeRegressor

from mapie_uacqr.data.rows.splitter import Splitter
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.ensembles.forests.leaves import LeafTable, TreeTargets
from mapie_uacqr.storage.compact_tree import CompactTree
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Bools, Floats, Ints
from mapie_uacqr.utils.jobs import count_threads, draw_seeds, map_threads

#: The default for `max_samples`: on a table with more rows than this, each tree is grown on a
#: subsample of about this size. A smaller value gives coarser trees, and a larger one costs time
#: and memory.
MAX_SAMPLES = 20_000
#: On a large table each tree is grown on about `max_samples` rows, and the whole forest uses at
#: most this many times as many. A smaller factor makes the trees more alike, and a larger one
#: spends time on rows that few trees use.
_SUBSAMPLES_PER_FOREST = 10
#: On a large table each tree is grown on a subsample. This fraction of the rows, those with the
#: largest absolute residuals, is sampled with a higher probability. If it is too small, rare noisy
#: regions are missed. If it is too large, these rows crowd out the others.
_LARGE_ERROR_FRACTION = 0.03
#: On a large table, the y stored in a forest's leaves is rounded to a grid: this many of the lowest
#: values, as many of the highest, and as many evenly spaced order statistics. Fewer make the
#: quantiles coarse. Three times this number must stay below 2^16, for a position in the grid to fit
#: in two bytes.
_GRID_SIZE = 4096


def max_forest_rows(max_samples: int | None) -> float:
    """Return the most rows to fit a forest on, if each tree subsamples `max_samples` of them."""
    return math.inf if max_samples is None else _SUBSAMPLES_PER_FOREST * max_samples


def features_per_split(X: Floats, fraction: float = 1.0) -> int:
    """Return the number of features for extra trees to try at each split.

    With p features, that is `fraction * min(p, 32)`, but at least `2 * sqrt(p)` and at most p.
    """
    n_features = X.shape[1]
    return min(n_features, round(max(fraction * min(n_features, 32), 2 * math.sqrt(n_features))))


def _round_to_grid(y: Floats) -> Floats:
    """Round each y to the nearest of a few thousand observed values, so that ranks fit two bytes.

    The lowest and the highest values are all kept, so extreme quantiles stay exact.
    """
    ordered = np.sort(y)
    even = ordered[np.linspace(0, len(y) - 1, _GRID_SIZE).astype(np.intp)]
    kept = np.unique(np.concatenate([ordered[:_GRID_SIZE], even, ordered[-_GRID_SIZE:]]))
    return kept[(kept[:-1] / 2 + kept[1:] / 2).searchsorted(y)]


class _Generators(threading.local):
    """One reusable random generator per thread: reseeding is far quicker than creating one."""

    def __init__(self) -> None:
        self._generator = np.random.RandomState()

    def seeded(self, seed: int) -> np.random.RandomState:
        """Return this thread's generator, reset to the state of `RandomState(seed)`."""
        self._generator.seed(seed)
        return self._generator


class BaggedTrees(Stored, ExtraTreesRegressor, stored_as="BaggedTrees"):
    """An extra-trees forest with cluster bootstrap, subsampling on large tables and small pickles.

    Fit it with `grow`. On small tables that takes half the time of scikit-learn's `fit`, which
    clones and validates each tree.
    """

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        if "estimators_" in state:
            state["estimators_"] = [CompactTree.from_estimator(tree) for tree in self.estimators_]
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for position, tree in enumerate(getattr(self, "estimators_", ())):
            if isinstance(tree, CompactTree):
                self.estimators_[position] = tree.to_estimator()

    def grow(self, sample: Sample, error_sizes: Floats | None = None) -> "BaggedTrees":
        """Fit the trees and return self. X must be finite, and y may have several columns.

        `error_sizes` are the rows' absolute residuals. If the trees are subsampled, the rows with
        the largest ones are favoured.
        """
        X = np.ascontiguousarray(sample.X, dtype=np.float32)
        self.n_features_in_ = X.shape[1]
        self.splitter_ = Splitter.from_clusters(sample.n_rows, sample.clusters)
        self.n_outputs_ = 1 if sample.y.ndim == 1 else sample.y.shape[1]
        self.seeds_ = draw_seeds(self.random_state, self.n_estimators)
        self.large_error_rows_ = np.empty(0, dtype=np.int32)
        if self.is_subsampled and error_sizes is not None:
            has_large_error = error_sizes > np.quantile(error_sizes, 1 - _LARGE_ERROR_FRACTION)
            self.large_error_rows_ = np.flatnonzero(has_large_error).astype(np.int32)

        generators = _Generators()

        def grow_tree(position: int) -> ExtraTreeRegressor:
            tree = ExtraTreeRegressor(
                min_samples_leaf=self.min_samples_leaf,
                max_features=self.max_features,
                random_state=generators.seeded(self.seeds_[position]),
            )
            counts = self.counts(position)
            rows = np.flatnonzero(counts)
            weights: Any = counts[rows] * (1.0 if sample.weights is None else sample.weights[rows])
            if not self.bootstrap and (weights == 1).all():
                weights = None  # Validating unit weights takes longer than growing a small tree.
            with sklearn.config_context(skip_parameter_validation=position > 0, assume_finite=True):
                tree.fit(X.take(rows, axis=0), sample.y[rows], weights, check_input=False)
            # Replace the tree's random generator by its seed: the generator is reused for other
            # trees, and takes far more space in a pickle.
            tree.random_state = self.seeds_[position]
            return tree

        title = "Trees" if self.verbose else None
        self.estimators_ = map_threads(
            grow_tree, range(self.n_estimators), count_threads(self.n_jobs), title
        )
        return self

    @property
    def is_subsampled(self) -> bool:
        """Whether the rows exceed `max_samples`, so each tree subsamples its bootstrap sample."""
        return self.max_samples is not None and self.splitter_.n_rows > self.max_samples

    def _bag(self, position: int) -> Ints:
        """Return the rows in tree number `position`'s full bootstrap sample, with repeats."""
        if not self.bootstrap:
            return np.arange(self.splitter_.n_rows)
        return self.splitter_.bag(self.seeds_[position])

    def counts(self, position: int) -> Ints:
        """Return each training row's integer weight in tree number `position`: shape (n_rows,).

        The weight is the row's bootstrap count. On a large table each tree uses only a subsample:
        rows left out of it get zero, and the others' counts are multiplied by a factor inversely
        proportional to their sampling probability. Sample weights are not included.
        """
        n_rows = self.splitter_.n_rows
        counts = np.bincount(self._bag(position), minlength=n_rows)
        if not self.is_subsampled:
            return counts
        factor = n_rows // self.max_samples
        weights = np.full(n_rows, factor)
        weights[self.large_error_rows_] = 1
        probabilities = self.max_samples / weights / np.sum(1 / weights)
        draws = np.random.default_rng([self.seeds_[position], 1]).random(n_rows)
        sampled = counts * weights * (draws < probabilities)
        return sampled if sampled.any() else counts

    @property
    def estimators_samples_(self) -> list[Ints]:
        """The row positions in each tree's full bootstrap sample, with repeats."""
        return [self._bag(position) for position in range(self.n_estimators)]

    def unseen(self) -> Bools:
        """Return whether each training row is out-of-bag for each tree: shape (n_trees, n_rows)."""
        unseen = np.ones((self.n_estimators, self.splitter_.n_rows), dtype=bool)
        for position, tree_mask in enumerate(unseen):
            tree_mask[self._bag(position)] = False
        return unseen

    def leaf_table(self, sample: Sample) -> LeafTable:
        """Return the table of the in-bag values of `sample.y` in every leaf.

        `sample` must have the rows that the trees were grown on, but may have another y. For
        example, trees that were split on the size of the residuals can hold the signed residuals.
        """
        X = np.ascontiguousarray(sample.X, dtype=np.float32)
        y = _round_to_grid(sample.y) if self.is_subsampled else sample.y
        values, ranks = np.unique(y, return_inverse=True)

        def targets(position: int) -> TreeTargets:
            tree, counts = self.estimators_[position].tree_, self.counts(position)
            rows = np.flatnonzero(counts)
            weights = (
                counts[rows] if sample.weights is None else counts[rows] * sample.weights[rows]
            )
            return TreeTargets.from_rows(
                tree.node_count, tree.apply(X.take(rows, axis=0)), ranks[rows], weights
            )

        title = "Leaves" if self.verbose else None
        return LeafTable(
            values,
            map_threads(targets, range(self.n_estimators), count_threads(self.n_jobs), title),
        )
