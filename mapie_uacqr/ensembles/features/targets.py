"""Keep the units of y, and a few wild values in it, from mattering to a fit."""

import math

import numpy as np

from ...support.aliases import Floats

#: The share of the rows, at each end, that may be wild.
_FEW = 0.015


def tamed(y: Floats) -> Floats:
    """Clip a few values that lie far beyond all others. Those that are wild become the median."""
    few = max(math.ceil(_FEW * len(y)), 3)
    if len(y) < 10 * few:
        return y
    low, high = np.sort(y)[[few, -few - 1]]
    if (span := high - low) == 0:
        return y
    wild = (y < low - 10 * span) | (y > high + 10 * span)
    return np.where(wild, np.median(y), np.clip(y, low - 1.5 * span, high + 1.5 * span))


def scaling_of(y: Floats) -> tuple[float, float]:
    """Return the centre and the positive spread of the tamed values."""
    y = tamed(y)
    return (float(y.mean()), float(y.std())) if np.ptp(y) else (float(y[0]), abs(y[0]) or 1.0)


def awkward_scaling(y: Floats) -> tuple[float, float] | None:
    """Return `scaling_of` a target whose offset or unit trees cannot cope with, else None."""
    centre, spread = scaling_of(y)
    usual = abs(centre) < 1e4 * spread and 1e-4 < spread < 1e12
    return None if usual else (centre, spread)


def rounded(values: Floats) -> Floats:
    """Drop the last bits of standardized values. They depend on the units, and decide ties."""
    return np.round(values * 2.0**16) / 2.0**16
