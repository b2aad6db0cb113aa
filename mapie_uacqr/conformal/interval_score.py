"""The measure by which intervals are judged."""

from fractions import Fraction

import numpy as np

from ..support.aliases import Floats
from ..support.compat import winkler_score


def interval_score(y: Floats, intervals: Floats, alpha: Fraction) -> float:
    """Return the mean of the width plus 2 / alpha times the distance by which y is missed."""
    return winkler_score(y, intervals, alpha) if np.isfinite(intervals).all() else np.inf
