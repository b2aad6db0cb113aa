"""The values that many targets share, such as zero or a top mark, and what follows from them."""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import pandas as pd

from mapie_uacqr.data.target.windows import in_blocks
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats, Ints, Labels

#: A point mass or a limit needs this many rows, each of another cluster.
FEWEST_CLUSTERS = 5
#: A point mass needs this share of the rows too. Smaller ties hardly move a chance.
_LEAST_SHARE = 0.02
#: The least spread that a score divides by, in spans of y. It only keeps the division defined.
_LEAST_SPREAD = 2.0**-20
#: The least slope of a distribution's tails, in spans of y. A row whose quantiles all agree would
#: otherwise score so high that the extreme quantiles of all other rows explode.
_LEAST_SLOPE = 2.0**-9
#: Estimates that agree on a point mass say nothing of how far away the other values lie. So the
#: two floors rise, by these many spans, with the chance that two targets tie.
_SPREAD_PER_TIE = 1 / 32
_SLOPE_PER_TIE = 1 / 2


def clusters_per_value(y: Floats, clusters: Labels | None) -> Ints:
    """Count, for each distinct target in ascending order, the clusters that have it."""
    if (clusters := in_blocks(y, clusters)) is not None:
        y = y[~pd.MultiIndex.from_arrays([y, pd.factorize(clusters)[0]]).duplicated()]
    return np.unique(y, return_counts=True)[1]


@dataclass(frozen=True)
class PointMasses(Stored, stored_as="Piles"):
    """Values that many targets share exactly."""

    #: Ascending.
    values: Floats
    #: Each value's share of the targets.
    shares: Floats
    #: Half the way to the next distinct target below and above. Zero where there is none.
    room_below: Floats
    room_above: Floats

    @classmethod
    def of(cls, y: Floats, clusters: Labels | None = None) -> "PointMasses":
        """Find the point masses among some targets."""
        distinct, counts = np.unique(y, return_counts=True)
        is_common = counts >= _LEAST_SHARE * len(y)
        at = np.flatnonzero(is_common & (clusters_per_value(y, clusters) >= FEWEST_CLUSTERS))
        half_gaps = np.diff(distinct, prepend=distinct[0], append=distinct[-1]) / 2
        return cls(distinct[at], counts[at] / len(y), half_gaps[at], half_gaps[at + 1])

    def __len__(self) -> int:
        return len(self.values)

    @property
    def _tie_chance(self) -> float:
        """The chance that two targets lie on the same point mass."""
        return float(self.shares @ self.shares)

    @property
    def share_of_misses(self) -> Fraction:
        """The share of the allowed misses up to which calibration may narrow an interval.

        An end that rests on a point mass cannot miss, and narrowing would hand its misses to the
        other end. This is roughly the chance that neither end does.
        """
        return Fraction((1 - math.sqrt(self._tie_chance)) ** 2).limit_denominator(1000)

    def least_spread(self, span: float) -> float:
        """Return what stands in for a spread or a width of zero."""
        return span * max(_LEAST_SPREAD, _SPREAD_PER_TIE * self._tie_chance)

    def least_slope(self, span: float) -> float:
        """Return the least distance by which a tail's quantile moves for each unit of z-score."""
        return span * max(_LEAST_SLOPE, _SLOPE_PER_TIE * self._tie_chance)

    def snapped(self, estimates: Floats, reach: Floats | float = math.inf) -> Floats:
        """Move each estimate whose nearest target is a point mass onto it, if that is in reach."""
        if not self:
            return estimates
        at = np.maximum((self.values - self.room_below).searchsorted(estimates, "right") - 1, 0)
        distance = estimates - self.values[at]
        is_near = (-self.room_below[at] <= distance) & (distance <= self.room_above[at])
        return np.where(is_near & (np.abs(distance) <= reach), self.values[at], estimates)


NO_POINT_MASSES = PointMasses(*np.empty((4, 0)))
