"""The shortest interval of each row's estimated distribution, moved outwards by the index t.

This is optimal distributional conformal prediction (Chernozhukov, Wüthrich and Zhu, 2021), with
both ends moving in normal deviations.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy import special

from ..estimates.requests import Estimates, Request
from ..support.aliases import Floats
from ..targets.point_masses import PointMasses
from .base import Rule
from .curve import CURVE_QUANTILES, Curve, CurveSide, curve_of
from .sides import Family, ScaledSide

#: The shares of the misses that may lie below an interval. Of equally short ones, the first wins.
_SHARES_BELOW = np.array([0.5, 0.35, 0.65, 0.2, 0.8, 0.1, 0.9, 0.01, 0.99])
#: Where the ends are likely to be, the curve gets further knots: at these multiples of alpha.
_MORE_KNOTS = (0.5, 0.75, 1.35, 1.8)
#: Up to this many normal deviations a tail keeps its own slope, so a point mass stays an end.
_OWN_TAILS = 5.0
#: What breaks ties between rows, in normal deviations.
_NUDGE = 1e-3
#: A gap is twice a point mass's room, less what rounding could add.
_ROOMS_IN_A_GAP = 2 - 2.0**-20


class _Gaps(NamedTuple):
    """Open ranges, in ascending order, each from a point mass up to the next training target."""

    starts: Floats
    stops: Floats

    def moved(self, values: Floats, edges: Floats) -> Floats:
        """Move each value that lies in a gap to that gap's entry in `edges`."""
        if not len(edges):
            return values
        at = np.maximum(self.starts.searchsorted(values) - 1, 0)
        return np.where((self.starts[at] < values) & (values < self.stops[at]), edges[at], values)


@dataclass(frozen=True)
class _EndOnCurve:
    """The curve's quantile at a normal deviation that grows with t. It never rests in a gap."""

    curve: CurveSide
    deviation: ScaledSide
    gaps: _Gaps
    #: Below this index the two ends could cross, so the interval is empty.
    least: float

    def score(self, y: Floats) -> Floats:
        place = self.curve.score(self.gaps.moved(y, self.gaps.stops))
        return np.maximum(self.deviation.score(place), self.least)

    def bound(self, t: Floats) -> Floats:
        bounds = self.gaps.moved(self.curve.bound(self.deviation.bound(t)), self.gaps.starts)
        return np.where(t < self.least, -np.inf, bounds)


def _quantiles(alpha: Fraction) -> tuple[float, ...]:
    tails = [q for q in np.multiply(_MORE_KNOTS, float(alpha)) if special.ndtr(-_OWN_TAILS) < q < 1]
    return tuple(
        np.unique(np.round([*CURVE_QUANTILES, *tails, *(1 - q for q in tails)], 9)).tolist()
    )


def _side(curve: Curve, least_slope: float) -> CurveSide:
    # Where knots tie, `CurveSide` gives their value the last one's score. Raised by one bit, they
    # give it the first one's, and so a bound that reaches a point mass holds it.
    slope = np.maximum(np.ptp(curve.knots, axis=1) / np.ptp(curve.marks), least_slope)
    return CurveSide(np.nextafter(curve.knots, np.inf), curve.marks, slope)


def _with_own_tails(curve: Curve, rough: Curve) -> Curve:
    beyond = np.array([-_OWN_TAILS, _OWN_TAILS])
    first, last = rough.at(beyond).T
    knots = np.column_stack([first, curve.knots, last])
    return Curve(np.sort(knots, axis=1), np.concatenate([beyond[:1], curve.marks, beyond[1:]]))


@dataclass(frozen=True)
class Shortest(Rule):
    """Each row shares its misses between the two ends as its own curve makes shortest."""

    name = "shortest"
    needs_span = False

    #: Those of the training targets.
    point_masses: PointMasses
    #: The least that a row's far tails move for each normal deviation.
    least_slope: float

    def request(self, alpha: Fraction, has_spread: bool) -> Request:
        return Request(curve=_quantiles(alpha))

    def neutral_index(self, alpha: Fraction, n_members: int) -> float:
        return -math.inf

    def family(self, estimates: Estimates, alpha: Fraction, floor: float) -> Family:
        # Few knots show a skew with less noise.
        rough = curve_of(estimates)
        curve = _with_own_tails(curve_of(estimates, _quantiles(alpha)), rough)
        downs = -special.ndtri(float(alpha) * _SHARES_BELOW)
        ups = -special.ndtri(float(alpha) * (1 - _SHARES_BELOW))
        lower, upper = (estimates.in_units_of_y(rough.at(each)) for each in (-downs, ups))
        best = np.argmin(upper - lower, axis=1)
        # Rows of whole numbers would tie at the knots. Each first reaches to where its curve leans.
        lean = np.mean(curve.knots - curve.knots[:, :1], axis=1) / (
            np.ptp(curve.knots, axis=1) + floor
        )
        masses = self.point_masses
        values = estimates.on_scale(masses.values)
        below = estimates.on_scale(masses.values - _ROOMS_IN_A_GAP * masses.room_below)
        above = estimates.on_scale(masses.values + _ROOMS_IN_A_GAP * masses.room_above)
        mirrored = Curve(-curve.knots[:, ::-1], -curve.marks[::-1])
        return Family(
            lower=_EndOnCurve(
                _side(mirrored, self.least_slope),
                ScaledSide(downs[best] + _NUDGE * (1 - lean), 1.0),
                _Gaps(-values[::-1], -below[::-1]),
                least=-downs[0],
            ),
            upper=_EndOnCurve(
                _side(curve, self.least_slope),
                ScaledSide(ups[best] + _NUDGE * lean, 1.0),
                _Gaps(values, above),
                least=-ups[0],
            ),
            centre=lambda: curve.at((ups - downs) / 2)[np.arange(len(best)), best],
        )
