"""One group's scores at one level, and the cutoff that each end of an interval takes from them."""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..estimates.ends import Ends
from ..support.aliases import Floats
from .cutoffs import SortedScores, Weights
from .drift import Shift, finite_share, is_lopsided, is_outrun
from .ratios import require_weight


@dataclass(frozen=True)
class Cutoff:
    """Some scores, and the share of new rows that may score above their cutoff."""

    scores: SortedScores
    share: Fraction
    #: Whether updates ask for more than the largest score, at which `share` stops.
    is_outrun: bool = False

    def for_rows(self, ratios: Floats | None, draws: Floats | None, allow_infinite: bool) -> Floats:
        """Return the cutoff of each new row, or one for all of them."""
        if allow_infinite and self.is_outrun:
            return np.array(np.inf)
        if ratios is None:
            return self.scores.cutoff(self.share, draws=draws)
        if not allow_infinite:
            require_weight(self.scores, self.share, ratios)
        return self.scores.cutoff(self.share, ratios, draws)


class Floor(NamedTuple):
    """How far calibration may narrow an interval whose ends can rest on point masses.

    Below the ensemble's own interval, only a share of the allowed misses may be used. The default
    sets no floor.
    """

    #: The index t of the ensemble's own interval.
    neutral: float = -math.inf
    share_of_misses: Fraction = Fraction(0)

    def under(self, cutoff: Cutoff) -> float:
        """Return the least value that this cutoff takes."""
        if not self.share_of_misses:
            return self.neutral
        cautious = cutoff.scores.cutoff(cutoff.share * self.share_of_misses, weights=0.0)
        return min(self.neutral, float(cautious))


@dataclass(frozen=True)
class Level:
    """Scores are sorted when a cutoff first needs them, and then kept."""

    alpha: Fraction
    scores: Ends[Floats]
    weights: Weights | None = None
    #: None until the group has had an update.
    shift: Shift | None = None

    def _shifted(self, scores: SortedScores, share: Fraction, shift: float) -> Cutoff:
        if self.shift is None:
            return Cutoff(scores, share)
        n_scores = len(self.scores.lower)
        return Cutoff(
            scores, finite_share(share, shift, n_scores), is_outrun(share, shift, n_scores)
        )

    @property
    def larger(self) -> Floats:
        """Each row's score for both ends at once."""
        return np.maximum(self.scores.lower, self.scores.upper)

    @cached_property
    def per_side(self) -> Ends[Cutoff]:
        """Each end is calibrated alone, for half the misses."""
        shift = self.shift or Shift()
        lower = SortedScores.of(self.scores.lower, self.weights)
        upper = SortedScores.of(self.scores.upper, self.weights)
        return Ends(
            lower=self._shifted(lower, self.alpha / 2, shift.lower),
            upper=self._shifted(upper, self.alpha / 2, shift.upper),
        )

    @cached_property
    def least_sum(self) -> Ends[Cutoff]:
        """Each end is calibrated alone, and they share the misses as MAPIE's `optimize_beta` does.

        The scores themselves choose the shares, so the guarantee is only approximate.
        """
        lower, upper = self.per_side.lower.scores, self.per_side.upper.scores
        least = Fraction(1, round(lower.total) + 1)
        below = np.linspace(float(least), float(self.alpha), 100)
        sums = np.quantile(self.scores.upper, 1 - float(self.alpha) + below, method="higher")
        sums -= np.quantile(-self.scores.lower, below, method="lower")
        share = least + (self.alpha - least) * Fraction(int(sums.argmin()), len(below) - 1)
        return Ends(Cutoff(lower, share), Cutoff(upper, max(self.alpha - share, least)))

    @cached_property
    def joint(self) -> Ends[Cutoff]:
        """Both ends share a cutoff, unless updates have met misses at one end only."""
        shift = self.shift or Shift()
        larger = SortedScores.of(self.larger, self.weights)
        both = self._shifted(larger, self.alpha, shift.both)
        if not shift.both or not is_lopsided(self.scores, larger.cutoff(self.alpha)):
            return Ends(lower=both, upper=both)
        half = finite_share(self.alpha / 2, shift.both / 2, len(self.scores.lower))
        return Ends(
            lower=Cutoff(self.per_side.lower.scores, half, both.is_outrun),
            upper=Cutoff(self.per_side.upper.scores, half, both.is_outrun),
        )
