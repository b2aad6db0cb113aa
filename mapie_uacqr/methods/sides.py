"""Nested families of intervals, built from one `Side` for each end.

A side maps the family's parameter t to an upper bound, and a target y to its one-sided conformity
score. Every side is written as an upper bound: the lower end of an interval for y is minus the
upper bound for -y. A row's conformity score in the paper is the larger of its two one-sided scores.

Every side satisfies, exactly in floating point,

    y <= bound(t)   if and only if   score(y) <= t.

For that reason `bound` usually inverts `score` by bisection, starting from the closed formula.
Whole-number and zero-inflated targets put many rows exactly on a bound, where a rounding error
would cost real coverage.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mapie_uacqr.estimates.adjustment import Adjustment
from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.estimates.link import Link
from mapie_uacqr.estimates.members import Members
from mapie_uacqr.utils.aliases import Bools, Floats, Ints
from mapie_uacqr.utils.bisection import largest_accepted

_EPSILON = np.finfo(np.float64).eps
_TINY = np.finfo(np.float64).smallest_subnormal
#: An end of an interval may always move outwards by this many times its row's epistemic uncertainty
#: g(x), before `LimitedSide` slows its growth. With fewer, rows far from the training rows lose
#: coverage. With more, calibration rows on which the ensemble members agree inflate the other rows'
#: intervals.
_MIN_SCALES_OF_REACH = 8.0


class Side(Protocol):
    """One end of the nested intervals C_t(x): for each row, an upper bound nondecreasing in t."""

    def score(self, y: Floats) -> Floats:
        """Return each row's one-sided conformity score: the smallest t with y <= bound(t)."""

    def bound(self, t: Floats) -> Floats:
        """Return each row's end of the nested interval C_t(x): the largest y with score(y) <= t."""


@dataclass(frozen=True)
class ScaledSide:
    """The upper end base + (t - start) * scale of the nested intervals C_t(x), with scale > 0."""

    base: Floats
    scale: Floats | float
    start: Floats | float = 0.0

    def score(self, y: Floats) -> Floats:
        excess = y - self.base
        with np.errstate(over="ignore", under="ignore"):
            steps = excess / self.scale
        # The score grows with (y - base) / scale. If that ratio underflows to zero, use a tiny
        # number of the same sign, so that a y just above `base` does not count as covered by a
        # bound at `base`.
        return self.start + np.where(steps == 0, np.sign(excess) * _TINY, steps)

    def bound(self, t: Floats) -> Floats:
        with np.errstate(all="ignore"):
            guess = self.base + (t - self.start) * self.scale
            slack = 2 * _EPSILON * (np.abs(self.base) + np.abs(t) * self.scale)
            slack += 2 * _TINY * (1 + self.scale)
            return largest_accepted(lambda y: self.score(y) <= t, guess - slack, guess + slack)


@dataclass(frozen=True)
class LimitedSide:
    """An upper bound base + t * scale(x), capped by a ceiling that grows equally for all rows.

    Calibration rows whose scale is nearly zero can need a huge threshold t. Without the ceiling,
    that t would multiply the other rows' larger scales and inflate their intervals.
    """

    scaled: ScaledSide
    ceiling: ScaledSide

    @classmethod
    def from_scaled(cls, side: ScaledSide, reach: float, min_scale: float) -> "LimitedSide":
        """Cap `side` at `reach` above its base, or at a fixed multiple of its scale if more.

        `reach` is in the units of y. The cap itself rises by `min_scale` per unit of t.
        """
        distance = np.maximum(reach, _MIN_SCALES_OF_REACH * side.scale)
        return cls(side, ScaledSide(side.base + distance, min_scale, side.start))

    def score(self, y: Floats) -> Floats:
        return np.maximum(self.scaled.score(y), self.ceiling.score(y))

    def bound(self, t: Floats) -> Floats:
        return np.minimum(self.scaled.bound(t), self.ceiling.bound(t))


