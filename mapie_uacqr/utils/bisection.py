"""Invert a monotone condition exactly, by bisection over the floating-point numbers.

Floats are mapped to 64-bit integers in the same order, so the search finds the exact float at which
the condition changes, in about 64 steps at most and without a tolerance.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from mapie_uacqr.utils.aliases import Bools, Floats

#: The integer that follows +inf when floats are numbered in order. Bisection over the floats uses
#: it as an exclusive upper bound, so that +inf itself can be the result.
_PAST_INFINITY = np.float64(np.inf).view(np.int64) + 1


def _to_ordinal(values: Floats) -> NDArray[np.int64]:
    """Map floats to integers in the same order, so that adjacent floats differ by one."""
    magnitude = np.abs(values).view(np.int64)
    return np.where(values < 0, -magnitude, magnitude)


def _from_ordinal(ordinals: NDArray[np.int64]) -> Floats:
    """Map integers back to floats. This is the inverse of `_to_ordinal`."""
    return np.copysign(np.abs(ordinals).view(np.float64), ordinals)


def largest_accepted(accepts: Callable[[Floats], Bools], low: Floats, high: Floats) -> Floats:
    """Return, for each row, the largest float for which `accepts` is True, or -inf if none.

    `accepts` takes one value per row, and must be True for everything below a value that it
    accepts. `low` and `high` are a guess at a bracket. A good guess saves steps, and a wrong one is
    harmless.
    """
    with np.errstate(all="ignore"):
        below = _to_ordinal(np.where(accepts(low) & ~np.isnan(low), low, -np.inf))
        above = np.where(accepts(high) | np.isnan(high), _PAST_INFINITY, _to_ordinal(high))
        while True:
            # Take the midpoint of the two integer bounds by halving each first, since their sum
            # could overflow.
            middle = (below >> 1) + (above >> 1) + (below & above & 1)
            if (middle == below).all():
                return _from_ordinal(below)
            accepted = accepts(_from_ordinal(middle))
            below, above = np.where(accepted, middle, below), np.where(accepted, above, middle)
