"""How large y is, whatever a few extreme values say."""

import math

import numpy as np

from mapie_uacqr.utils.aliases import Floats

#: This share of the rows at each end, or this many if that is more, may be outliers.
_OUTLIER_SHARE = 0.015
_FEWEST_OUTLIERS = 4
#: A stray lies beyond a gap of this many times the others' range.
_GAP = 10.0
#: A scale counts a value up to this many times the others' range beyond them.
_FAR_OUT = 1.5


def _most_outliers(y: Floats) -> int:
    """Return how many values at each end may be outliers: none, if the rows are too few to tell."""
    count = max(math.ceil(_OUTLIER_SHARE * len(y)), _FEWEST_OUTLIERS)
    return count if len(y) >= 10 * count else 0


def _last_before_gap(ordered: Floats, count: int) -> float:
    """Return the highest value, unless up to `count` lie beyond a gap: then the last before it."""
    # Where most values are zero, the first few others say nothing of their range.
    start = max(len(ordered) - count - 1, ordered.searchsorted(ordered[count], "right") + count)
    top = ordered[min(start, len(ordered) - 1) :]
    gaps = np.flatnonzero(np.diff(top) > _GAP * (top[:-1] - ordered[count]))
    return top[gaps[0]] if len(gaps) else top[-1]


def without_strays(y: Floats) -> Floats:
    """Pull in the few values beyond a wide gap, such as mistyped ones. A heavy tail stays."""
    count, ordered = _most_outliers(y), np.sort(y)
    return np.clip(y, -_last_before_gap(-ordered[::-1], count), _last_before_gap(ordered, count))


def winsorized(y: Floats) -> Floats:
    """Clip the few values that lie far beyond all others. It is for scales, and not for targets."""
    count = _most_outliers(y)
    low, high = np.sort(y)[[count, -count - 1]]
    if low == high:
        return without_strays(y)
    return np.clip(y, low - _FAR_OUT * (high - low), high + _FAR_OUT * (high - low))


def span_of(y: Floats) -> float:
    """Return the range of the values without their outliers, or another positive length."""
    y = winsorized(without_strays(y))
    return float(np.ptp(y) or abs(y[0]) or 1.0)
