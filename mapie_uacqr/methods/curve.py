"""A conformity score for a row's whole predictive distribution: the normal score of y.

A row's quantile curve interpolates its estimated quantiles q(x, a) linearly over z = Phi^-1(a),
where Phi is the standard normal CDF. The normal score of y is the z at which the curve reaches y,
so it estimates Phi^-1(F(y | x)). Calibrated quantiles, `predict_cdf` and the shortest intervals are
built on this score.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from mapie_uacqr.estimates.curve import QuantileCurve
from mapie_uacqr.estimates.requests import Estimates
from mapie_uacqr.methods.sides import LinkedSide, Side
from mapie_uacqr.utils.aliases import Floats, Ints
from mapie_uacqr.utils.bisection import largest_accepted

#: The quantile levels between which each row's quantile function is interpolated, for ensembles
#: that can estimate any quantile. Fewer levels miss the shape of the distribution. More levels take
#: longer, and more extreme ones are estimated less reliably.
CURVE_QUANTILES = (0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98)


@dataclass(frozen=True)
class CurveSide:
    """An interval end whose bound at t is the row's estimated quantile at the level Phi(t).

    Phi is the standard normal CDF. As a function of t, the bound interpolates the estimated
    quantiles `knots` linearly, and has the slope `tail_slope` outside them.
    """

    #: Each row's estimated quantiles, ascending: shape (n_rows, n_knots).
    knots: Floats
    #: Phi^-1(a), with Phi the standard normal CDF, for the level a of each estimated quantile in
    #: `knots`: shape (n_knots,).
    normal_scores: Floats
    #: The slope dy/dz of each row's quantile function beyond its outermost estimated quantiles,
    #: where z = Phi^-1(quantile level): shape (n_rows,).
    tail_slope: Floats

    def _segment(self, n_passed: Ints) -> tuple[Floats, Floats, Floats, Floats]:
        """Describe the linear piece of each row's quantile function after `n_passed` knots.

        The knots are the estimated quantiles, between which y is linear in z = Phi^-1(quantile
        level). Return the y and the z of the knot that anchors the piece, the slope dy/dz, and the
        largest z on the piece.
        """
        rows, last = np.arange(len(n_passed)), len(self.normal_scores) - 1
        left, right = np.maximum(n_passed - 1, 0), np.minimum(n_passed, last)
        start, inside = self.knots[rows, left], left < right
        step = np.where(inside, self.normal_scores[right] - self.normal_scores[left], 1.0)
        slope = np.where(inside, (self.knots[rows, right] - start) / step, self.tail_slope)
        return (
            start,
            self.normal_scores[left],
            slope,
            np.where(n_passed > last, np.inf, self.normal_scores[right]),
        )

    def score(self, y: Floats) -> Floats:
        start, start_z, slope, max_z = self._segment((self.knots <= y[:, None]).sum(axis=1))
        with np.errstate(all="ignore"):
            return np.fmin(start_z + (y - start) / slope, max_z)

    def bound(self, t: Floats) -> Floats:
        start, start_z, slope, _ = self._segment(
            np.searchsorted(self.normal_scores, t, side="right")
        )
        with np.errstate(all="ignore"):
            guess = start + (t - start_z) * slope
            slack = 2.0**-49 * (np.abs(start) + (np.abs(t) + np.abs(start_z)) * slope) + 1e-320
            return largest_accepted(lambda y: self.score(y) <= t, guess - slack, guess + slack)


def quantile_curve(estimates: Estimates, quantiles: Sequence[float]) -> QuantileCurve:
    """Return each row's quantile function, interpolated between the levels `quantiles`.

    If the ensemble estimated none of those levels for this purpose (in `estimates.curve`), its
    other quantile estimates, such as the baseline interval's ends, are interpolated instead. The
    point prediction then stands in for a missing median.
    """
    known = {q: values for q, values in estimates.curve.items() if q in quantiles}
    if not known:
        known = {
            q: estimates.baseline_or_mean(q) for q in (*estimates.baseline, *estimates.members)
        }
        if estimates.point is not None:
            known.setdefault(0.5, estimates.to_model_scale(estimates.point))
    knots = np.sort(np.column_stack(list(known.values())), axis=1)
    return QuantileCurve(knots, z_values=special.ndtri(sorted(known)))


def curve_side(estimates: Estimates, quantiles: Sequence[float], min_slope: float) -> Side:
    """Return the interval end whose conformity score is Phi^-1 of each row's estimated CDF at y.

    It accounts for a transformation of the target, and for the shift and rescaling that `update`
    applies. `min_slope` is the smallest slope of the quantile function's tails, in units of y per
    unit of z = Phi^-1(quantile level).
    """
    curve = quantile_curve(estimates, quantiles)
    side: Side = CurveSide(
        curve.knots, curve.z_values, curve.tail_slope(min_slope, estimates.relative_scales)
    )
    if estimates.adjustment is not None:
        side = LinkedSide(side, estimates.adjustment.without_point_masses())
    return side if estimates.link is None else LinkedSide(side, estimates.link)


def invert_normal_score(side: Side, t: Floats, is_upper: bool) -> Floats:
    """Return, for each row, the y whose normal score, Phi^-1(estimated CDF at y), is `t`.

    If several values have that score, return the largest for an upper quantile and the smallest for
    a lower one. If the score jumps over `t`, return the y at the jump.
    """
    # Find the smallest y whose score reaches t: one float above the largest y that scores below t.
    # These one-float steps can overflow at extreme t, which is harmless, so silence the warning.
    with np.errstate(over="ignore"):
        first = np.nextafter(side.bound(np.nextafter(t, -np.inf)), np.inf)
    return np.where(np.isinf(t), t, np.maximum(first, side.bound(t)) if is_upper else first)
