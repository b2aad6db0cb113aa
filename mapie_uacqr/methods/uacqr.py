"""Uncertainty-aware CQR: UACQR-S and UACQR-P (Rossellini, Barber and Willett, 2024, section 3).

Both methods widen an interval most where the epistemic uncertainty is largest, as measured by the
disagreement of the ensemble members. The notation is that of `mapie_uacqr.methods`.
"""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from numbers import Real

import numpy as np

from mapie_uacqr.estimates.members import Members
from mapie_uacqr.estimates.requests import Estimates, Request
from mapie_uacqr.methods.base import Method, isotonize
from mapie_uacqr.methods.cqr import baseline_interval, scaled_family
from mapie_uacqr.methods.sides import (
    Family,
    OrderStatisticSide,
    PiecewiseSide,
    ScaledSide,
    Side,
    limited,
)
from mapie_uacqr.utils.aliases import Floats
from mapie_uacqr.utils.settings import check_choice, equal_tail_quantiles

#: Once an end of an interval has moved outwards by this fraction of the range of y, and by several
#: times the members' disagreement g(x), it moves at one slow rate in all rows. A smaller fraction
#: makes UACQR less adaptive under heavy tails. A larger one lets calibration rows with g(x) near
#: zero inflate the other rows' intervals.
_REACH_FRACTION = 0.5


def _isotonized_members(estimates: Estimates, alpha: Fraction) -> tuple[Members, Members]:
    """Return the members' estimates q^b(x, a_lo) and q^b(x, a_hi), isotonized member by member."""
    lower, upper = (estimates.members[q] for q in equal_tail_quantiles(alpha))
    values = isotonize(lower.values, upper.values)
    return lower.with_values(values.lower), upper.with_values(values.upper)


@dataclass(frozen=True)
class UACQRS(Method, stored_as="UACQRS"):
    """UACQR-S: move each end in proportion to the epistemic uncertainty about that end.

        q_lo(x, t) = q(x, a_lo) - t * g_lo(x)
        q_hi(x, t) = q(x, a_hi) + t * g_hi(x),   for real t

    g_lo(x) is the standard deviation of q^1(x, a_lo), ..., q^B(x, a_lo), with divisor B and around
    the members' own mean. g_hi(x) is the same at a_hi. If the ensemble supplies standard errors of
    its quantiles, they are used instead, as in the paper's parametric approach.
    """

    name = "uacqr-s"

    #: "std" for g as in the paper, or "iqr" for the members' interquartile range.
    spread: str = "std"

    def __post_init__(self) -> None:
        check_choice("spread", self.spread, ("std", "iqr"))

    def request(self, alpha: Fraction, has_spread: bool) -> Request:
        if has_spread and self.spread == "std":
            return Request(baseline=equal_tail_quantiles(alpha), spread=equal_tail_quantiles(alpha))
        return Request(baseline=equal_tail_quantiles(alpha), members=equal_tail_quantiles(alpha))

    def family(self, estimates: Estimates, alpha: Fraction, min_scale: float) -> Family:
        if estimates.spread:
            lower_scale, upper_scale = (estimates.spread[q] for q in equal_tail_quantiles(alpha))
        else:
            lower_scale, upper_scale = (
                members.std() if self.spread == "std" else members.iqr()
                for members in _isotonized_members(estimates, alpha)
            )
        return scaled_family(
            baseline_interval(estimates, alpha),
            lower_scale=lower_scale,
            upper_scale=upper_scale,
            min_scale=min_scale,
        )

    def for_unbounded_spread(self, span: float) -> Method:
        return EvenlyNarrowingUACQRS(self.spread, step=span / 32, reach=_REACH_FRACTION * span)


@dataclass(frozen=True)
class EvenlyNarrowingUACQRS(UACQRS, stored_as="EvenlyNarrowingUACQRS"):
    """UACQR-S, except that a negative t does not narrow by the epistemic uncertainty g(x).

    With a negative threshold, the paper's family narrows most where g(x) is largest. If g is
    unbounded, intervals far from the training rows would collapse. So for t < 0, each end moves
    inwards by |t| * `step` * r(x). Here `step` is a constant in the units of y. r(x) is the row's
    predicted absolute residual over the largest such prediction in training, for an ensemble that
    is built on a point model's residuals, and otherwise 1. For t >= 0 the family is the paper's,
    until an end has moved by `reach`.
    """

    #: How far a negative threshold t moves the ends of the noisiest rows' intervals inwards, per
    #: unit of t. The value only sets the units of negative conformity scores: the threshold
    #: compensates for it.
    step: float = 1.0
    #: The distance, in the units of y, up to which an end is sure to move outwards in proportion to
    #: the epistemic uncertainty g(x). Further out, `LimitedSide` caps it.
    reach: float = math.inf

    def family(self, estimates: Estimates, alpha: Fraction, min_scale: float) -> Family:
        family = super().family(estimates, alpha, min_scale)
        steps = (
            self.step
            if estimates.relative_scales is None
            else self.step * estimates.relative_scales
        )
        base = baseline_interval(estimates, alpha)
        inwards = scaled_family(base, lower_scale=steps, upper_scale=steps)
        assert isinstance(family.lower, ScaledSide)
        assert isinstance(family.upper, ScaledSide)
        return replace(
            family,
            lower=PiecewiseSide(inwards.lower, limited(family.lower, self.reach, min_scale)),
            upper=PiecewiseSide(inwards.upper, limited(family.upper, self.reach, min_scale)),
        )


