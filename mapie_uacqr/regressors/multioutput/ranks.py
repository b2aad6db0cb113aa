"""Compute one threshold per target so that all of a new row's targets are covered at once.

This is the max-rank method (Timans and others, 2025). The depth of a conformity score is the number
of other calibration rows that score at least as high on the same target, so an extreme score has a
small depth. Rows are ordered by their minimum depth over the targets. Depths are ranks, so no
target dominates through its units or its heavy tails. Ties in minimum depth are broken by the score
itself, which gives finite thresholds from as few rows as a single target needs. The row at the
conformal rank, ceil((1 - alpha)(n + 1)), in this order determines all thresholds.

Full conformal prediction would count the new row in the depths of the calibration rows. That could
only increase those depths, so leaving the new row out is conservative, and the finite-sample
coverage guarantee holds.
"""

from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd

from mapie_uacqr.conformal.thresholds.quantile import SortedScores, Weights
from mapie_uacqr.utils.aliases import Floats, Ints

#: The total weight of one cluster. Row weights are the integers `_CLUSTER_WEIGHT // size`, so that
#: sums of weights compare exactly. A much smaller value would round the weights coarsely, and a
#: much larger one could overflow their 64-bit sum.
_CLUSTER_WEIGHT = 2**32


def _depths(scores: Floats, weights: Ints, clusters: Ints | None) -> Ints:
    """Return, for each row, the total weight of the other rows that score at least as high.

    `scores` holds one target's conformity scores. Rows of the same cluster are not counted.
    """
    order = np.argsort(scores)
    weight_below = np.append(0, np.cumsum(weights[order]))[scores[order].searchsorted(scores)]
    if clusters is None:
        return weights.sum() - weight_below - weights
    rank_in_cluster = pd.Series(scores).groupby(clusters).rank(method="max", ascending=False)
    return weights.sum() - weight_below - weights * rank_in_cluster.to_numpy(dtype=np.int64)


class MaxRankScores:
    """The calibration rows, ordered by their most extreme score rank over all targets.

    `scores` has shape (n_rows, n_targets). `threshold` returns one value per target, such that all
    of a new row's targets are covered at once. With `clusters`, every cluster has the same total
    weight.
    """

    def __init__(self, scores: Floats, clusters: Ints | None) -> None:
        cluster_ids = np.arange(len(scores)) if clusters is None else clusters
        self._scores = scores
        self._weights = _CLUSTER_WEIGHT // np.bincount(cluster_ids)[cluster_ids]
        depths = np.column_stack([_depths(column, self._weights, clusters) for column in scores.T])
        min_depths = depths.min(axis=1)
        tie_breakers = np.where(depths == min_depths[:, None], scores, -np.inf).max(axis=1)
        # Order the rows by their most extreme score rank over the targets, least extreme first, so
        # that the row at the conformal quantile of this order can set every target's threshold.
        order = np.lexsort((tie_breakers, -min_depths))
        self._min_depths, self._tie_breakers = min_depths[order], tie_breakers[order]
        cluster_weights = None if clusters is None else Weights.from_clusters(clusters[order])
        self._positions = SortedScores.from_scores(
            np.arange(len(order), dtype=float), cluster_weights
        )
        self._thresholds: dict[Fraction, Floats] = {}

    def _target_threshold(self, column: Floats, position: int) -> float:
        """Return one target's threshold, from that target's calibration scores `column`.

        The targets must all be covered at once, so the calibration rows are ordered by their most
        extreme score rank over the targets. `position` picks the row at the conformal quantile of
        that order. The threshold admits a new score whose rank in `column` is less extreme than
        that row's most extreme rank, or is equally extreme with a score no larger than that row's.
        """
        descending = np.argsort(-column)
        values = np.append(np.inf, column[descending])
        weight_above = np.append(0, np.cumsum(self._weights[descending]))
        first_deeper, first_as_deep = (
            weight_above.searchsorted(self._min_depths[position], side)
            for side in ("right", "left")
        )
        return float(
            np.clip(self._tie_breakers[position], values[first_deeper], values[first_as_deep])
        )

    def threshold(self, alpha: Fraction, draws: Any = None) -> Floats:
        """Return each target's threshold at miscoverage rate `alpha`, with shape (n_targets,).

        All are infinite if the rows are too few. `draws` is ignored: thresholds that cover all
        targets at once are never randomized.
        """
        if np.isinf(position := self._positions.threshold(alpha)):
            return np.full(self._scores.shape[1], np.inf)
        if alpha not in self._thresholds:
            self._thresholds[alpha] = np.array(
                [self._target_threshold(column, int(position)) for column in self._scores.T]
            )
        return self._thresholds[alpha]
