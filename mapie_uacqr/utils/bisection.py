"""Exact bisection over the floating-point numbers."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from mapie_uacqr.utils.aliases import Bools, Floats

_PAST_INFINITY = np.float64(np.inf).view(np.int64) + 1


def _ordinal(values: Floats) -> NDArray[np.int64]:
    """Number the floats in order, so that neighbours differ by one."""
    magnitude = np.abs(values).view(np.int64)
    return np.where(values < 0, -magnitude, magnitude)


def _value(ordinals: NDArray[np.int64]) -> Floats:
    return np.copysign(np.abs(ordinals).view(np.float64), ordinals)


def last_admitted(admits: Callable[[Floats], Bools], low: Floats, high: Floats) -> Floats:
    """Return, for each row, the largest float that `admits` accepts, or -inf if there is none.

    `admits` must accept everything below a value that it accepts. `low` and `high`
    guess a bracket: a good guess saves steps, and a wrong one is harmless.
    """
    with np.errstate(all="ignore"):
        below = _ordinal(np.where(admits(low) & ~np.isnan(low), low, -np.inf))
        above = np.where(admits(high) | np.isnan(high), _PAST_INFINITY, _ordinal(high))
        while True:
            middle = (below >> 1) + (above >> 1) + (below & above & 1)  # Cannot overflow.
            if (middle == below).all():
                return _value(below)
            accepted = admits(_value(middle))
            below, above = np.where(accepted, middle, below), np.where(accepted, above, middle)