@dataclass(frozen=True)
class UACQRP(Method, stored_as="UACQRP"):
    """UACQR-P: take each end from a calibrated order statistic of the members' estimates.

    With q^(1)(x, a) <= ... <= q^(B)(x, a) the sorted estimates of the B members,

        q_lo(x, t) = q^(B + 1 - t)(x, a_lo)
        q_hi(x, t) = q^(t)(x, a_hi),   for t = 0, 1, ..., B + 1

    The paper sets q^(0) = -inf and q^(B + 1) = +inf, and so does `beyond="infinite"`. With
    `beyond="extend"`, the family instead continues for real t > B, with g as in UACQR-S:

        q_lo(x, t) = q^(1)(x, a_lo) - (t - B) * g_lo(x)
        q_hi(x, t) = q^(B)(x, a_hi) + (t - B) * g_hi(x)
    """

    name = "uacqr-p"

    beyond: str = "extend"
    #: For t below this fraction of the number of members B, all rows' intervals narrow by the same
    #: amount (see `EvenlyNarrowingUACQRP`). Zero keeps the paper's family, and None uses the
    #: ensemble's default.
    narrow_evenly_below: float | None = None
    #: The distance past the outermost member, in the units of y, up to which an end is sure to move
    #: in proportion to the epistemic uncertainty g(x). Further out, `LimitedSide` caps it.
    reach: float = math.inf

    def __post_init__(self) -> None:
        check_choice("beyond", self.beyond, ("extend", "infinite"))
        below = self.narrow_evenly_below
        if below is not None and (
            isinstance(below, bool) or not isinstance(below, Real) or not 0 <= float(below) <= 1
        ):
            raise ValueError(f"narrow_evenly_below must be None or from 0 to 1, got {below!r}.")

    def for_ensemble(self, default: float, span: float) -> Method:
        below = default if self.narrow_evenly_below is None else self.narrow_evenly_below
        reach = _REACH_FRACTION * span
        if not below:
            return replace(self, reach=reach)
        return EvenlyNarrowingUACQRP(self.beyond, below, reach, step=span / 32)

    @property
    def may_be_infinite(self) -> bool:
        return self.beyond == "infinite"

    def request(self, alpha: Fraction, has_spread: bool) -> Request:
        return Request(members=equal_tail_quantiles(alpha))

    def neutral_index(self, alpha: Fraction, n_members: int) -> float:
        return (n_members + 1) // 2

    def family(self, estimates: Estimates, alpha: Fraction, min_scale: float) -> Family:
        lower, upper = _isotonized_members(estimates, alpha)
        min_tail_scale = min_scale if self.beyond == "extend" else None

        def centre() -> Floats:
            # An empty interval is reported as one point: the lower median of the B members' 2B
            # estimates of both ends. Unlike a midpoint, it commutes with increasing transformations
            # of y.
            return np.sort(np.hstack([lower.values, upper.values]))[:, lower.n_members - 1]

        return Family(
            OrderStatisticSide(lower.negated(), min_tail_scale, self.reach),
            OrderStatisticSide(upper, min_tail_scale, self.reach),
            centre,
        )


@dataclass(frozen=True)
class EvenlyNarrowingUACQRP(UACQRP, stored_as="EvenlyNarrowingUACQRP"):
    """UACQR-P, except that below one order statistic all intervals narrow by the same amount.

    If the members over-cover, calibration picks a low order statistic, and the paper's family then
    narrows most where the members disagree most. With s = ceil(`narrow_evenly_below` * B), this
    family is the paper's for t >= s, and for real t < s it is

        q_lo(x, t) = q_lo(x, s) + (s - t) * step
        q_hi(x, t) = q_hi(x, s) - (s - t) * step
    """

    #: How far each end moves per unit of t, in the units of y. It only sets the units of the
    #: conformity scores, since the threshold compensates for it.
    step: float = 1.0

    def _narrowing(self, side: Side) -> Side:
        """Return `side`, made linear in t below the rank s = ceil(`narrow_evenly_below` * B)."""
        assert isinstance(side, OrderStatisticSide)
        members = side.members
        rank = math.ceil(round((self.narrow_evenly_below or 0) * members.n_members, 9))
        # Out of bag, a row has only the members that were fitted without it, and so its bound may
        # be infinite at t = `rank`. The linear part then starts at the first t with a finite bound.
        start = np.maximum(rank, (members.n_members + 1) / (members.n_visible + 1))
        inwards = ScaledSide(members.order_statistic(side.rank_at(start)), self.step, start)
        return PiecewiseSide(inwards, side, start)

    def family(self, estimates: Estimates, alpha: Fraction, min_scale: float) -> Family:
        family = super().family(estimates, alpha, min_scale)
        return replace(
            family, lower=self._narrowing(family.lower), upper=self._narrowing(family.upper)
        )