def limited(side: ScaledSide, reach: float, min_scale: float) -> Side:
    """Return `side` with slower growth once it is far above its base, if `reach` is finite.

    `reach` is the least distance, in the units of y, at which growth can slow to `min_scale` per
    unit of t.
    """
    return side if np.isinf(reach) else LimitedSide.from_scaled(side, reach, min_scale)


@dataclass(frozen=True)
class PiecewiseSide:
    """An end of the nested intervals C_t(x) that is `inwards` for t < `start`, and else `outwards`.

    The two must give the same bound at t = `start`.
    """

    inwards: Side
    outwards: Side
    start: Floats | float = 0.0

    def score(self, y: Floats) -> Floats:
        scores = self.outwards.score(y)
        # A y at or below the bound at `start` has a score of at most `start` on both pieces.
        return np.where(scores <= self.start, np.minimum(self.inwards.score(y), self.start), scores)

    def bound(self, t: Floats) -> Floats:
        return np.where(t < self.start, self.inwards.bound(t), self.outwards.bound(t))


@dataclass(frozen=True)
class OrderStatisticSide:
    """An upper bound that is the t-th smallest of the B members' estimates, as in UACQR-P.

    The bound is -inf for t < 1. For t > B it is the largest estimate plus (t - B) * s, where s is
    the members' standard deviation, but at least `min_tail_scale`. With `min_tail_scale=None` the
    bound instead jumps to infinity at t = B + 1, as in the paper.

    Out of bag, only m of the B members were fitted without a given row. The j-th smallest of their
    estimates is then the bound at t = j (B + 1) / (m + 1), the expected rank of that estimate among
    all B. This makes the scores of rows with different m comparable, so that one threshold serves
    all rows.
    """

    members: Members
    min_tail_scale: float | None
    #: The distance past the largest estimate, in the units of y, up to which the bound is sure to
    #: grow in proportion to the members' standard deviation. Further out, `LimitedSide` caps it.
    reach: float = np.inf

    def _index_of_rank(self, rank: Ints) -> Floats:
        """Return the UACQR-P parameter t at which the bound is the `rank`-th smallest estimate.

        It equals `rank` unless a row has only some of the ensemble members, as it does out of bag.
        """
        return rank * (self.members.n_members + 1) / (self.members.n_visible + 1)

    def _tail(self, rows: Ints, min_scale: float) -> Side:
        """Return the UACQR-P bound of `rows` for t beyond the number of ensemble members.

        It starts at the largest of the members' estimates, and grows per unit of t by their
        standard deviation, or by `min_scale` if that is larger.
        """
        members = self.members.take(rows)
        side = ScaledSide(
            members.order_statistic(members.n_visible),
            np.maximum(members.std(), min_scale),
            members.n_members,
        )
        return limited(side, self.reach, min_scale)

    def score(self, y: Floats) -> Floats:
        below = self.members.count_below(y)
        scores = self._index_of_rank(below + 1)
        beyond = np.flatnonzero(below == self.members.n_visible)
        if self.min_tail_scale is not None and len(beyond):
            past_last = np.nextafter(float(self.members.n_members), np.inf)
            scores[beyond] = np.maximum(
                self._tail(beyond, self.min_tail_scale).score(y[beyond]), past_last
            )
        return scores

    def rank_at(self, t: Floats) -> Ints:
        """Return which of each row's sorted member estimates is its UACQR-P bound at parameter `t`.

        Ranks run from 1 to m, the number of the B ensemble members that the row may use. Rank 0
        stands for a bound below all estimates, and m + 1, for t >= B + 1, for one above all.
        """
        size, total = self.members.n_visible, self.members.n_members
        rank = np.rint(np.clip(t, 0, total + 1) * (size + 1) / (total + 1)).astype(np.intp)
        return rank - (self._index_of_rank(rank) > t)

    def bound(self, t: Floats) -> Floats:
        size, total, rank = self.members.n_visible, self.members.n_members, self.rank_at(t)
        bounds = np.where(rank < 1, -np.inf, self.members.order_statistic(np.clip(rank, 1, size)))
        if self.min_tail_scale is None:
            return np.where(rank > size, np.inf, bounds)
        beyond = np.flatnonzero(t > total)
        if len(beyond):
            bounds[beyond] = self._tail(beyond, self.min_tail_scale).bound(t[beyond])
        return bounds


