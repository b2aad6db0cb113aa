"""The one way from scores to a cutoff: their weighted conformal quantile, plain or randomized.

It is that of Tibshirani, Barber, Candès and Ramdas (2019). Equal weights give the usual rank.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from ..support.aliases import Floats


class UnboundedError(ValueError):
    """A bound would be infinite, and the caller has not allowed that."""

    def __init__(self, cause: str) -> None:
        super().__init__(cause)
        #: The message for a function that does not take `allow_infinite_bounds`.
        self.cause = cause

    def __str__(self) -> str:
        return f"{self.cause} Or pass allow_infinite_bounds=True."


@contextmanager
def bounds_must_be_finite() -> Iterator[None]:
    """Leave `allow_infinite_bounds` out of the errors of a function that does not take it."""
    try:
        yield
    except UnboundedError as error:
        raise ValueError(error.cause) from None


def conformal_rank(n_scores: int, alpha: Fraction) -> int:
    """Return k = ceil((1 - alpha)(n + 1)), in exact arithmetic. It can be n + 1."""
    return math.ceil((1 - alpha) * (n_scores + 1))


def rows_needed(alpha: Fraction) -> int:
    """Return the fewest scores that give a finite cutoff."""
    return math.ceil(1 / alpha) - 1


def require_rows(alpha: Fraction, per_side: bool, n_rows: int, whose: str = "") -> None:
    """Raise if the cutoff of `n_rows` scores would be infinite."""
    needed = rows_needed(alpha / 2 if per_side else alpha)
    if n_rows < needed:
        raise UnboundedError(
            f"Too few calibration rows{whose}: a confidence level of {float(1 - alpha):g}"
            f"{' with one cutoff per side' if per_side else ''} needs at least {needed}, and "
            f"there are {n_rows}. Add calibration rows, or lower the level."
        )


def just_below(score: Any) -> Any:
    """Return the cutoff that admits what is strictly below a finite score."""
    return np.where(np.isinf(score), score, np.nextafter(score, -np.inf))


@dataclass(frozen=True)
class SortedScores:
    """Weighted scores, sorted once. A new row's own weight is a mass at infinity."""

    #: The distinct scores, ascending, and then infinity.
    values: Floats
    #: The weight below each of `values`, and then of all scores once more.
    below: Floats
    #: The weight that counts as one, so that sums of equal weights are exact.
    heaviest: float

    @classmethod
    def of(cls, scores: Floats, weights: Floats | None = None) -> "SortedScores":
        """Sort scores. None weighs each by one."""
        if weights is None:
            heaviest = 1.0
            values, mass = np.unique(scores, return_counts=True)
        else:
            heaviest = weights.max()
            values, positions = np.unique(scores, return_inverse=True)
            mass = np.bincount(positions, weights / heaviest)
        up_to = np.cumsum(mass)
        return cls(np.append(values, np.inf), np.concatenate([[0.0], up_to, up_to[-1:]]), heaviest)

    @property
    def total(self) -> float:
        """The weight of all scores, in multiples of the heaviest."""
        return self.below[-1]

    def cutoff(
        self, alpha: Fraction, weights: Floats | float = 1.0, draws: Floats | None = None
    ) -> Floats:
        """Return the largest score whose p-value exceeds `alpha`, for new rows of these weights.

        A draw is the share of the ties, and of the row's own weight, that the p-value counts.
        One weight without draws gives one cutoff, which serves any number of rows.
        """
        level, own = 1 - alpha, weights / self.heaviest
        left_out = 0.0 if draws is None else 1 - draws
        # In multiples of the denominator, whole weights compare exactly.
        denominator = float(level.denominator)
        below = self.below * denominator
        needed = float(level.numerator) * (self.total + own) - left_out * own * denominator
        at = np.searchsorted(below[1:-1], needed)
        admitted = below[at] + left_out * (below[at + 1] - below[at]) < needed
        cutoffs = np.where(admitted, self.values[at], just_below(self.values[at]))
        return np.where(needed > 0, cutoffs, -np.inf)

    def share_up_to(self, scores: Floats, weights: Floats | float = 1.0) -> Floats:
        """Return, for each new row, the share of the weight at or below its score."""
        mass = self.below[np.searchsorted(self.values[:-1], scores, side="right")]
        return mass / (self.total + weights / self.heaviest)
