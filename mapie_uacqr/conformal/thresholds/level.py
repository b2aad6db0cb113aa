"""Derive the thresholds of an interval's two ends from one group's scores at one confidence level.

Each calibration row has a conformity score for the lower end and one for the upper end. The ends
can share one threshold, the conformal quantile of the larger of the two scores. Or each end gets
its own threshold, and the two divide the miscoverage rate between them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mapie_uacqr.conformal.thresholds.adaptive import (
    AdaptiveSettings,
    AlphaShift,
    needs_infinite_threshold,
    shifted_alpha,
)
from mapie_uacqr.conformal.thresholds.likelihood_ratios import require_enough_weight
from mapie_uacqr.conformal.thresholds.quantile import SortedScores, Weights
from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.utils.aliases import Bools, Floats


def exceeds(scores: Floats, thresholds: Floats) -> Bools:
    """Return whether each row's score is above the threshold, that is, the row is not covered.

    Scores of shape (n_rows, n_targets) count as above if the score of any target is.
    """
    return np.count_nonzero((scores > thresholds).reshape(len(scores), -1), axis=1) > 0


@dataclass(frozen=True)
class Threshold:
    """The conformal quantile of some calibration scores at one miscoverage rate."""

    scores: SortedScores
    #: The miscoverage rate: the probability with which a new score may exceed the threshold.
    alpha: Fraction
    #: Whether adaptive conformal inference has lowered the miscoverage rate below 1 / (n + 1),
    #: where the threshold of n scores is infinite. The field `alpha` then holds 1 / (n + 1), so
    #: that the largest score is used if infinite bounds are not allowed.
    wants_infinite: bool = False

    def for_rows(self, ratios: Floats | None, draws: Floats | None, allow_infinite: bool) -> Floats:
        """Return the threshold of each new row, or a single value if all rows share it.

        `ratios` are the new rows' likelihood ratios for weighted conformal prediction, and `draws`
        their uniform random numbers for randomized thresholds. Either may be None. Without
        `allow_infinite`, a ratio that would make the threshold infinite raises an error.
        """
        if allow_infinite and self.wants_infinite:
            return np.array(np.inf)
        if ratios is None:
            return self.scores.threshold(self.alpha, draws=draws)
        if not allow_infinite:
            require_enough_weight(self.scores, self.alpha, ratios)
        return self.scores.threshold(self.alpha, ratios, draws)

    def misses(self, scores: Floats, draws: Floats | None, *, with_ties: bool) -> Floats:
        """Return each row's miscoverage indicator: 1 if its score exceeds the threshold, else 0.

        With `with_ties`, a score equal to a non-randomized threshold gets a fractional value: the
        proportion of the calibration scores tied there that rank above ceil((1 - alpha)(n + 1)).
        """
        threshold = self.scores.threshold(self.alpha, draws=draws)
        missed = exceeds(scores, threshold).astype(float)
        if with_ties and draws is None and scores.ndim == 1:
            missed[scores == threshold] = self.scores.tie_miss_fraction(self.alpha)
        return missed


class ThresholdFloor(NamedTuple):
    """A lower limit on the threshold, for targets with point masses such as many zeros.

    An end of the interval that rests on a point mass at the edge of y's range cannot miss, so
    calibration would narrow the interval until the other end had all the allowed misses. With this
    limit, it may narrow the uncalibrated interval only to the threshold for the smaller miscoverage
    rate `alpha_fraction` * alpha. The default values impose no limit.
    """

    #: The value of t at which the nested family of intervals gives the uncalibrated interval.
    neutral_index: float = -math.inf
    #: If y has point masses, calibration may narrow the uncalibrated interval only until it misses
    #: this fraction of alpha, so that one end does not take all the misses.
    alpha_fraction: Fraction = Fraction(0)

    def minimum_for(self, threshold: Threshold) -> float:
        """Return the smallest value that `threshold` is allowed to take."""
        if not self.alpha_fraction:
            return self.neutral_index
        conservative = threshold.scores.threshold(
            threshold.alpha * self.alpha_fraction, weights=0.0
        )
        return min(self.neutral_index, float(conservative))


@dataclass(frozen=True, kw_only=True)
class LevelScores:
    """One group's calibration scores at one confidence level, and the thresholds that they give.

    The scores are sorted when a threshold first needs them, and the result is cached.
    """

    #: The nominal miscoverage rate.
    alpha: Fraction
    #: Each row's conformity score at the lower and at the upper end.
    scores: Ends[Floats]
    #: The number of clusters among the rows. Without cluster IDs, the number of rows.
    n_clusters: int
    #: The rows' weights in the conformal quantile. None means equal weights.
    weights: Weights | None
    #: A function that takes one score per row, and returns them sorted with the rows' weights.
    sort: Callable[[Floats], SortedScores]
    #: Whether each row is an outlier, whose score adaptive conformal inference must not select as
    #: the threshold. None if updates have marked no rows.
    is_outlier: Bools | None
    #: What adaptive conformal inference has added to the miscoverage rate. None before the group's
    #: first update.
    shift: AlphaShift | None
    adaptation: AdaptiveSettings
    #: How alpha is divided when, after updates, nearly all misses lie at one end and each end gets
    #: its own threshold: equally if True, and otherwise in proportion to the ends' misses.
    equal_tails: bool

    def _shifted_threshold(self, scores: SortedScores, alpha: Fraction, shift: float) -> Threshold:
        """Return the threshold at `alpha`, plus any `shift` from adaptive conformal inference."""
        if self.shift is None:
            return Threshold(scores, alpha)
        n_scores = self.n_clusters
        rate = shifted_alpha(alpha, shift, n_scores)
        if self.is_outlier is not None:
            # An outlier's score must not become the threshold. So the adaptive miscoverage rate may
            # fall only to where the threshold is the largest of the other scores. If outliers are
            # more frequent than alpha, the rate may not fall below alpha.
            weights = 1 if self.weights is None else self.weights.values
            n_outliers = math.ceil(np.sum(weights * self.is_outlier))
            if n_outliers:
                rate = max(rate, min(alpha, Fraction(n_outliers + 1, n_scores + 1)))
        return Threshold(scores, rate, needs_infinite_threshold(alpha, shift, n_scores))

    @property
    def two_sided_scores(self) -> Floats:
        """The larger of each row's lower and upper score, which is its two-sided score."""
        return np.maximum(self.scores.lower, self.scores.upper)

    @cached_property
    def _sorted_two_sided(self) -> SortedScores:
        return self.sort(self.two_sided_scores)

    @property
    def nominal_threshold(self) -> Floats:
        """The threshold shared by both ends at the user's alpha, without online adaptation."""
        return self._sorted_two_sided.threshold(self.alpha)

    def _count_misses(self, scores: Floats) -> int:
        """Return the rounded total weight of `scores` above the threshold at the user's alpha."""
        missed = exceeds(scores, self.nominal_threshold)
        return round(float(missed.sum() if self.weights is None else self.weights.values @ missed))

    @cached_property
    def per_side(self) -> Ends[Threshold]:
        """A separate threshold for each end, each at half of the miscoverage rate."""
        shift = self.shift or AlphaShift()
        return Ends(
            lower=self._shifted_threshold(
                self.sort(self.scores.lower), self.alpha / 2, shift.lower
            ),
            upper=self._shifted_threshold(
                self.sort(self.scores.upper), self.alpha / 2, shift.upper
            ),
        )

    @cached_property
    def min_sum(self) -> Ends[Threshold]:
        """A separate threshold for each end, with alpha divided so as to minimize their sum.

        As in MAPIE's `optimize_beta`, the lower end gets the rate beta and the upper end alpha -
        beta, with beta chosen from a grid. The calibration scores choose beta, so the coverage
        guarantee is only approximate.
        """
        lower, upper = self.per_side.lower.scores, self.per_side.upper.scores
        min_rate = Fraction(1, round(lower.total) + 1)
        betas = np.linspace(float(min_rate), float(self.alpha), 100)
        sums = np.quantile(self.scores.upper, 1 - float(self.alpha) + betas, method="higher")
        sums -= np.quantile(-self.scores.lower, betas, method="lower")
        beta = min_rate + (self.alpha - min_rate) * Fraction(int(sums.argmin()), len(betas) - 1)
        return Ends(Threshold(lower, beta), Threshold(upper, max(self.alpha - beta, min_rate)))

    @cached_property
    def joint(self) -> Ends[Threshold]:
        """The default: one threshold for both ends, from the larger of each row's two scores.

        If the group has had updates and nearly all of its misses lie at one end, each end gets a
        separate threshold instead.
        """
        shift, ends, n_scores = self.shift or AlphaShift(), self.scores, self.n_clusters
        both = self._shifted_threshold(self._sorted_two_sided, self.alpha, shift.both)
        if not shift.both:
            return Ends(lower=both, upper=both)
        misses = Ends(self._count_misses(ends.lower), self._count_misses(ends.upper))
        if not self.adaptation.are_imbalanced(misses):
            return Ends(lower=both, upper=both)
        if self.equal_tails:
            lower_rate = upper_rate = shifted_alpha(self.alpha / 2, shift.both / 2, n_scores)
        else:
            # Give each end its own threshold, with a part of the miscoverage rate proportional to
            # its misses so far, because these intervals are not meant to have equal tails.
            min_rate = Fraction(1, n_scores + 1)
            lower_fraction = Fraction(misses.lower, misses.lower + misses.upper)
            lower_rate = max(min(lower_fraction * both.alpha, both.alpha - min_rate), min_rate)
            upper_rate = max(both.alpha - lower_rate, min_rate)
        return Ends(
            lower=Threshold(self.per_side.lower.scores, lower_rate, both.wants_infinite),
            upper=Threshold(self.per_side.upper.scores, upper_rate, both.wants_infinite),
        )
