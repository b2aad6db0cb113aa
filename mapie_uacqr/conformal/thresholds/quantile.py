"""The one way from scores to a threshold: their weighted conformal quantile, plain or randomized.

It is that of Tibshirani, Barber, Candès and Ramdas (2019). Equal weights give the usual rank, and
those of clusters give hierarchical conformal prediction (Lee, Barber and Willett, 2023).
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from mapie_uacqr.data.rows.clusters import cluster_weights
from mapie_uacqr.utils.aliases import Floats, Ints


class UnboundedError(ValueError):
    """A bound would be infinite, and the caller has not allowed that."""

    @property
    def cause(self) -> str:
        """The message for a function that does not take `allow_infinite_bounds`."""
        return self.args[0]

    def __str__(self) -> str:
        first, line_break, notes = self.cause.partition("\n")
        return f"{first} Or pass allow_infinite_bounds=True.{line_break}{notes}"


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
    """Return the fewest scores that give a finite threshold."""
    return math.ceil(1 / alpha) - 1


def is_upper(quantile: Fraction) -> bool:
    """From the median up, a quantile is an upper bound. Below, it is a lower one."""
    return 2 * quantile >= 1


def require_rows(
    alpha: Fraction, per_side: bool, count: int, noun: str = "rows", whose: str = ""
) -> None:
    """Raise if the threshold of `count` rows or clusters would be infinite."""
    needed = rows_needed(alpha / 2 if per_side else alpha)
    if count < needed:
        raise UnboundedError(
            f"Too few calibration {noun}{whose}: a confidence level of {float(1 - alpha):g}"
            f"{' with one threshold per side' if per_side else ''} needs at least {needed}, and "
            f"there are {count}. Add calibration {noun}, or lower the level."
            f"{' Or pool small groups under one label.' if whose else ''}"
        )


def require_finite(bounds: Floats) -> None:
    """Raise for infinite bounds that enough calibration rows have given."""
    if np.isinf(bounds).any():
        raise UnboundedError(
            "A bound is infinite, because too many calibration targets lie outside the domain of "
            "the target's transform, as zero does under a logarithm. Choose a transform that takes "
            "them, such as log1p."
        )


def just_below(score: Any) -> Any:
    """Return the threshold that admits what is strictly below a finite score."""
    return np.where(np.isinf(score), score, np.nextafter(score, -np.inf))


@dataclass(frozen=True)
class Weights:
    """The weight of each score."""

    values: Floats
    #: The weight that counts as one, so that sums of equal weights are exact.
    reference: float
    #: What rounding may take from a sum of weights, in reference weights.
    slack: float = 0.0

    @classmethod
    def of_ratios(cls, ratios: Floats) -> "Weights":
        """Weigh rows by their likelihood ratios."""
        return cls(ratios, reference=ratios.max())

    @classmethod
    def of_clusters(cls, clusters: Ints) -> "Weights":
        """Share a weight of one among the rows of each cluster."""
        return cls(cluster_weights(clusters), reference=1.0, slack=1e-12 * len(clusters))


@dataclass(frozen=True)
class SortedScores:
    """Weighted scores, sorted once. A new row's own weight is a mass at infinity."""

    #: The distinct scores, ascending, and then infinity.
    values: Floats
    #: The weight below each of `values`, and then of all scores once more.
    below: Floats
    #: Those of `Weights`.
    reference: float = 1.0
    slack: float = 0.0

    @classmethod
    def of(cls, scores: Floats, weights: Weights | None = None) -> "SortedScores":
        """Sort scores. None weighs each by one."""
        if weights is None:
            ordered = np.concatenate([np.sort(scores), [np.inf]])
            is_first = np.ones(len(ordered), dtype=bool)
            is_first[1:-1] = ordered[1:-1] != ordered[:-2]
            below = np.concatenate([is_first.nonzero()[0], [len(scores)]], dtype=float)
            return cls(ordered[is_first], below)
        values, positions = np.unique(scores, return_inverse=True)
        up_to = np.cumsum(np.bincount(positions, weights.values / weights.reference))
        below = np.concatenate([[0.0], up_to, up_to[-1:]])
        return cls(np.append(values, np.inf), below, weights.reference, weights.slack)

    @property
    def total(self) -> float:
        """The weight of all scores, in reference weights."""
        return self.below[-1]

    def rank(self, alpha: Fraction) -> float:
        """Return the weight that must lie at or below the plain threshold, of rows or of clusters."""
        if not self.slack:
            return conformal_rank(round(self.total), alpha)
        return float(1 - alpha) * (self.total + 1) - self.slack

    def threshold(
        self, alpha: Fraction, weights: Floats | float = 1.0, draws: Floats | None = None
    ) -> Floats:
        """Return the largest score whose p-value exceeds `alpha`, for new rows of these weights.

        A draw is the share of the ties, and of the row's own weight, that the p-value counts.
        One weight without draws gives one threshold, which serves any number of rows.
        """
        own = weights / self.reference
        left_out = 0.0 if draws is None else 1 - draws
        # In multiples of the denominator, whole weights compare exactly.
        denominator = float(alpha.denominator)
        level, below = float(alpha.denominator - alpha.numerator), self.below * denominator
        needed = level * (self.total + own) - left_out * own * denominator
        needed = needed - self.slack * denominator
        at = np.searchsorted(below[1:-1], needed)
        if draws is None:
            return self.values[at]
        admitted = below[at] + left_out * (below[at + 1] - below[at]) < needed
        thresholds = np.where(admitted, self.values[at], just_below(self.values[at]))
        return np.where(needed > 0, thresholds, -np.inf)

    def spare_part(self, alpha: Fraction) -> float:
        """Return the part of the scores that tie at the plain threshold and lie past its rank."""
        below, up_to = self.below[self.values.searchsorted(self.threshold(alpha)) :][:2]
        return max(up_to - self.rank(alpha), 0) / (up_to - below or 1)

    def weight_below(self, scores: Floats) -> Floats:
        """Return the weight that lies strictly below each of these scores."""
        return self.below[np.searchsorted(self.values[:-1], scores)]

    def share_up_to(self, scores: Floats, weights: Floats | float = 1.0) -> Floats:
        """Return, for each new row, the share of the weight at or below its score."""
        mass = self.below[np.searchsorted(self.values[:-1], scores, side="right")]
        return mass / (self.total + weights / self.reference)
