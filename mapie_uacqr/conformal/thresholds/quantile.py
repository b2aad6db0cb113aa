"""The weighted conformal quantile, by which every threshold is computed from scores.

Given scores s_i with weights w_i, and a new row of weight w, the threshold is the 1 - alpha
quantile of the distribution with mass proportional to w_i at each s_i and to w at infinity
(Tibshirani, Barber, Candès and Ramdas, 2019). Equal weights give the k-th smallest score, with k =
ceil((1 - alpha)(n + 1)). Weights that sum to one within each cluster give hierarchical conformal
prediction (Lee, Barber and Willett, 2023).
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
    """Raised when a bound would be infinite, and the caller has not allowed infinite bounds."""

    @property
    def cause(self) -> str:
        """The error message without the advice to pass `allow_infinite_bounds=True`."""
        return self.args[0]

    def __str__(self) -> str:
        first, line_break, notes = self.cause.partition("\n")
        return f"{first} Or pass allow_infinite_bounds=True.{line_break}{notes}"


@contextmanager
def bounds_must_be_finite() -> Iterator[None]:
    """Turn an `UnboundedError` into a `ValueError` that does not suggest `allow_infinite_bounds`.

    Use this context inside public functions that have no such argument.
    """
    try:
        yield
    except UnboundedError as error:
        raise ValueError(error.cause) from None


def conformal_rank(n_scores: int, alpha: Fraction) -> int:
    """Return the threshold's rank k = ceil((1 - alpha)(n + 1)), computed in exact arithmetic.

    The rank is n + 1 if the scores are too few for a finite threshold.
    """
    return math.ceil((1 - alpha) * (n_scores + 1))


def rows_needed(alpha: Fraction) -> int:
    """Return the smallest number of scores that gives a finite threshold at the rate `alpha`."""
    return math.ceil(1 / alpha) - 1


def is_upper(quantile: Fraction) -> bool:
    """Return whether a quantile is calibrated as an upper bound on y, as it is from 0.5 up.

    A quantile below 0.5 is calibrated as a lower bound.
    """
    return 2 * quantile >= 1


def require_rows(
    alpha: Fraction, per_side: bool, count: int, unit_name: str = "rows", group_suffix: str = ""
) -> None:
    """Raise if `count` calibration rows or clusters are too few for a finite threshold.

    With `per_side`, each end is calibrated at alpha / 2. In the message, `unit_name` says what is
    counted, and `group_suffix` names the group.
    """
    needed = rows_needed(alpha / 2 if per_side else alpha)
    if count < needed:
        raise UnboundedError(
            f"Too few calibration {unit_name}{group_suffix}: a confidence level of "
            f"{float(1 - alpha):g}"
            f"{' with one threshold per side' if per_side else ''} needs at least {needed}, and "
            f"there are {count}. Add calibration {unit_name}, or lower the level."
            f"{' Or pool small groups under one label.' if group_suffix else ''}"
        )


def require_finite(bounds: Floats) -> None:
    """Raise if any bound is infinite, although there were enough calibration rows.

    The remaining cause is infinite scores, from targets outside the domain of a target transform.
    """
    if np.isinf(bounds).any():
        raise UnboundedError(
            "A bound is infinite, because too many calibration targets lie outside the domain of "
            "the target's transform, as zero does under a logarithm. Choose a transform that takes "
            "them, such as log1p."
        )


def just_below(score: Any) -> Any:
    """Return the next float below each score, so that `s <= result` means `s < score`.

    Infinite scores are returned unchanged.
    """
    return np.where(np.isinf(score), score, np.nextafter(score, -np.inf))


@dataclass(frozen=True)
class Weights:
    """The weights of the calibration scores in a conformal quantile."""

    #: One weight for each calibration row.
    values: Floats
    #: All weights are divided by this value, so that equal weights become 1 and sum exactly.
    reference: float
    #: The rounding error allowed in a sum of weights, on the scale where equal weights are 1 each.
    tolerance: float = 0.0

    @classmethod
    def from_ratios(cls, ratios: Floats) -> "Weights":
        """Return weights equal to the rows' likelihood ratios."""
        return cls(ratios, reference=ratios.max())

    @classmethod
    def from_clusters(cls, clusters: Ints) -> "Weights":
        """Return the weight 1 / (size of its cluster) for each row, so each cluster counts once."""
        return cls(cluster_weights(clusters), reference=1.0, tolerance=1e-12 * len(clusters))


