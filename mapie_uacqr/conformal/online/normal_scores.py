"""Keep the stored normal scores, Phi^-1(F(y | x)), in step with the adjustment for drift.

The location-scale adjustment is applied with a weight from 0 to 1. While that weight is low, a
drift shifts the stored scores, and so the calibrated quantiles. If the scores stayed fixed while
the weight rose, the drift would be corrected twice. So each row is scored at the weights 0 and 1,
and its score is interpolated linearly at the current weight.
"""

import numpy as np

from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.utils.aliases import Floats


def as_pairs(unadjusted: Ends[Floats], adjusted: Ends[Floats]) -> Floats:
    """Return the ranges of normal scores as one array, of shape (n_rows, 2 adjustments, 2 ends)."""
    return np.stack([np.c_[each.lower, each.upper] for each in (unadjusted, adjusted)], axis=1)


def interpolate(pairs: Floats, weights: Floats) -> Ends[Floats]:
    """Interpolate each row's Phi^-1(F(y | x)) between no correction for drift and the full one.

    A row's weight is 0 for no correction of its predicted CDF F, and 1 for the full correction.
    """
    unadjusted, adjusted = pairs.swapaxes(0, 1)
    with np.errstate(invalid="ignore"):
        between = unadjusted + weights[:, None] * (adjusted - unadjusted)
    return Ends(*np.where(np.isfinite(between), between, unadjusted).T)
