"""The shapes that one end of a nested family of intervals can take.

Everything here is written for the upper end. The lower end is the upper end of -y.

All shapes keep one contract to the last bit: y <= bound(t) exactly when
score(y) <= t. Whole-number and zero-inflated targets put many rows right on a
bound, where a rounding error would cost real coverage.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mapie_uacqr.estimates.adjustment import Move
from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.estimates.link import Link
from mapie_uacqr.estimates.members import Members
from mapie_uacqr.utils.aliases import Bools, Floats, Ints
from mapie_uacqr.utils.bisection import last_admitted

_EPSILON = np.finfo(np.float64).eps
_TINY = np.finfo(np.float64).smallest_subnormal


class Side(Protocol):
    """An upper bound for each row that never falls as the index t grows."""

    def score(self, y: Floats) -> Floats:
        """Return the smallest t whose bound reaches `y`."""

    def bound(self, t: Floats) -> Floats:
        """Return the largest y whose score is at most `t`."""


@dataclass(frozen=True)
class ScaledSide:
    """The bound base + (t - start) * scale, for a positive scale."""

    base: Floats
    scale: Floats | float
    start: float = 0.0

    def score(self, y: Floats) -> Floats:
        excess = y - self.base
        with np.errstate(over="ignore", under="ignore"):
            steps = excess / self.scale
        # The division can underflow to zero, which is the score of the base alone.
        return self.start + np.where(steps == 0, np.sign(excess) * _TINY, steps)

    def bound(self, t: Floats) -> Floats:
        with np.errstate(all="ignore"):
            guess = self.base + (t - self.start) * self.scale
            slack = 2 * _EPSILON * (np.abs(self.base) + np.abs(t) * self.scale)
            slack += 2 * _TINY * (1 + self.scale)
            return last_admitted(lambda y: self.score(y) <= t, guess - slack, guess + slack)


@dataclass(frozen=True)
class BentSide:
    """One side for a negative t, and another for the rest. They have the same bound at zero."""

    inwards: Side
    outwards: Side

    def score(self, y: Floats) -> Floats:
        scores = self.outwards.score(y)
        return np.where(scores < 0, self.inwards.score(y), scores)

    def bound(self, t: Floats) -> Floats:
        return np.where(t < 0, self.inwards.bound(t), self.outwards.bound(t))


@dataclass(frozen=True)
class LadderSide:
    """The bound is the t-th smallest of B members.

    Past the last member it moves on by the members' standard deviation, at least `floor`,
    for each unit of t. With `floor=None` it jumps to infinity at t = B + 1 instead.

    A row that sees only m of the members puts its j-th at t = j (B + 1) / (m + 1), where
    that member is expected among all B. Such rows then share a threshold.
    """

    members: Members
    floor: float | None

    def _index(self, rank: Ints) -> Floats:
        return rank * (self.members.total + 1) / (self.members.size + 1)

    def _tail(self, rows: Ints, floor: float) -> ScaledSide:
        members = self.members.of_rows(rows)
        return ScaledSide(
            members.smallest(members.size), np.maximum(members.std(), floor), members.total
        )

    def score(self, y: Floats) -> Floats:
        below = self.members.count_below(y)
        scores = self._index(below + 1)
        beyond = np.flatnonzero(below == self.members.size)
        if self.floor is not None and len(beyond):
            past_last = np.nextafter(float(self.members.total), np.inf)
            scores[beyond] = np.maximum(self._tail(beyond, self.floor).score(y[beyond]), past_last)
        return scores

    def rank_at(self, t: Floats) -> Ints:
        """Return how many of each row's members stand at or below `t`."""
        size, total = self.members.size, self.members.total
        rank = np.rint(np.clip(t, 0, total + 1) * (size + 1) / (total + 1)).astype(np.intp)
        return rank - (self._index(rank) > t)

    def bound(self, t: Floats) -> Floats:
        size, total, rank = self.members.size, self.members.total, self.rank_at(t)
        bounds = np.where(rank < 1, -np.inf, self.members.smallest(np.clip(rank, 1, size)))
        if self.floor is None:
            return np.where(rank > size, np.inf, bounds)
        beyond = np.flatnonzero(t > total)
        if len(beyond):
            bounds[beyond] = self._tail(beyond, self.floor).bound(t[beyond])
        return bounds


@dataclass(frozen=True)
class LinkedSide:
    """A side on the model's scale as a side on the target's, or a side as it is moved."""

    side: Side
    link: Link | Move
    #: -1 for a lower end, which is written for -y.
    sign: float = 1.0

    def score(self, y: Floats) -> Floats:
        return self.side.score(self.sign * self.link.forward(self.sign * y))

    def bound(self, t: Floats) -> Floats:
        guess = self.sign * self.link.inverse(self.sign * self.side.bound(t))
        with np.errstate(all="ignore"):
            slack = 64 * _EPSILON * np.abs(guess) + _TINY
            return last_admitted(lambda y: self.score(y) <= t, guess - slack, guess + slack)


@dataclass(frozen=True)
class Family:
    """A nested family of intervals for each row."""

    #: The lower end, as the upper end of -y.
    lower: Side
    upper: Side
    #: Returns the point that an empty interval collapses towards. It is rarely needed.
    centre: Callable[[], Floats]

    def through(self, link: Link | Move | None) -> "Family":
        """Return this family on the target's scale, or moved."""
        if link is None:
            return self
        return Family(
            lower=LinkedSide(self.lower, link, sign=-1.0),
            upper=LinkedSide(self.upper, link),
            centre=lambda: link.inverse(self.centre()),
        )

    def scores(self, y: Floats) -> Ends[Floats]:
        """Return each row's score at each end."""
        return Ends(lower=self.lower.score(-y), upper=self.upper.score(y))

    def bounds(self, t_lower: Floats, t_upper: Floats) -> Ends[Floats]:
        """Return the two ends at their thresholds. They cross where the interval is empty."""
        return Ends(lower=0.0 - self.lower.bound(t_lower), upper=self.upper.bound(t_upper))


def as_intervals(bounds: Ends[Floats], centre: Callable[[], Floats], *, spans: bool) -> Floats:
    """Return shape (n_rows, 2). An empty interval `spans` its crossed ends, or is a point there."""
    lower, upper = bounds.lower, bounds.upper
    intervals = np.column_stack([lower, upper])
    empty = (lower > upper) | np.isposinf(lower) | np.isneginf(upper)
    if empty.any():
        point = centre()[empty]
        between = np.clip(point, upper[empty], lower[empty])
        intervals[empty] = np.where(np.isfinite(between), between, point)[:, None]
    if spans:
        crossed = are_crossed(bounds)
        intervals[crossed] = np.column_stack([upper, lower])[crossed]
    return intervals


def are_crossed(bounds: Ends[Floats]) -> Bools:
    """Tell where finite ends have passed each other, by more than the rounding of a threshold."""
    with np.errstate(invalid="ignore"):
        overlap = bounds.lower - bounds.upper
        return np.isfinite(overlap) & (overlap > 8 * np.abs(np.spacing(bounds.upper)))
