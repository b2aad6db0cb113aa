"""Cutoffs under which all of a row's targets lie at once, from one score for each row.

A target's depth is the number of other rows that score at least as high on that target. A row
counts by its least depth, so no target's units or tails decide alone. That is the max-rank method
(Timans and others, 2025). Rows of equal depth count by the score itself, which gives finite cutoffs
from as few rows as one target needs.

A new row can only add to the other rows' depths. So leaving it out of them is cautious, and the
guarantee is exact.
"""

from fractions import Fraction

import numpy as np
import pandas as pd

from ..calibration.cutoffs import SortedScores, Weights
from ..support.aliases import Floats, Ints

#: The weight of a cluster, in fixed point, so that depths compare exactly.
_WHOLE = 2**32


def _depths(scores: Floats, weights: Ints, clusters: Ints) -> Ints:
    """Return the weight of other clusters' rows that score at least as high on one target."""
    order = np.argsort(scores)
    below = np.append(0, np.cumsum(weights[order]))[scores[order].searchsorted(scores)]
    own = pd.Series(scores).groupby(clusters).rank(method="max", ascending=False)
    return weights.sum() - below - weights * own.to_numpy(dtype=np.int64)


def joint_cutoffs(scores: Floats, clusters: Ints | None, alpha: Fraction) -> Floats:
    """Return each target's cutoff, from scores of shape (n_rows, n_targets)."""
    labels = np.arange(len(scores)) if clusters is None else clusters
    weights = _WHOLE // np.bincount(labels)[labels]
    depths = np.column_stack([_depths(column, weights, labels) for column in scores.T])
    least = depths.min(axis=1)
    highest = np.where(depths == least[:, None], scores, -np.inf).max(axis=1)

    order = np.lexsort((highest, -least))  # From the most ordinary row to the most extreme.
    by_cluster = None if clusters is None else Weights.of_clusters(clusters[order])
    place = SortedScores.of(np.arange(len(order), dtype=float), by_cluster).cutoff(alpha)
    if np.isinf(place):
        return np.full(scores.shape[1], np.inf)
    depth, score = least[order[int(place)]], highest[order[int(place)]]

    def cutoff_of(column: Floats) -> float:
        """Admit every greater depth, and the same depth up to that row's score."""
        falling = np.argsort(-column)
        values, above = (
            np.append(np.inf, column[falling]),
            np.append(0, np.cumsum(weights[falling])),
        )
        deeper, as_deep = (values[above.searchsorted(depth, side)] for side in ("right", "left"))
        return float(np.clip(score, deeper, as_deep))

    return np.array([cutoff_of(column) for column in scores.T])