@dataclass(frozen=True)
class SortedScores:
    """The weighted empirical distribution of calibration scores, for conformal quantiles."""

    #: The distinct scores in ascending order, followed by infinity for the new row's mass.
    values: Floats
    #: Entry i is the weight of the scores before `values[i]`. One extra entry at the end repeats
    #: the total weight.
    cumulative: Floats
    #: The calibration rows' weights were divided by this value, so that equal weights are 1 each. A
    #: new row's weight is divided by it too, to be on the same scale.
    reference: float = 1.0
    #: The rounding error allowed when testing whether the scores' cumulative weight reaches
    #: 1 - alpha of the total, so that an inexact sum does not raise the threshold by one score.
    tolerance: float = 0.0

    @classmethod
    def from_scores(cls, scores: Floats, weights: Weights | None = None) -> "SortedScores":
        """Sort the scores and accumulate their weights. Without `weights`, each has weight 1."""
        if weights is None:
            ordered = np.concatenate([np.sort(scores), [np.inf]])
            is_first = np.ones(len(ordered), dtype=bool)
            is_first[1:-1] = ordered[1:-1] != ordered[:-2]
            cumulative = np.concatenate([is_first.nonzero()[0], [len(scores)]], dtype=float)
            return cls(ordered[is_first], cumulative)
        values, positions = np.unique(scores, return_inverse=True)
        up_to = np.cumsum(np.bincount(positions, weights.values / weights.reference))
        cumulative = np.concatenate([[0.0], up_to, up_to[-1:]])
        return cls(np.append(values, np.inf), cumulative, weights.reference, weights.tolerance)

    @property
    def total(self) -> float:
        """The total weight of the scores, on the scale where equal weights are 1 each."""
        return self.cumulative[-1]

    def rank(self, alpha: Fraction) -> float:
        """Return the cumulative weight that the non-randomized threshold must reach.

        The new row has weight 1. With equal weights the result is the conformal rank k, and with
        cluster weights it is (1 - alpha)(n_clusters + 1).
        """
        if not self.tolerance:
            return conformal_rank(round(self.total), alpha)
        return float(1 - alpha) * (self.total + 1) - self.tolerance

    def threshold(
        self, alpha: Fraction, weights: Floats | float = 1.0, draws: Floats | None = None
    ) -> Floats:
        """Return the largest score that a new row can have with a conformal p-value above `alpha`.

        For a new row of weight w, the p-value of a score s is

            (weight of scores above s + u * (weight of scores equal to s + w)) / (total + w).

        `weights` holds w, and `draws` holds each new row's uniform random number u. Without
        `draws`, u is 1. The result is a scalar if `weights` is a scalar and there are no draws, and
        otherwise has one value per new row.
        """
        new_weight = weights / self.reference
        left_out = 0.0 if draws is None else 1 - draws
        # The threshold is the first score whose cumulative weight reaches 1 - alpha of the total.
        # Multiply both sides by alpha's denominator, so that with integer weights no rounding error
        # can select a neighbouring score.
        denominator = float(alpha.denominator)
        level, cumulative = (
            float(alpha.denominator - alpha.numerator),
            self.cumulative * denominator,
        )
        needed = level * (self.total + new_weight) - left_out * new_weight * denominator
        needed = needed - self.tolerance * denominator
        position = np.searchsorted(cumulative[1:-1], needed)
        if draws is None:
            return self.values[position]
        admitted = (
            cumulative[position] + left_out * (cumulative[position + 1] - cumulative[position])
            < needed
        )
        thresholds = np.where(admitted, self.values[position], just_below(self.values[position]))
        return np.where(needed > 0, thresholds, -np.inf)

    def tie_miss_fraction(self, alpha: Fraction) -> float:
        """Return the fraction of the scores tied at the threshold that rank above the k-th.

        Here k = ceil((1 - alpha)(n + 1)), and scores count by their weights. Counting each tied
        score as this fraction of a miss removes the overcoverage that ties cause.
        """
        before, up_to = self.cumulative[self.values.searchsorted(self.threshold(alpha)) :][:2]
        return max(up_to - self.rank(alpha), 0) / (up_to - before or 1)

    def weight_below(self, scores: Floats) -> Floats:
        """Return the weight of the calibration scores strictly below each of the given scores."""
        return self.cumulative[np.searchsorted(self.values[:-1], scores)]

    def cdf(self, scores: Floats, weights: Floats | float = 1.0) -> Floats:
        """Return the conformal CDF value of each new row's score.

        The value is the weight of the calibration scores at or below the row's score, divided by
        the total weight including the new row's own, which `weights` holds.
        """
        mass = self.cumulative[np.searchsorted(self.values[:-1], scores, side="right")]
        return mass / (self.total + weights / self.reference)
