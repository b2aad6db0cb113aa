"""The values on which targets gather, such as zero, a top mark or each of a few ratings."""

import math
from dataclasses import dataclass

import numpy as np

from ..storage.format import Stored
from ..support.aliases import Floats

#: A point mass has this many rows, and this share of them. Smaller ties hardly move a chance.
FEWEST_ON_A_MASS = 5
_LEAST_SHARE = 0.02


@dataclass(frozen=True)
class PointMasses(Stored, stored_as="Piles"):
    """Values that many targets share exactly."""

    #: Ascending.
    values: Floats
    #: Each point mass's share of the targets.
    shares: Floats
    #: Half the way to the next distinct target below and above. Zero where there is none.
    room_below: Floats
    room_above: Floats

    @classmethod
    def of(cls, y: Floats) -> "PointMasses":
        """Find the point masses among some targets."""
        distinct, counts = np.unique(y, return_counts=True)
        at = np.flatnonzero(counts >= max(FEWEST_ON_A_MASS, math.ceil(_LEAST_SHARE * len(y))))
        half_gaps = np.diff(distinct, prepend=distinct[0], append=distinct[-1]) / 2
        return cls(distinct[at], counts[at] / len(y), half_gaps[at], half_gaps[at + 1])

    @property
    def tie_chance(self) -> float:
        """The chance that two targets lie on the same point mass."""
        return float(self.shares @ self.shares)

    def snapped(self, estimates: Floats) -> Floats:
        """Move each estimate whose nearest target is a point mass onto that value."""
        if not len(self.values):
            return estimates
        at = np.maximum((self.values - self.room_below).searchsorted(estimates, "right") - 1, 0)
        distance = estimates - self.values[at]
        is_near = (-self.room_below[at] <= distance) & (distance <= self.room_above[at])
        return np.where(is_near, self.values[at], estimates)
