"""Keep the units of y, and a few wild values in it, from mattering to a fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...storage.format import Stored
from ...support.aliases import Floats
from ...targets.scale import tamed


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
