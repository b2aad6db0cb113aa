"""Histogram gradient boosting, with its tree size and number of rounds chosen on held-out rows."""

from typing import NamedTuple

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor

from mapie_uacqr.data.rows.splitter import Fold
from mapie_uacqr.data.tables.sample import Sample
from mapie_uacqr.ensembles.point_models.packed_trees import Nodes, boosting_nodes
from mapie_uacqr.utils.aliases import Ints


class BoostingSize(NamedTuple):
    """The complexity of a boosting model: the maximum leaves per tree, and the number of trees."""

    leaves: int
    rounds: int


#: The candidates for the maximum number of leaves per tree, in ascending order. Trees that are too
#: small miss interactions, and trees that are too large overfit and are slow.
_LEAVES = (24, 72, 216)
#: A candidate tree size is tried only if there are at least this many training rows per leaf. A
#: smaller value spends fits on sizes that overfit, and a larger one skips sizes that would help.
_ROWS_PER_LEAF = 360
#: The lower and upper limits on the number of boosting rounds, which grows with the number of
#: training rows. Too few rounds underfit. Too many cost time, and overfit on small tables, where
#: the number of rounds is not tuned on held-out rows.
_ROUNDS = (90, 300)
#: The number of boosting rounds to try is the number of training rows divided by this value,
#: clipped to `_ROUNDS`. A larger value underfits large tables, and a smaller one costs time.
_ROWS_PER_ROUND = 1500
#: A larger tree size is accepted only if it lowers the held-out root mean squared error by this
#: fraction. A smaller value accepts slower models for gains that are only noise, and a larger one
#: stops too early.
_MIN_RELATIVE_GAIN = 0.005


def _fit_booster(sample: Sample, size: BoostingSize, seed: int) -> HistGradientBoostingRegressor:
    """Return a boosting model of at most the given size. `sample.X` is rounded in place."""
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
    # Round X to float32 before fitting, because prediction uses float32 features and the splits
    # must be learned on the same values. The callers pass a copy of the rows, so rounding in place
    # is safe and saves memory.
    sample.X[:] = sample.X.astype(np.float32)
    return booster.fit(sample.X, sample.y, sample_weight=sample.weights)


def best_size(sample: Sample, fold: Fold, seed: int) -> BoostingSize:
    """Return the tree size and number of rounds with the lowest error on the fold's test rows.

    Tree sizes are tried in ascending order, until one fails to lower the root mean squared error by
    the fraction `_MIN_RELATIVE_GAIN`. If the table is too small for two candidate sizes, the
    smallest size is returned without any fit.
    """
    rounds = int(np.clip(len(fold.train) // _ROWS_PER_ROUND, *_ROUNDS))
    sizes = [BoostingSize(n, rounds) for n in _LEAVES if n * _ROWS_PER_LEAF <= len(fold.train)]
    best, min_error = BoostingSize(_LEAVES[0], rounds), np.inf
    if len(sizes) < 2:
        return best
    training, held_out = sample.take(fold.train), sample.take(fold.test)
    for size in sizes:
        stages = _fit_booster(training, size, seed).staged_predict(held_out.X)
        errors = [
            np.average((held_out.y - s) ** 2, weights=held_out.weights) ** 0.5 for s in stages
        ]
        if min(errors) >= (1 - _MIN_RELATIVE_GAIN) * min_error:
            break
        best, min_error = BoostingSize(size.leaves, 1 + int(np.argmin(errors))), min(errors)
    return best


def fit_boosting(sample: Sample, columns: Ints, size: BoostingSize, seed: int) -> list[Nodes]:
    """Fit a boosting model, and return the nodes of each of its trees.

    `sample.X` holds only the features at positions `columns` of the full feature matrix. The
    returned trees index the full matrix.
    """
    trees = boosting_nodes(_fit_booster(sample, size, seed))
    return [tree._replace(feature=columns[tree.feature]) for tree in trees]
