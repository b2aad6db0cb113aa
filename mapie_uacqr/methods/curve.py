"""One score for a row's whole distribution: where y stands among its estimated quantiles."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from mapie_uacqr.estimates.curve import Curve
from mapie_uacqr.estimates.requests import Estimates
from mapie_uacqr.methods.sides import LinkedSide, Side
from mapie_uacqr.utils.aliases import Floats, Ints
from mapie_uacqr.utils.bisection import last_admitted

#: What an ensemble that has every quantile is asked for.
CURVE_QUANTILES = (0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98)


@dataclass(frozen=True)
class CurveSide:
    """Runs straight between the estimates, and on past them. Quantile q scores its normal z."""

    #: Shape (n_rows, n_knots), ascending.
    knots: Floats
    #: Each knot's score.
    marks: Floats
    slope: Floats

    def _segment(self, passed: Ints) -> tuple[Floats, Floats, Floats, Floats]:
        """Return where a segment starts, its score there, its slope, and its highest score."""
        rows, last = np.arange(len(passed)), len(self.marks) - 1
        left, right = np.maximum(passed - 1, 0), np.minimum(passed, last)
        start, inside = self.knots[rows, left], left < right
        step = np.where(inside, self.marks[right] - self.marks[left], 1.0)
        slope = np.where(inside, (self.knots[rows, right] - start) / step, self.slope)
        return start, self.marks[left], slope, np.where(passed > last, np.inf, self.marks[right])

    def score(self, y: Floats) -> Floats:
        start, mark, slope, top = self._segment((self.knots <= y[:, None]).sum(axis=1))
        with np.errstate(all="ignore"):
            return np.fmin(mark + (y - start) / slope, top)

    def bound(self, t: Floats) -> Floats:
        start, mark, slope, _ = self._segment(np.searchsorted(self.marks, t, side="right"))
        with np.errstate(all="ignore"):
            guess = start + (t - mark) * slope
            slack = 2.0**-49 * (np.abs(start) + (np.abs(t) + np.abs(mark)) * slope) + 1e-320
            return last_admitted(lambda y: self.score(y) <= t, guess - slack, guess + slack)


def curve_of(estimates: Estimates, quantiles: Sequence[float]) -> Curve:
    """Take the quantile curve, or else the quantiles at hand and the point."""
    known = {q: values for q, values in estimates.curve.items() if q in quantiles}
    if not known:
        known = {q: estimates.typical(q) for q in (*estimates.baseline, *estimates.members)}
        if estimates.point is not None:
            known.setdefault(0.5, estimates.on_scale(estimates.point))
    knots = np.sort(np.column_stack(list(known.values())), axis=1)
    return Curve(knots, marks=special.ndtri(sorted(known)))


def curve_side(estimates: Estimates, quantiles: Sequence[float], least_slope: float) -> Side:
    """Build the score of a place in each row's quantile curve."""
    curve = curve_of(estimates, quantiles)
    side: Side = CurveSide(curve.knots, curve.marks, curve.slope(least_slope, estimates.sizes))
    if estimates.move is not None:
        side = LinkedSide(side, estimates.move.of_places())
    return side if estimates.link is None else LinkedSide(side, estimates.link)


def quantile_at(side: Side, t: Floats, is_upper: bool) -> Floats:
    """Return the y whose score is `t`. Where several or none have it, take the outer choice."""
    with np.errstate(over="ignore"):  # An infinite score is replaced below.
        first = np.nextafter(side.bound(np.nextafter(t, -np.inf)), np.inf)
    return np.where(np.isinf(t), t, np.maximum(first, side.bound(t)) if is_upper else first)
