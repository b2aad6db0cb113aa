"""Adaptive conformal inference (Gibbs and Candès, 2021): move the level by the recent misses."""

import math
from dataclasses import dataclass
from fractions import Fraction
from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from mapie_uacqr.conformal.thresholds.quantile import rows_needed
from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats
from mapie_uacqr.utils.settings import check_count

#: A shifted share is kept to this many parts of a rank, so that floats hold it exactly.
_PARTS_OF_A_RANK = 2**26


@dataclass(frozen=True)
class Shift(Stored, stored_as="Shift"):
    """What updates have added to the share that may be missed: at each end alone, and at both."""

    lower: float = 0.0
    upper: float = 0.0
    both: float = 0.0


def window_for(window: int | None, alpha: Fraction) -> int:
    """Validate the number of scores to keep. The default expects 50 misses among them."""
    if window is None:
        return max(500, math.ceil(50 / alpha))
    return check_count("window", window, max(rows_needed(alpha), 1))


def check_gamma(gamma: Any) -> None:
    """Validate the step of the level."""
    is_number = isinstance(gamma, Real) and not isinstance(gamma, bool)
    if gamma is not None and not (is_number and 0 <= gamma <= 1):
        raise ValueError(f"gamma must be a number from 0 to 1, such as 0.005, got {gamma!r}.")


def finite_share(alpha: Fraction, shift: float, n_scores: int) -> Fraction:
    """Return the shifted share, kept where the threshold is one of the scores."""
    if not shift or n_scores < rows_needed(alpha):
        return alpha
    n_parts = (n_scores + 1) * _PARTS_OF_A_RANK
    parts = math.floor((alpha + Fraction(shift)) * n_parts)
    return Fraction(min(max(parts, _PARTS_OF_A_RANK), n_parts - _PARTS_OF_A_RANK), n_parts)


def is_outrun(alpha: Fraction, shift: float, n_scores: int) -> bool:
    """Tell whether the shifted share is so small that its threshold lies past all scores."""
    return (float(alpha) + shift) * (n_scores + 1) < 1 - 1e-9


@dataclass(frozen=True)
class Adaptation(Stored, stored_as="Adaptation"):
    """How a level answers to misses."""

    #: The rows of one batch were all predicted at one level. Together they move it at most as far
    #: as one row would with this `gamma`, or a large batch would overshoot.
    largest_step: float = 0.3
    #: Misses are lopsided if one end has this many times the other's, which is this rare by chance.
    lopsided: float = 9
    by_chance: float = 1e-4
    #: Ties at a threshold cover more than the level asks. Unless a part of each counts as missed, the
    #: level sinks until it misses them all at once.
    counts_ties: bool = True

    def shifted(
        self, shift: float, alpha: Fraction, missed: Floats, gamma: float | None, *, as_given: bool
    ) -> float:
        """Return what to add to the share `alpha` after these rows.

        Misses of the intervals `as_given` are never forgiven, however late they come.
        """
        gamma = 0.05 * alpha if gamma is None else gamma
        step = min(gamma * len(missed), max(gamma, self.largest_step))
        least = -math.inf if as_given else -1
        return float(np.clip(shift + step * (float(alpha) - missed.mean()), least, 1))

    def is_lopsided(self, n_misses: Ends[int]) -> bool:
        """Tell whether one threshold for both ends misses nearly always at the same end.

        That is what a shift of the target does, and the other end is then widened for nothing.
        """
        few, many = sorted((n_misses.lower, n_misses.upper))
        return self.lopsided * few < many and special.bdtr(few, few + many, 0.5) < self.by_chance
