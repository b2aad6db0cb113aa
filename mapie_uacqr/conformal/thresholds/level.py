"""One group's scores at one level, and the threshold that each end of an interval takes from them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mapie_uacqr.conformal.thresholds.adaptive import Adaptation, Shift, finite_share, is_outrun
from mapie_uacqr.conformal.thresholds.likelihood_ratios import require_weight
from mapie_uacqr.conformal.thresholds.quantile import SortedScores, Weights
from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.utils.aliases import Bools, Floats


def exceeds(scores: Floats, thresholds: Floats) -> Bools:
    """Tell which rows are missed. A row with a score for each target is missed by any of them."""
    return np.count_nonzero((scores > thresholds).reshape(len(scores), -1), axis=1) > 0


@dataclass(frozen=True)
class Threshold:
    """Some scores, and the share of new rows that may score above their threshold."""

    scores: SortedScores
    share: Fraction
    #: Whether updates ask for more than the largest score, at which `share` stops.
    is_outrun: bool = False

    def for_rows(self, ratios: Floats | None, draws: Floats | None, allow_infinite: bool) -> Floats:
        """Return the threshold of each new row, or one for all of them."""
        if allow_infinite and self.is_outrun:
            return np.array(np.inf)
        if ratios is None:
            return self.scores.threshold(self.share, draws=draws)
        if not allow_infinite:
            require_weight(self.scores, self.share, ratios)
        return self.scores.threshold(self.share, ratios, draws)

    def misses(self, scores: Floats, draws: Floats | None, *, with_ties: bool) -> Floats:
        """Return one for each missed row, and for a tie the part of it that the level can spare."""
        threshold = self.scores.threshold(self.share, draws=draws)
        missed = exceeds(scores, threshold).astype(float)
        if with_ties and draws is None and scores.ndim == 1:
            missed[scores == threshold] = self.scores.spare_part(self.share)
        return missed


class Floor(NamedTuple):
    """How far calibration may narrow an interval whose ends can rest on point masses.

    Below the ensemble's own interval, only a share of the allowed misses may be used. The default
    sets no floor.
    """

    #: The index t of the ensemble's own interval.
    neutral: float = -math.inf
    share_of_misses: Fraction = Fraction(0)

    def under(self, threshold: Threshold) -> float:
        """Return the least value that this threshold takes."""
        if not self.share_of_misses:
            return self.neutral
        cautious = threshold.scores.threshold(threshold.share * self.share_of_misses, weights=0.0)
        return min(self.neutral, float(cautious))


@dataclass(frozen=True, kw_only=True)
class Level:
    """Scores are sorted when a threshold first needs them, and then kept."""

    alpha: Fraction
    scores: Ends[Floats]
    #: The number of the scores' clusters. Without labels, each row is one.
    n_clusters: int
    #: Each row's weight. None is one each.
    weights: Weights | None
    #: Sorts scores of these rows, with their weights.
    sort: Callable[[Floats], SortedScores]
    #: None until the group has had an update.
    shift: Shift | None
    adaptation: Adaptation
    equal_tails: bool

    def _shifted(self, scores: SortedScores, share: Fraction, shift: float) -> Threshold:
        if self.shift is None:
            return Threshold(scores, share)
        n_scores = self.n_clusters
        return Threshold(
            scores, finite_share(share, shift, n_scores), is_outrun(share, shift, n_scores)
        )

    @property
    def larger(self) -> Floats:
        """Each row's score for both ends at once."""
        return np.maximum(self.scores.lower, self.scores.upper)

    @cached_property
    def _sorted_larger(self) -> SortedScores:
        return self.sort(self.larger)

    @property
    def plain_threshold(self) -> Floats:
        """The one for both ends, without what updates have added to the share."""
        return self._sorted_larger.threshold(self.alpha)

    def _n_misses(self, scores: Floats) -> int:
        missed = exceeds(scores, self.plain_threshold)
        return round(float(missed.sum() if self.weights is None else self.weights.values @ missed))

    @cached_property
    def per_side(self) -> Ends[Threshold]:
        """Each end is calibrated alone, for half the misses."""
        shift = self.shift or Shift()
        return Ends(
            lower=self._shifted(self.sort(self.scores.lower), self.alpha / 2, shift.lower),
            upper=self._shifted(self.sort(self.scores.upper), self.alpha / 2, shift.upper),
        )

    @cached_property
    def least_sum(self) -> Ends[Threshold]:
        """Each end is calibrated alone, and they share the misses as MAPIE's `optimize_beta` does.

        The scores themselves choose the shares, so the guarantee is only approximate.
        """
        lower, upper = self.per_side.lower.scores, self.per_side.upper.scores
        least = Fraction(1, round(lower.total) + 1)
        below = np.linspace(float(least), float(self.alpha), 100)
        sums = np.quantile(self.scores.upper, 1 - float(self.alpha) + below, method="higher")
        sums -= np.quantile(-self.scores.lower, below, method="lower")
        share = least + (self.alpha - least) * Fraction(int(sums.argmin()), len(below) - 1)
        return Ends(Threshold(lower, share), Threshold(upper, max(self.alpha - share, least)))

    @cached_property
    def joint(self) -> Ends[Threshold]:
        """Both ends share a threshold, unless updates have met misses at one end only."""
        shift, ends, n_scores = self.shift or Shift(), self.scores, self.n_clusters
        both = self._shifted(self._sorted_larger, self.alpha, shift.both)
        if not shift.both:
            return Ends(lower=both, upper=both)
        misses = Ends(self._n_misses(ends.lower), self._n_misses(ends.upper))
        if not self.adaptation.is_lopsided(misses):
            return Ends(lower=both, upper=both)
        if self.equal_tails:
            below = above = finite_share(self.alpha / 2, shift.both / 2, n_scores)
        else:  # Each end keeps the part of the misses that it has.
            least, part = (
                Fraction(1, n_scores + 1),
                Fraction(misses.lower, misses.lower + misses.upper),
            )
            below = max(min(part * both.share, both.share - least), least)
            above = max(both.share - below, least)
        return Ends(
            lower=Threshold(self.per_side.lower.scores, below, both.is_outrun),
            upper=Threshold(self.per_side.upper.scores, above, both.is_outrun),
        )
