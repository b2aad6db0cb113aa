"""The measure by which intervals are judged."""

from fractions import Fraction

import numpy as np

from mapie_uacqr.utils.aliases import Floats
from mapie_uacqr.utils.compat import winkler_score


def row_scores(y: Floats, intervals: Floats, alpha: Fraction) -> Floats:
    """Return each row's width plus 2 / alpha times the distance by which y is missed."""
    lower, upper = intervals[:, :, 0].T
    return upper - lower + 2 / float(alpha) * (np.maximum(lower - y, 0) + np.maximum(y - upper, 0))


def interval_score(
    y: Floats, intervals: Floats, alpha: Fraction, weights: Floats | None = None
) -> float:
    """Return the mean of `row_scores`. Without weights, it is MAPIE's own figure."""
    if not np.isfinite(intervals).all():
        return np.inf
    if weights is None:
        return winkler_score(y, intervals, alpha)
    return float(np.average(row_scores(y, intervals, alpha), weights=weights))
