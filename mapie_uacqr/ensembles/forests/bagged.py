"""Extra trees on bags that we draw, so that two forests can share them.

On a large table each tree gets a sample of its bag. As in LightGBM's one-side sampling, rows with
large errors are kept more often and weigh less, so that rare noisy regions stay in view.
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

#: The default for the rows of one tree. The whole forest draws from this many times as many.
MAX_SAMPLES = 20_000
_TREES_TO_SEE_ALL = 10
#: The share of the rows, by the size of their errors, that is kept more often.
_TELLING_SHARE = 0.03
#: Sampled trees keep this many of the lowest, of the highest, and of evenly spaced targets.
_MOST_VALUES = 4096


def rows_to_draw_from(max_samples: int | None) -> float:
    """Return the most rows that a forest has a use for."""
    return math.inf if max_samples is None else _TREES_TO_SEE_ALL * max_samples


def features_per_split(X: Floats, share: float = 1.0) -> int:
    """Return how many features extra trees try: a share of up to 32, and more of a wide table."""
    n_features = X.shape[1]
    return min(n_features, round(max(share * min(n_features, 32), 2 * math.sqrt(n_features))))


def _coarsened(y: Floats) -> Floats:
    """Move each target to the nearest of a few thousand, so that its rank takes two bytes."""
    ordered = np.sort(y)
    even = ordered[np.linspace(0, len(y) - 1, _MOST_VALUES).astype(np.intp)]
    kept = np.unique(np.concatenate([ordered[:_MOST_VALUES], even, ordered[-_MOST_VALUES:]]))
    return kept[(kept[:-1] / 2 + kept[1:] / 2).searchsorted(y)]


class _Generators(threading.local):
    """One for each thread. Seeding a generator again is far quicker than making one."""

    def __init__(self) -> None:
        self._generator = np.random.RandomState()

    def seeded(self, seed: int) -> np.random.RandomState:
        """Return a generator that draws what `RandomState(seed)` would."""
        self._generator.seed(seed)
        return self._generator


class BaggedTrees(Stored, ExtraTreesRegressor, stored_as="BaggedTrees"):
    """On small tables `grow` takes half the time of `fit`, which clones and checks each tree."""

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        if "estimators_" in state:
            state["estimators_"] = [CompactTree.of(tree) for tree in self.estimators_]
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for position, tree in enumerate(getattr(self, "estimators_", ())):
            if isinstance(tree, CompactTree):
                self.estimators_[position] = tree.restored()

    def grow(self, sample: Sample, error_sizes: Floats | None = None) -> "BaggedTrees":
        """Fit to finite features, and to one or several columns of targets."""
        X = np.ascontiguousarray(sample.X, dtype=np.float32)
        self.n_features_in_ = X.shape[1]
        self.splitter_ = Splitter.of(sample.n_rows, sample.clusters)
        self.n_outputs_ = 1 if sample.y.ndim == 1 else sample.y.shape[1]
        self.seeds_ = draw_seeds(self.random_state, self.n_estimators)
        self.telling_ = np.empty(0, dtype=np.int32)
        if self.is_sampled and error_sizes is not None:
            is_telling = error_sizes > np.quantile(error_sizes, 1 - _TELLING_SHARE)
            self.telling_ = np.flatnonzero(is_telling).astype(np.int32)

        generators = _Generators()

        def grown(position: int) -> ExtraTreeRegressor:
            tree = ExtraTreeRegressor(
                min_samples_leaf=self.min_samples_leaf,
                max_features=self.max_features,
                random_state=generators.seeded(self.seeds_[position]),
            )
            counts = self.counts(position)
            rows = np.flatnonzero(counts)
            weights = counts[rows] * (1.0 if sample.weights is None else sample.weights[rows])
            with sklearn.config_context(skip_parameter_validation=position > 0):
                tree.fit(X.take(rows, axis=0), sample.y[rows], weights, check_input=False)
            tree.random_state = self.seeds_[position]  # A pickle needs only that.
            return tree

        title = "Trees" if self.verbose else None
        self.estimators_ = map_threads(
            grown, range(self.n_estimators), count_threads(self.n_jobs), title
        )
        return self

    @property
    def is_sampled(self) -> bool:
        """Whether each tree gets only a part of its bag."""
        return self.max_samples is not None and self.splitter_.n_rows > self.max_samples

    def _bag(self, position: int) -> Ints:
        if not self.bootstrap:
            return np.arange(self.splitter_.n_rows)
        return self.splitter_.bag(self.seeds_[position])

    def counts(self, position: int) -> Ints:
        """Return the number of times that one tree counts each row."""
        n_rows = self.splitter_.n_rows
        counts = np.bincount(self._bag(position), minlength=n_rows)
        if not self.is_sampled:
            return counts
        factor = n_rows // self.max_samples
        weights = np.full(n_rows, factor)
        weights[self.telling_] = 1
        chances = self.max_samples / weights / np.sum(1 / weights)
        draws = np.random.default_rng([self.seeds_[position], 1]).random(n_rows)
        sampled = counts * weights * (draws < chances)
        return sampled if sampled.any() else counts

    @property
    def estimators_samples_(self) -> list[Ints]:
        """Each tree's bag."""
        return [self._bag(position) for position in range(self.n_estimators)]

    def unseen(self) -> Bools:
        """Mark the rows outside each tree's bag: shape (n_trees, n_rows)."""
        unseen = np.ones((self.n_estimators, self.splitter_.n_rows), dtype=bool)
        for position, of_tree in enumerate(unseen):
            of_tree[self._bag(position)] = False
        return unseen

    def leaf_table(self, sample: Sample) -> LeafTable:
        """Fill the leaves with other targets of the rows that the trees were grown on."""
        X = np.ascontiguousarray(sample.X, dtype=np.float32)
        y = _coarsened(sample.y) if self.is_sampled else sample.y
        values, ranks = np.unique(y, return_inverse=True)

        def targets(position: int) -> TreeTargets:
            tree, counts = self.estimators_[position].tree_, self.counts(position)
            rows = np.flatnonzero(counts)
            weights = (
                counts[rows] if sample.weights is None else counts[rows] * sample.weights[rows]
            )
            return TreeTargets.of(
                tree.node_count, tree.apply(X.take(rows, axis=0)), ranks[rows], weights
            )

        title = "Leaves" if self.verbose else None
        return LeafTable(
            values,
            map_threads(targets, range(self.n_estimators), count_threads(self.n_jobs), title),
        )
