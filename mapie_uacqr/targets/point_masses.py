"""The values on which targets pile up, such as zero, a top mark or each of a few ratings."""

import math
from dataclasses import dataclass

import numpy as np

from ..storage.format import Stored
from ..support.aliases import Floats

#: A pile has this many rows, and this share of them. Smaller ties move no chance by over 0.01.
FEWEST_IN_A_PILE = 5
_LEAST_SHARE = 0.02


@dataclass(frozen=True)
class Piles(Stored, stored_as="Piles"):
    """There may be none."""

    #: Ascending.
    values: Floats
    #: Each pile's share of the targets.
    shares: Floats
    #: Half the way to the next distinct target below and above. Zero where there is none.
    room_below: Floats
    room_above: Floats

    @classmethod
    def of(cls, y: Floats) -> "Piles":
        """Find the piles among some targets."""
        distinct, counts = np.unique(y, return_counts=True)
        at = np.flatnonzero(counts >= max(FEWEST_IN_A_PILE, math.ceil(_LEAST_SHARE * len(y))))
        half_gaps = np.diff(distinct, prepend=distinct[0], append=distinct[-1]) / 2
        return cls(distinct[at], counts[at] / len(y), half_gaps[at], half_gaps[at + 1])

    @property
    def tie_chance(self) -> float:
        """The chance that two targets lie on the same pile."""
        return float(self.shares @ self.shares)

    def snapped(self, estimates: Floats) -> Floats:
        """Move an estimate within the targets' range onto a pile that is its nearest target."""
        if not len(self.values):
            return estimates
        at = np.maximum((self.values - self.room_below).searchsorted(estimates, "right") - 1, 0)
        distance = estimates - self.values[at]
        is_near = (-self.room_below[at] <= distance) & (distance <= self.room_above[at])
        return np.where(is_near, self.values[at], estimates)
