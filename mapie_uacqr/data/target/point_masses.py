"""Find the point masses of y: values that many targets equal exactly, such as zero."""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import pandas as pd

from mapie_uacqr.data.target.windows import merge_overlapping_windows
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats, Ints, Labels

#: Number of different clusters (rows, without clusters) in which a value must occur to be a point
#: mass or a limit. Fewer would accept coincidental ties, and more would miss real point masses in
#: small samples.
MIN_CLUSTERS = 5
#: Fraction of the targets that must equal a value for it to be a point mass. A smaller value adds
#: ties that hardly affect any probability, and a larger one leaves real point masses uncorrected.
_MIN_FRACTION = 0.02
#: Lower bound on the spread that a conformity score divides by, as a fraction of the robust range
#: of y. It only prevents division by zero. A large value would override real small spreads.
_MIN_SPREAD = 2.0**-20
#: Lower bound on the slope of a predicted quantile function in its tails, in robust ranges of y per
#: z-score. With a smaller bound, a row whose quantiles all coincide gets so high a score that the
#: extreme quantiles of all other rows explode. A larger bound widens sharp distributions.
_MIN_SLOPE = 2.0**-9
#: With point masses, the lower bound on the spread rises to this factor times the probability that
#: two targets tie, in robust ranges of y. Predictions that all sit on a point mass have zero
#: spread, which says nothing about how far away other values are. A small factor lets such rows
#: inflate the threshold, and a large one makes the intervals less adaptive.
_SPREAD_PER_TIE = 1 / 32
#: With point masses, the lower bound on the tail slope rises to this factor times the probability
#: that two targets tie, in robust ranges of y per z-score. A small factor lets rows predicted at a
#: point mass inflate all extreme quantiles, and a large one makes the tails too wide.
_SLOPE_PER_TIE = 1 / 2


def clusters_per_value(y: Floats, clusters: Labels | None) -> Ints:
    """Return the number of clusters in which each distinct target occurs, by ascending value.

    Without clusters, rows are counted. Overlapping backtest windows are first merged into blocks.
    """
    if (clusters := merge_overlapping_windows(y, clusters)) is not None:
        y = y[~pd.MultiIndex.from_arrays([y, pd.factorize(clusters)[0]]).duplicated()]
    return np.unique(y, return_counts=True)[1]


@dataclass(frozen=True)
class PointMasses(Stored, stored_as="Piles"):
    """The values that many targets equal exactly, with their frequencies."""

    #: The locations of the point masses, in ascending order.
    values: Floats
    #: The fraction of the targets that equal each point mass.
    fractions: Floats
    #: Half the distance from each point mass to the next lower observed target, or 0 if none.
    half_gap_below: Floats
    #: Half the distance from each point mass to the next higher observed target, or 0 if none.
    half_gap_above: Floats

    @classmethod
    def from_targets(cls, y: Floats, clusters: Labels | None = None) -> "PointMasses":
        """Find the values of `y` that are frequent enough, and occur in enough clusters."""
        distinct, counts = np.unique(y, return_counts=True)
        is_common = counts >= _MIN_FRACTION * len(y)
        index = np.flatnonzero(is_common & (clusters_per_value(y, clusters) >= MIN_CLUSTERS))
        half_gaps = np.diff(distinct, prepend=distinct[0], append=distinct[-1]) / 2
        return cls(distinct[index], counts[index] / len(y), half_gaps[index], half_gaps[index + 1])

    def __len__(self) -> int:
        return len(self.values)

    @property
    def _tie_probability(self) -> float:
        """The probability that two independent targets fall on the same point mass."""
        return float(self.fractions @ self.fractions)

    @property
    def miscoverage_fraction(self) -> Fraction:
        """The fraction of the miscoverage rate that calibration may use to narrow an interval.

        An interval endpoint that rests on a point mass may never be exceeded. Narrowing the model's
        interval to use the full miscoverage rate would then put all misses at the other endpoint.
        The fraction is (1 - sqrt(p))**2, where p is the probability that two targets tie. This is
        roughly the probability that neither endpoint is on a point mass.
        """
        return Fraction((1 - math.sqrt(self._tie_probability)) ** 2).limit_denominator(1000)

    def min_spread(self, span: float) -> float:
        """Return the lower bound on a spread or width that a conformity score divides by.

        `span` is the robust range of y, and the result is in units of y.
        """
        return span * max(_MIN_SPREAD, _SPREAD_PER_TIE * self._tie_probability)

    def min_slope(self, span: float) -> float:
        """Return the lower bound on a quantile function's tail slope, in units of y per z-score.

        `span` is the robust range of y.
        """
        return span * max(_MIN_SLOPE, _SLOPE_PER_TIE * self._tie_probability)

    def snapped(self, estimates: Floats, reach: Floats | float = math.inf) -> Floats:
        """Round each estimate to its nearest observed target value, if that is a point mass.

        An estimate is unchanged if it would move by more than `reach`, or if it lies outside the
        range of the observed targets.
        """
        if not self:
            return estimates
        index = np.maximum(
            (self.values - self.half_gap_below).searchsorted(estimates, "right") - 1, 0
        )
        distance = estimates - self.values[index]
        is_near = (-self.half_gap_below[index] <= distance) & (
            distance <= self.half_gap_above[index]
        )
        return np.where(is_near & (np.abs(distance) <= reach), self.values[index], estimates)


NO_POINT_MASSES = PointMasses(*np.empty((4, 0)))
