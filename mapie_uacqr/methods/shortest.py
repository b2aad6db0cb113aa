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

from mapie_uacqr.data.target.point_masses import PointMasses
from mapie_uacqr.estimates.curve import Curve
from mapie_uacqr.estimates.requests import Estimates, Request
from mapie_uacqr.methods.base import Rule
from mapie_uacqr.methods.curve import CURVE_QUANTILES, CurveSide, curve_of
from mapie_uacqr.methods.sides import Family, ScaledSide
from mapie_uacqr.utils.aliases import Floats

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


def _side(curve: Curve, slope: Floats) -> CurveSide:
    # Where knots tie, `CurveSide` gives their value the last one's score. Raised by one bit, they
    # give it the first one's, and so a bound that reaches a point mass holds it.
    return CurveSide(np.nextafter(curve.knots, np.inf), curve.marks, slope)


def limits_of(targets: Floats | None) -> tuple[float, float]:
    """Return where a forest's sorted targets end: as far out as the last four lie apart."""
    if targets is None or len(targets) < 4:
        return -math.inf, math.inf
    return float(2 * targets[0] - targets[3]), float(2 * targets[-1] - targets[-4])


@dataclass(frozen=True)
class Shortest(Rule, stored_as="Shortest"):
    """Each row shares its misses between the two ends as its own curve makes shortest."""

    name = "shortest"
    needs_span = False

    #: Those of the training targets.
    point_masses: PointMasses
    #: The least that a row's far tails move for each normal deviation.
    least_slope: float
    #: Where a row's own tails stop.
    limits: tuple[float, float] = (-math.inf, math.inf)
    #: Few knots show a skew with less noise, so these choose the shares.
    rough_quantiles: tuple[float, ...] = CURVE_QUANTILES
    #: The shares of the misses that may lie below an interval. Among equals, the first wins.
    shares_below: tuple[float, ...] = (0.5, 0.35, 0.65, 0.2, 0.8, 0.1, 0.9, 0.01, 0.99)
    #: Where the ends are likely to be, the curve gets further knots: at these multiples of alpha.
    more_knots: tuple[float, ...] = (0.5, 0.75, 1.35, 1.8)
    #: Up to this many normal deviations a tail keeps its own slope, so a point mass stays an end.
    own_tails: float = 5.0
    #: What breaks ties between rows, in normal deviations.
    nudge: float = 1e-3

    def _quantiles(self, alpha: Fraction) -> tuple[float, ...]:
        more, least = np.multiply(self.more_knots, float(alpha)), special.ndtr(-self.own_tails)
        more = more[(least < more) & (more < 1)]
        return tuple(np.unique(np.round([*self.rough_quantiles, *more, *(1 - more)], 9)).tolist())

    def _with_own_tails(self, curve: Curve, rough: Curve) -> Curve:
        beyond = np.array([-self.own_tails, self.own_tails])
        first, last = np.clip(rough.at(beyond), *self.limits).T
        knots = np.sort(np.column_stack([first, curve.knots, last]), axis=1)
        return Curve(knots, np.concatenate([beyond[:1], curve.marks, beyond[1:]]))

    def request(self, alpha: Fraction, has_spread: bool) -> Request:
        return Request(curve=self._quantiles(alpha))

    def neutral_index(self, alpha: Fraction, n_members: int) -> float:
        return -math.inf

    def family(self, estimates: Estimates, alpha: Fraction, floor: float) -> Family:
        rough, shares = curve_of(estimates, self.rough_quantiles), np.array(self.shares_below)
        curve = self._with_own_tails(curve_of(estimates, self._quantiles(alpha)), rough)
        downs = -special.ndtri(float(alpha) * shares)
        ups = -special.ndtri(float(alpha) * (1 - shares))
        lower, upper = estimates.in_units_of_y(
            np.clip([rough.at(-downs), rough.at(ups)], *self.limits)
        )
        best = np.argmin(upper - lower, axis=1)
        # Rows of whole numbers would tie at the knots. The skew of each row's curve parts them.
        lean = np.mean(curve.knots - curve.knots[:, :1], axis=1) / (
            np.ptp(curve.knots, axis=1) + floor
        )
        masses = self.point_masses
        values = estimates.on_scale(masses.values)
        below = estimates.on_scale(masses.values - _ROOMS_IN_A_GAP * masses.room_below)
        above = estimates.on_scale(masses.values + _ROOMS_IN_A_GAP * masses.room_above)
        slope = curve.slope(self.least_slope, estimates.sizes)
        mirrored = Curve(-curve.knots[:, ::-1], -curve.marks[::-1])
        return Family(
            lower=_EndOnCurve(
                _side(mirrored, slope),
                ScaledSide(downs[best] + self.nudge * (1 - lean), 1.0),
                _Gaps(-values[::-1], -below[::-1]),
                least=-downs[0],
            ),
            upper=_EndOnCurve(
                _side(curve, slope),
                ScaledSide(ups[best] + self.nudge * lean, 1.0),
                _Gaps(values, above),
                least=-ups[0],
            ),
            centre=lambda: curve.at((ups - downs) / 2)[np.arange(len(best)), best],
        )
