"""The interval score (Winkler score), a proper scoring rule for intervals. Lower is better.

For an interval [lower, upper] with the miscoverage rate alpha, and a target y, the score is

    (upper - lower) + (2 / alpha) * (max(lower - y, 0) + max(y - upper, 0)).
"""

from fractions import Fraction

import numpy as np

from mapie_uacqr.utils.aliases import Floats
from mapie_uacqr.utils.compat import winkler_score


def row_interval_scores(y: Floats, intervals: Floats, alpha: Fraction) -> Floats:
    """Return each row's interval score, for `intervals` of shape (n_rows, 2, 1)."""
    lower, upper = intervals[:, :, 0].T
    return upper - lower + 2 / float(alpha) * (np.maximum(lower - y, 0) + np.maximum(y - upper, 0))


def interval_score(
    y: Floats, intervals: Floats, alpha: Fraction, weights: Floats | None = None
) -> float:
    """Return the (weighted) mean interval score, or infinity if any bound is not finite.

    Without weights, the result is computed by MAPIE's own metric.
    """
    if not np.isfinite(intervals).all():
        return np.inf
    if weights is None:
        return winkler_score(y, intervals, alpha)
    return float(np.average(row_interval_scores(y, intervals, alpha), weights=weights))
