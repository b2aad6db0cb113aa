"""Histogram boosting, as large as the table allows and held-out rows reward."""

from typing import NamedTuple

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor

from mapie_uacqr.data.rows.splitter import Fold
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.ensembles.point_models.packed_trees import Nodes, boosting_nodes
from mapie_uacqr.utils.aliases import Ints


class Size(NamedTuple):
    """The most leaves of a tree, and the number of trees."""

    leaves: int
    rounds: int


#: A number of leaves is tried if the table has this many rows for each.
_LEAVES = (24, 72, 216)
_ROWS_PER_LEAF = 360
#: The rounds that are tried grow with the table, between these limits.
_ROUNDS = (90, 300)
_ROWS_PER_ROUND = 1500
#: A larger size must lower the held-out error by this share.
_LEAST_GAIN = 0.005


def _fitted(sample: Sample, size: Size, seed: int) -> HistGradientBoostingRegressor:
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
    return booster.fit(sample.X, sample.y, sample_weight=sample.weights)


def best_size(sample: Sample, fold: Fold, seed: int) -> Size:
    """Try larger sizes on one fold, until its held-out rows say stop."""
    rounds = int(np.clip(len(fold.train) // _ROWS_PER_ROUND, *_ROUNDS))
    sizes = [Size(n, rounds) for n in _LEAVES if n * _ROWS_PER_LEAF <= len(fold.train)]
    best, least_error = Size(_LEAVES[0], rounds), np.inf
    if len(sizes) < 2:
        return best
    training, held_out = sample.take(fold.train), sample.take(fold.test)
    for size in sizes:
        stages = _fitted(training, size, seed).staged_predict(held_out.X)
        errors = [
            np.average((held_out.y - s) ** 2, weights=held_out.weights) ** 0.5 for s in stages
        ]
        if min(errors) >= (1 - _LEAST_GAIN) * least_error:
            break
        best, least_error = Size(size.leaves, 1 + int(np.argmin(errors))), min(errors)
    return best


def fit_boosting(sample: Sample, columns: Ints, size: Size, seed: int) -> list[Nodes]:
    """Fit to a sample that has these columns of the features. The trees read them from all."""
    trees = boosting_nodes(_fitted(sample, size, seed))
    return [tree._replace(feature=columns[tree.feature]) for tree in trees]
