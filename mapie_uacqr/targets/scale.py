"""How large y is, whatever a few wild values say, and every floor that is measured by that."""

import math

import numpy as np

from ..support.aliases import Floats

#: The share of the rows, at each end, that may be wild.
_WILD_SHARE = 0.015
#: A value is wild this many spans beyond the others, and far out from this many on.
_WILD_SPANS = 10.0
_FAR_SPANS = 1.5
#: More rows beyond a gap than this number, and than this share, are a population and no mistake.
_MOST_STRAYS = 4
_STRAY_SHARE = 0.003

#: The least spread that a score divides by, in spans. It only keeps the division defined, so it
#: changes no score of a row that has a spread.
_LEAST_SPREAD = 2.0**-20
#: The least slope of a distribution's tails, in spans. A row whose quantiles all agree would
#: otherwise score so high that the extreme quantiles of all other rows explode.
_LEAST_SLOPE = 2.0**-9
#: Estimates that agree on a point mass of targets say nothing of how far away the other values lie. So
#: the two floors rise, by these many spans, with the chance that two targets tie.
_SPREAD_PER_TIE = 1 / 32
_SLOPE_PER_TIE = 1 / 2
#: The least expected size of an error, as a share of their mean size. Where a model has been
#: exact so far, its first error would otherwise be scaled up without limit.
LEAST_ERROR = 0.05
#: A cutoff of this many spreads comes from rows whose spread is at its floor, or next to it.
FLOORED_CUTOFF = 500.0


def _last_before_gap(ordered: Floats, few: int) -> float:
    """Return the highest value, unless up to `few` lie beyond a wild gap: then the last before."""
    top = ordered[-few - 1 :]
    spans = top[:-1] - ordered[few]
    gaps = np.flatnonzero((spans > 0) & (np.diff(top) > _WILD_SPANS * spans))
    return top[gaps[0]] if len(gaps) else top[-1]


def without_strays(y: Floats) -> Floats:
    """Pull in the odd value that stands alone, as a mistyped one does. A heavy tail stays."""
    few = max(math.ceil(_STRAY_SHARE * len(y)), _MOST_STRAYS)
    if len(y) < 10 * few:
        return y
    ordered = np.sort(y)
    return np.clip(y, -_last_before_gap(-ordered[::-1], few), _last_before_gap(ordered, few))


def tamed(y: Floats) -> Floats:
    """Clip a few values that lie far beyond all others. Those that are wild become the median."""
    few = max(math.ceil(_WILD_SHARE * len(y)), 3)
    if len(y) < 10 * few:
        return y
    low, high = np.sort(y)[[few, -few - 1]]
    if (span := high - low) == 0:
        return without_strays(y)
    wild = (y < low - _WILD_SPANS * span) | (y > high + _WILD_SPANS * span)
    clipped = np.clip(y, low - _FAR_SPANS * span, high + _FAR_SPANS * span)
    return np.where(wild, np.median(y), clipped)


def span_of(y: Floats) -> float:
    """Return a positive length in the units of y: the range of the tamed values."""
    y = tamed(y)
    return float(np.ptp(y) or abs(y[0]) or 1.0)


def least_spread(span: float, tie_chance: float) -> float:
    """Return what stands in for a spread or a width of zero."""
    return span * max(_LEAST_SPREAD, _SPREAD_PER_TIE * tie_chance)


def least_slope(span: float, tie_chance: float) -> float:
    """Return the least distance by which a tail's quantile moves for each normal deviation."""
    return span * max(_LEAST_SLOPE, _SLOPE_PER_TIE * tie_chance)
