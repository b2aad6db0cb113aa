"""Extra trees on bags that we draw, so that two forests can share them."""

import numpy as np
import sklearn
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.tree import ExtraTreeRegressor

from ...rows.splitter import Splitter
from ...storage.format import Stored
from ...support.aliases import Ints
from ...support.jobs import count_threads, draw_seeds, map_threads
from ...tables.sample import Sample


class BaggedTrees(Stored, ExtraTreesRegressor, stored_as="BaggedTrees"):
    """On small tables `grow` takes half the time of `fit`, which clones and checks each tree."""

    def grow(self, sample: Sample) -> "BaggedTrees":
        """Fit to finite features, and to one or several columns of targets."""
        X = np.ascontiguousarray(sample.X, dtype=np.float32)
        self.n_features_in_ = X.shape[1]
        self.splitter_ = Splitter.of(sample.n_rows, sample.clusters)
        self.n_outputs_ = 1 if sample.y.ndim == 1 else sample.y.shape[1]
        self.seeds_ = draw_seeds(self.random_state, self.n_estimators)
        weights = 1.0 if sample.weights is None else sample.weights

        def grown(seed: int) -> ExtraTreeRegressor:
            tree = ExtraTreeRegressor(
                min_samples_leaf=self.min_samples_leaf,
                max_features=self.max_features,
                random_state=seed,
            )
            counts = np.bincount(self._bag(seed), minlength=len(X))
            with sklearn.config_context(skip_parameter_validation=seed != self.seeds_[0]):
                return tree.fit(X, sample.y, counts * weights, check_input=False)

        self.estimators_ = map_threads(grown, self.seeds_, count_threads(self.n_jobs))
        return self

    def _bag(self, seed: int) -> Ints:
        if not self.bootstrap:
            return np.arange(self.splitter_.n_rows)
        return self.splitter_.bag(seed)

    @property
    def estimators_samples_(self) -> list[Ints]:
        """The rows that each tree has drawn."""
        return [self._bag(seed) for seed in self.seeds_]
