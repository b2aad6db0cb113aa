"""Keep the units of y, and a few wild values in it, from mattering to a fit."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...storage.format import Stored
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


@dataclass(frozen=True)
class Scaling(Stored, stored_as="Scaling"):
    """A shift and a factor, of a target or of each column. The default changes nothing."""

    centre: Any = 0.0
    spread: Any = 1.0

    def forward(self, values: Floats) -> Floats:
        """Standardize."""
        return (values - self.centre) / self.spread

    def inverse(self, values: Floats) -> Floats:
        """Map standardized values back."""
        return self.centre + self.spread * values


def scaling_of(y: Floats) -> Scaling:
    """Return the centre and the positive spread of the tamed values."""
    y = tamed(y)
    if not np.ptp(y):
        return Scaling(centre=float(y[0]), spread=abs(y[0]) or 1.0)
    return Scaling(centre=float(y.mean()), spread=float(y.std()))


def scaling_for_trees(y: Floats) -> Scaling:
    """Standardize a target only if trees cannot cope with its offset or its unit."""
    scaling = scaling_of(y)
    is_usual = abs(scaling.centre) < 1e4 * scaling.spread and 1e-4 < scaling.spread < 1e12
    return Scaling() if is_usual else scaling


def rounded(values: Floats) -> Floats:
    """Drop the last bits of standardized values. They depend on the units, and decide ties."""
    return np.round(values * 2.0**16) / 2.0**16
