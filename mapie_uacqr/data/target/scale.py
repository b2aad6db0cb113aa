"""Measure the scale of y in a way that a few extreme values cannot dominate.

The robust range, called `span` elsewhere, is the range of y after two steps. First, values that a
very wide gap separates from the rest are clipped. Then the remaining extremes are winsorized.
"""

import math

import numpy as np

from mapie_uacqr.utils.aliases import Floats

#: Fraction of the values in each tail of y that may be clipped as outliers when measuring y's
#: scale. With a small value, a handful of typos sets the scale. With a large one, a real
#: subpopulation is clipped.
_OUTLIER_FRACTION = 0.015
#: When measuring the scale of y in a small sample, this many values in each tail may be clipped as
#: outliers, even if that exceeds the usual fraction, `_OUTLIER_FRACTION`. Nothing is clipped in a
#: sample with fewer than ten times this many rows. A smaller number lets a few typos set the scale,
#: and a larger one leaves more samples unclipped.
_MIN_OUTLIER_ALLOWANCE = 4
#: An extreme value of y is clipped as an outlier if its gap to the other values exceeds this
#: multiple of their range. A small factor clips real heavy tails, and a large one misses typos.
_GAP_FACTOR = 10.0
#: When measuring the scale of y, take its range without the few most extreme values in each tail,
#: and clip values that lie outside it by more than this multiple of its length. A small factor
#: understates the scale of skewed data, and a large one lets outliers inflate it.
_FENCE_FACTOR = 1.5


def _max_outliers(y: Floats) -> int:
    """Return how many values in each tail may be treated as outliers: 0 in a very small sample."""
    count = max(math.ceil(_OUTLIER_FRACTION * len(y)), _MIN_OUTLIER_ALLOWANCE)
    return count if len(y) >= 10 * count else 0


def _last_before_gap(ordered: Floats, count: int) -> float:
    """Return the largest value of the ascending array `ordered` that is not an isolated outlier.

    Only the top `count` values can be outliers, and only if a wide gap separates them from the
    rest.
    """
    # An outlier lies beyond a gap that is wide relative to the range of the other values. If those
    # are mostly tied, say at zero, any gap would qualify. So never treat the first `count` values
    # above the tie as outliers.
    start = max(len(ordered) - count - 1, ordered.searchsorted(ordered[count], "right") + count)
    top = ordered[min(start, len(ordered) - 1) :]
    gaps = np.flatnonzero(np.diff(top) > _GAP_FACTOR * (top[:-1] - ordered[count]))
    return top[gaps[0]] if len(gaps) else top[-1]


def clip_isolated_outliers(y: Floats) -> Floats:
    """Return `y` with isolated outliers, such as typos, clipped to the range of the other values.

    Only a few values beyond a very wide gap are clipped, so a heavy tail is left unchanged.
    """
    count, ordered = _max_outliers(y), np.sort(y)
    return np.clip(y, -_last_before_gap(-ordered[::-1], count), _last_before_gap(ordered, count))


def winsorized(y: Floats) -> Floats:
    """Return `y` with the few values that lie far outside the range of the others clipped.

    This also shortens a real heavy tail, so use the result to estimate a scale, and not as targets.
    """
    count = _max_outliers(y)
    low, high = np.sort(y)[[count, -count - 1]]
    if low == high:
        return clip_isolated_outliers(y)
    return np.clip(y, low - _FENCE_FACTOR * (high - low), high + _FENCE_FACTOR * (high - low))


def robust_range(y: Floats) -> float:
    """Return the range of `y` after clipping outliers, which is always positive.

    If that range is zero, return the absolute value of the constant, or 1 if the constant is zero.
    """
    y = winsorized(clip_isolated_outliers(y))
    return float(np.ptp(y) or abs(y[0]) or 1.0)