@dataclass(frozen=True)
class LinkedSide:
    """An interval end on a transformed scale: y is mapped by `link.forward` before it is scored.

    The map is either a transformation of the target, such as a logarithm, or the shift and
    rescaling that `update` applies to follow drift.
    """

    side: Side
    link: Link | Adjustment
    #: 1 for an upper end. -1 for a lower end, which is stored as an upper bound for -y, while
    #: `link` expects y.
    sign: float = 1.0

    def score(self, y: Floats) -> Floats:
        return self.side.score(self.sign * self.link.forward(self.sign * y))

    def bound(self, t: Floats) -> Floats:
        guess = self.sign * self.link.inverse(self.sign * self.side.bound(t))
        with np.errstate(all="ignore"):
            slack = 64 * _EPSILON * np.abs(guess) + _TINY
            return largest_accepted(lambda y: self.score(y) <= t, guess - slack, guess + slack)


@dataclass(frozen=True)
class Family:
    """For each row, the nested family of intervals [q_lo(x, t), q_hi(x, t)], growing with t."""

    #: The lower end of the intervals, written as an upper bound for -y.
    lower: Side
    upper: Side
    #: Computes a central value for each row, which is reported in place of an empty interval. It is
    #: a function so that the work is done only when some interval is empty.
    centre: Callable[[], Floats]

    def mapped_through(self, link: Link | Adjustment | None) -> "Family":
        """Return the family with its bounds mapped by `link.inverse`, or unchanged for None.

        `link` is a transformation of the target, or the shift and rescaling that `update` applies.
        """
        if link is None:
            return self
        return Family(
            lower=LinkedSide(self.lower, link, sign=-1.0),
            upper=LinkedSide(self.upper, link),
            centre=lambda: link.inverse(self.centre()),
        )

    def scores(self, y: Floats) -> Ends[Floats]:
        """Return each row's two one-sided conformity scores for the targets `y`."""
        return Ends(lower=self.lower.score(-y), upper=self.upper.score(y))

    def bounds(self, t_lower: Floats, t_upper: Floats) -> Ends[Floats]:
        """Return each row's lower and upper bound, each at its own threshold.

        Where the interval is empty, the lower bound exceeds the upper one.
        """
        return Ends(lower=0.0 - self.lower.bound(t_lower), upper=self.upper.bound(t_upper))


def as_intervals(
    bounds: Ends[Floats], centre: Callable[[], Floats], *, swap_crossed: bool
) -> Floats:
    """Stack the bounds into intervals of shape (n_rows, 2), and replace the empty intervals.

    An empty interval becomes a single point: the row's `centre`, clipped to lie between the crossed
    bounds. With `swap_crossed`, finite crossed bounds are swapped instead.
    """
    lower, upper = bounds.lower, bounds.upper
    intervals = np.column_stack([lower, upper])
    empty = (lower > upper) | np.isposinf(lower) | np.isneginf(upper)
    if empty.any():
        point = centre()[empty]
        between = np.clip(point, upper[empty], lower[empty])
        intervals[empty] = np.where(np.isfinite(between), between, point)[:, None]
    if swap_crossed:
        crossed = are_crossed(bounds)
        intervals[crossed] = np.column_stack([upper, lower])[crossed]
    return intervals


def are_crossed(bounds: Ends[Floats]) -> Bools:
    """Return whether each row's bounds are finite and cross by more than a rounding error."""
    with np.errstate(invalid="ignore"):
        overlap = bounds.lower - bounds.upper
        return np.isfinite(overlap) & (overlap > 8 * np.abs(np.spacing(bounds.upper)))
