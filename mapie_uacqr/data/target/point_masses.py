"""Find the point masses of y: values that many targets equal exactly, such as zero."""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import pandas as pd

from mapie_uacqr.data.target.windows import are_overlapping_windows
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats, Ints, Labels

#: Number of different rows (or clusters of dependent rows) in which a value of y must occur to
#: count as a point mass or as a hard limit of y. Fewer would accept coincidental ties, and more
#: would miss real point masses in small samples.
MIN_CLUSTERS = 5
#: Fraction of the targets that must equal a value for it to be a point mass, which gets a positive
#: probability in predictive distributions. A smaller value adds ties that hardly matter, and a
#: larger one treats real point masses as continuous.
_MIN_FRACTION = 0.02
#: Floor for a conformity score's denominator, such as UACQR-S's ensemble spread, as a fraction of
#: y's range without outliers. It only prevents division by zero. A large value would override real
#: small spreads.
_MIN_SPREAD = 2.0**-20
#: Floor for the tail slope of a predicted quantile function Q(p) against Φ⁻¹(p), as a fraction of
#: y's range without outliers. With a smaller floor, a calibration row whose quantiles all coincide
#: gets so high a conformity score that the calibrated extreme quantiles of all other rows explode.
#: A larger floor widens sharp distributions.
_MIN_SLOPE = 2.0**-9
#: A conformity score's denominator, such as UACQR-S's ensemble spread, is at least this factor *
#: P(two targets tie) * (y's range without outliers). Without that minimum, a row whose ensemble
#: estimates all equal a point mass of y has almost no spread, and can get a huge score. A small
#: factor lets such rows inflate the conformal threshold, and a large one makes intervals less
#: adaptive.
_SPREAD_PER_TIE = 1 / 32
#: The tail slope of a predicted quantile function Q(p) against Φ⁻¹(p) is at least this factor *
#: P(two targets tie) * (y's range without outliers). Without that minimum, a row whose quantiles
#: all equal a point mass of y has almost flat tails, and can get a huge conformity score. A small
#: factor lets such rows inflate all calibrated extreme quantiles, and a large one makes the tails
#: too wide.
_SLOPE_PER_TIE = 1 / 2


def clusters_per_value(y: Floats, clusters: Labels | None) -> Ints:
    """Return the number of clusters in which each distinct target occurs, by ascending value.

    Without clusters, rows are counted. Overlapping windows of a time series repeat one observation
    at each position, so for them only the occurrences at one position are counted: the commonest.
    """
    if clusters is None:
        return np.unique(y, return_counts=True)[1]
    rows = pd.DataFrame({"y": y, "cluster": pd.factorize(clusters)[0]})
    if not are_overlapping_windows(y, rows["cluster"].to_numpy()):
        return rows.drop_duplicates().groupby("y").size().to_numpy()
    positions = rows.groupby("cluster").cumcount()
    return rows.groupby(["y", positions]).size().groupby("y").max().to_numpy()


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
        """Find the point masses of `y`: values that many rows, from several clusters, equal."""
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
        """The factor f such that calibration may narrow intervals only to miscoverage f * alpha.

        If an endpoint rests on a point mass of y, such as zero, no target may ever fall beyond it.
        Narrowing the interval up to miscoverage alpha would then put all misses at the other
        endpoint. Here f = (1 - sqrt(p))**2, where p is the probability that two targets tie. This
        is roughly the probability that neither endpoint is on a point mass.
        """
        return Fraction((1 - math.sqrt(self._tie_probability)) ** 2).limit_denominator(1000)

    def min_spread(self, span: float) -> float:
        """Return a floor for a conformity score's denominator, such as UACQR-S's ensemble spread.

        The floor is in units of y, and is higher if y has many ties. `span` is y's range without
        outliers.
        """
        return span * max(_MIN_SPREAD, _SPREAD_PER_TIE * self._tie_probability)

    def min_slope(self, span: float) -> float:
        """Return a floor for the tail slope of a predicted quantile function Q(p), against Φ⁻¹(p).

        The floor is in units of y, and is higher if y has many ties. `span` is y's range without
        outliers.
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
