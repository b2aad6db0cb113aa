"""A nested family that starts from the shortest interval of each row's estimated distribution.

This is optimal distributional conformal prediction (Chernozhukov, Wüthrich and Zhu, 2021), with the
family's parameter t on the scale of normal scores. Let Q(x, z) be the row's estimated quantile at
the level Phi(z) (see `mapie_uacqr.methods.curve`). Each row chooses, from a few candidates, the
fraction f of the miscoverage rate alpha below the interval that makes the interval at t = 0
shortest. Then

    q_lo(x, t) = Q(x, Phi^-1(f * alpha) - t)
    q_hi(x, t) = Q(x, Phi^-1(1 - (1 - f) * alpha) + t)

An end that falls between a point mass and the next training target further out is moved back onto
the point mass, since the stretch between them adds width and no probability.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy import special

from mapie_uacqr.data.target.point_masses import PointMasses
from mapie_uacqr.estimates.curve import QuantileCurve
from mapie_uacqr.estimates.requests import Estimates, Request
from mapie_uacqr.methods.base import Method
from mapie_uacqr.methods.curve import CURVE_QUANTILES, CurveSide, quantile_curve
from mapie_uacqr.methods.sides import Family, ScaledSide
from mapie_uacqr.utils.aliases import Floats

#: A bound between a point mass of y and the nearest other training target is moved onto the point
#: mass. Only half the width of that gap is stored, and this factor restores the whole. It is just
#: under 2, so that rounding cannot put that other target inside the gap.
_HALF_GAPS_PER_GAP = 2 - 2.0**-20


class _Gaps(NamedTuple):
    """The open ranges between each point mass of y and the next larger training target, sorted."""

    starts: Floats
    stops: Floats

    def snap(self, values: Floats, edges: Floats) -> Floats:
        """Move each value that lies in a gap to that gap's entry of `edges`, and keep the rest.

        A gap is the open range from a point mass of y to the next larger training target.
        """
        if not len(edges):
            return values
        gap = np.maximum(self.starts.searchsorted(values) - 1, 0)
        return np.where(
            (self.starts[gap] < values) & (values < self.stops[gap]), edges[gap], values
        )


@dataclass(frozen=True)
class _EndOnCurve:
    """The upper end of a nested interval C_t(x): the estimated quantile at a level rising with t.

    A bound that would lie between a point mass of y and the next larger training target (in one of
    the `gaps`) is moved down onto the point mass.
    """

    curve: CurveSide
    #: Maps the nested family's parameter t to Phi^-1 of the quantile level of the bound.
    normal_score: ScaledSide
    gaps: _Gaps
    #: The smallest t for which the nested interval C_t(x) is not empty. Below it the two ends could
    #: cross, so the bound is -inf.
    min_index: float

    def score(self, y: Floats) -> Floats:
        z = self.curve.score(self.gaps.snap(y, self.gaps.stops))
        return np.maximum(self.normal_score.score(z), self.min_index)

    def bound(self, t: Floats) -> Floats:
        bounds = self.gaps.snap(self.curve.bound(self.normal_score.bound(t)), self.gaps.starts)
        return np.where(t < self.min_index, -np.inf, bounds)


def _side_including_ties(curve: QuantileCurve, slope: Floats) -> CurveSide:
    """Return the interval end that follows the quantile function `curve`, point masses included.

    If the estimated quantiles at several levels are equal, a y with that value gets the conformity
    score of the lowest of those levels, so it is covered as soon as the bound reaches it.
    """
    # Raise each estimated quantile to the next float. A y equal to several tied quantiles then gets
    # the conformity score of their lowest level, not their highest, so a bound that reaches a point
    # mass also covers it.
    return CurveSide(np.nextafter(curve.knots, np.inf), curve.z_values, slope)


def estimate_target_limits(targets: Floats | None) -> tuple[float, float]:
    """Estimate the lower and upper limit of y from a forest's sorted training targets.

    Each limit lies beyond the most extreme target by the range of the four most extreme targets at
    that end. With unknown targets, or fewer than four, the limits are infinite.
    """
    if targets is None or len(targets) < 4:
        return -math.inf, math.inf
    return float(2 * targets[0] - targets[3]), float(2 * targets[-1] - targets[-4])


@dataclass(frozen=True)
class Shortest(Method, stored_as="Shortest"):
    """The method behind `minimize_interval_width`: each row splits alpha between its two tails."""

    name = "shortest"
    needs_span = False

    #: The point masses of the training targets.
    point_masses: PointMasses
    #: The minimum slope dy/dz of a row's quantile function in its far tails, where z =
    #: Phi^-1(quantile level) exceeds `max_tail_z` in size. It keeps every conformity score finite.
    min_slope: float
    #: The lower and upper limit of y. Extrapolated quantiles are clipped to them, for levels from
    #: Phi(-`max_tail_z`) to Phi(`max_tail_z`).
    limits: tuple[float, float] = (-math.inf, math.inf)
    #: The levels of the quantile estimates that are interpolated to find each row's shortest
    #: interval. With more levels, the choice follows estimation noise. With fewer, it misses the
    #: skewness.
    coarse_quantiles: tuple[float, ...] = CURVE_QUANTILES
    #: The candidates for the fraction of alpha that lies below the interval. Among equally short
    #: intervals the first candidate wins, so equal tails come first. Fewer candidates give longer
    #: intervals on skewed targets, and more take longer to compare.
    fractions_below: tuple[float, ...] = (0.5, 0.35, 0.65, 0.2, 0.8, 0.1, 0.9, 0.01, 0.99)
    #: Further quantiles are estimated at tail probabilities of these multiples of alpha, near the
    #: likely ends of the interval. With fewer, the ends rely on interpolation. Each multiple costs
    #: two quantile estimates.
    extra_knots: tuple[float, ...] = (0.5, 0.75, 1.35, 1.8)
    #: Up to this value of abs(Phi^-1(quantile level)), each tail of a row's quantile function
    #: extends the line through its two outermost estimated quantiles, so a tail that is flat on a
    #: point mass stays there. If too small, bounds leave point masses early. If too large, a target
    #: beyond a flat tail gets an extreme conformity score.
    max_tail_z: float = 5.0
    #: The largest offset, in units of Phi^-1(quantile level), that is added to break ties between
    #: the conformity scores of different rows. At zero, ties cause over-coverage. A large value
    #: distorts the tail probabilities.
    tie_offset: float = 1e-3

    def _quantiles(self, alpha: Fraction) -> tuple[float, ...]:
        """Return the quantile levels from which each row's shortest interval is built.

        They are a fixed grid, plus levels near `alpha` and 1 - `alpha`, where the ends are likely
        to fall.
        """
        extra, min_level = (
            np.multiply(self.extra_knots, float(alpha)),
            special.ndtr(-self.max_tail_z),
        )
        extra = extra[(min_level < extra) & (extra < 1)]
        return tuple(
            np.unique(np.round([*self.coarse_quantiles, *extra, *(1 - extra)], 9)).tolist()
        )

    def _with_tail_knots(self, curve: QuantileCurve, coarse: QuantileCurve) -> QuantileCurve:
        """Return the quantile function `curve` with one more quantile far out in each tail.

        The two are extrapolated from `coarse`, the same rows' quantile function on fewer levels, to
        the levels Phi(-`max_tail_z`) and Phi(`max_tail_z`), with Phi the standard normal CDF.
        """
        beyond = np.array([-self.max_tail_z, self.max_tail_z])
        first, last = np.clip(coarse.quantiles_at_z(beyond), *self.limits).T
        knots = np.sort(np.column_stack([first, curve.knots, last]), axis=1)
        return QuantileCurve(knots, np.concatenate([beyond[:1], curve.z_values, beyond[1:]]))

    def request(self, alpha: Fraction, has_spread: bool) -> Request:
        return Request(curve=self._quantiles(alpha))

    def neutral_index(self, alpha: Fraction, n_members: int) -> float:
        return -math.inf

    def family(self, estimates: Estimates, alpha: Fraction, min_scale: float) -> Family:
        coarse, fractions = (
            quantile_curve(estimates, self.coarse_quantiles),
            np.array(self.fractions_below),
        )
        curve = self._with_tail_knots(quantile_curve(estimates, self._quantiles(alpha)), coarse)
        lower_z = -special.ndtri(float(alpha) * fractions)
        upper_z = -special.ndtri(float(alpha) * (1 - fractions))
        lower, upper = estimates.in_units_of_y(
            np.clip([coarse.quantiles_at_z(-lower_z), coarse.quantiles_at_z(upper_z)], *self.limits)
        )
        best = np.argmin(upper - lower, axis=1)
        # With whole-number targets, many rows have y equal to an estimated quantile, and so the
        # same conformity score, which causes over-coverage. To break these ties, offset each row's
        # score slightly by a number that differs between rows: the mean of its estimated quantiles
        # after rescaling them to run from 0 to 1.
        tie_breaker = np.mean(curve.knots - curve.knots[:, :1], axis=1) / (
            np.ptp(curve.knots, axis=1) + min_scale
        )
        masses = self.point_masses
        values = estimates.to_model_scale(masses.values)
        below = estimates.to_model_scale(masses.values - _HALF_GAPS_PER_GAP * masses.half_gap_below)
        above = estimates.to_model_scale(masses.values + _HALF_GAPS_PER_GAP * masses.half_gap_above)
        slope = curve.tail_slope(self.min_slope, estimates.relative_scales)
        mirrored = QuantileCurve(-curve.knots[:, ::-1], -curve.z_values[::-1])
        return Family(
            lower=_EndOnCurve(
                _side_including_ties(mirrored, slope),
                ScaledSide(lower_z[best] + self.tie_offset * (1 - tie_breaker), 1.0),
                _Gaps(-values[::-1], -below[::-1]),
                min_index=-lower_z[0],
            ),
            upper=_EndOnCurve(
                _side_including_ties(curve, slope),
                ScaledSide(upper_z[best] + self.tie_offset * tie_breaker, 1.0),
                _Gaps(values, above),
                min_index=-upper_z[0],
            ),
            centre=lambda: curve.quantiles_at_z((upper_z - lower_z) / 2)[
                np.arange(len(best)), best
            ],
        )
