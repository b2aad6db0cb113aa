"""Thresholds under which all of a row's targets lie at once, from one score for each row.

A target's depth is the number of other rows that score at least as high on that target. A row
counts by its least depth, so no target's units or tails decide alone. That is the max-rank method
(Timans and others, 2025). Rows of equal depth count by the score itself, which gives finite thresholds
from as few rows as one target needs.

A new row can only add to the other rows' depths. So leaving it out of them is cautious, and the
guarantee is exact.
"""

from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd

from mapie_uacqr.conformal.thresholds.quantile import SortedScores, Weights
from mapie_uacqr.utils.aliases import Floats, Ints

#: The weight of a cluster, in fixed point, so that depths compare exactly.
_WHOLE = 2**32


def _depths(scores: Floats, weights: Ints, clusters: Ints | None) -> Ints:
    """Return the weight of other clusters' rows that score at least as high on one target."""
    order = np.argsort(scores)
    below = np.append(0, np.cumsum(weights[order]))[scores[order].searchsorted(scores)]
    if clusters is None:
        return weights.sum() - below - weights
    own = pd.Series(scores).groupby(clusters).rank(method="max", ascending=False)
    return weights.sum() - below - weights * own.to_numpy(dtype=np.int64)


class RankedRows:
    """Scores of shape (n_rows, n_targets), in the place of `SortedScores`."""

    def __init__(self, scores: Floats, clusters: Ints | None) -> None:
        labels = np.arange(len(scores)) if clusters is None else clusters
        self._scores, self._weights = scores, _WHOLE // np.bincount(labels)[labels]
        depths = np.column_stack([_depths(column, self._weights, clusters) for column in scores.T])
        least = depths.min(axis=1)
        highest = np.where(depths == least[:, None], scores, -np.inf).max(axis=1)
        order = np.lexsort((highest, -least))  # From the most ordinary row to the most extreme.
        self._least, self._highest = least[order], highest[order]
        by_cluster = None if clusters is None else Weights.of_clusters(clusters[order])
        self._places = SortedScores.of(np.arange(len(order), dtype=float), by_cluster)
        self._thresholds: dict[Fraction, Floats] = {}

    def _of_target(self, column: Floats, place: int) -> float:
        """Admit every greater depth than that row's, and the same depth up to its score."""
        falling = np.argsort(-column)
        values = np.append(np.inf, column[falling])
        above = np.append(0, np.cumsum(self._weights[falling]))
        deeper, as_deep = (
            above.searchsorted(self._least[place], side) for side in ("right", "left")
        )
        return float(np.clip(self._highest[place], values[deeper], values[as_deep]))

    def threshold(self, alpha: Fraction, draws: Any = None) -> Floats:
        """Return each target's threshold, which is never randomized."""
        if np.isinf(place := self._places.threshold(alpha)):
            return np.full(self._scores.shape[1], np.inf)
        if alpha not in self._thresholds:
            self._thresholds[alpha] = np.array(
                [self._of_target(c, int(place)) for c in self._scores.T]
            )
        return self._thresholds[alpha]
