"""Histogram boosting, as large as the table allows and held-out rows reward."""

from typing import NamedTuple

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor

from ....rows.splitter import Fold
from ....support.aliases import Ints
from ....tables.sample import Sample
from .packed import Nodes, boosting_nodes


class Size(NamedTuple):
    """The most leaves of a tree, and the number of trees."""

    leaves: int
    rounds: int


#: A size is tried if the table has this many rows for each leaf of all trees.
_SIZES = (Size(24, 90), Size(72, 120), Size(216, 120), Size(216, 400))
_ROWS_PER_LEAF = 3
#: A larger size must lower the held-out error by this share.
_LEAST_GAIN = 0.005


def _fitted(sample: Sample, columns: Ints, size: Size, seed: int) -> HistGradientBoostingRegressor:
    booster = HistGradientBoostingRegressor(
        learning_rate=0.18,
        max_iter=size.rounds,
        max_leaf_nodes=int(np.clip(sample.n_rows // 80, 6, size.leaves)),
        min_samples_leaf=10,
        max_features=0.5,
        max_bins=127,
        early_stopping=False,
        random_state=seed,
    )
    # `PackedTrees` reads float32. These rows are a copy, so rounding them in place spares another.
    sample.X[:] = sample.X.astype(np.float32)
    X = sample.X if len(columns) == sample.X.shape[1] else sample.X[:, columns]
    return booster.fit(X, sample.y, sample_weight=sample.weights)


def best_size(sample: Sample, columns: Ints, fold: Fold, seed: int) -> Size:
    """Try larger sizes on one fold, until its held-out rows say stop."""
    allowed = [s for s in _SIZES if _ROWS_PER_LEAF * s.leaves * s.rounds <= len(fold.train)]
    best, least_error = _SIZES[0], np.inf
    if len(allowed) < 2:
        return best
    training, held_out = sample.take(fold.train), sample.take(fold.test)
    for size in allowed:
        stages = _fitted(training, columns, size, seed).staged_predict(held_out.X[:, columns])
        errors = [
            np.average((held_out.y - s) ** 2, weights=held_out.weights) ** 0.5 for s in stages
        ]
        if min(errors) >= (1 - _LEAST_GAIN) * least_error:
            break
        best, least_error = Size(size.leaves, 1 + int(np.argmin(errors))), min(errors)
    return best


def fit_boosting(sample: Sample, columns: Ints, size: Size, seed: int) -> list[Nodes]:
    """Fit to some columns of the features. The trees read them from all."""
    trees = boosting_nodes(_fitted(sample, columns, size, seed))
    return [tree._replace(feature=columns[tree.feature]) for tree in trees]
