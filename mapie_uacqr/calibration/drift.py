"""Adaptive conformal inference (Gibbs and Candès, 2021): move the level by the recent misses."""

import math
from fractions import Fraction
from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from ..support.aliases import Bools, Floats
from ..support.settings import check_count
from .cutoffs import conformal_rank, kth_smallest, rows_needed

#: The rows of one batch were all predicted at one level. Together they move it at most as far as
#: one row would with this `gamma`, or a large batch would overshoot.
_LARGEST_STEP = 0.3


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


def shifted(shift: float, alpha: Fraction, missed: Bools, gamma: float | None) -> float:
    """Return what to add to the share `alpha` that may be missed, after these rows."""
    gamma = 0.05 * alpha if gamma is None else gamma
    step = min(gamma * len(missed), max(gamma, _LARGEST_STEP))
    return float(np.clip(shift + step * (float(alpha) - missed.mean()), -1, 1))


def finite_share(alpha: Fraction, shift: float, n_scores: int) -> Fraction:
    """Return the shifted share, kept where the cutoff is one of the scores."""
    if n_scores < rows_needed(alpha):
        return alpha
    least = Fraction(1, n_scores + 1)
    return min(max(alpha + Fraction(shift), least), 1 - least)


def is_lopsided(lower: Floats, upper: Floats, alpha: Fraction) -> bool:
    """Tell whether one cutoff for both ends would miss nearly always at the same end.

    That is what a shift of the target does, and the other end would then be widened for nothing.
    """
    cutoff = kth_smallest(np.maximum(lower, upper), conformal_rank(len(lower), alpha))
    few, many = sorted(np.count_nonzero(scores > cutoff) for scores in (lower, upper))
    return bool(9 * few < many and special.bdtr(few, few + many, 0.5) < 1e-4)
