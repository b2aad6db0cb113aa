"""Adaptive conformal inference (ACI; Gibbs and Candès, 2021).

ACI takes the threshold at a working miscoverage rate alpha_t instead of the nominal alpha. After
each labelled row,

    alpha_t <- alpha_t + gamma * (alpha - miss),

where miss is 1 if the row's interval failed to cover its target, and 0 otherwise. The difference
alpha_t - alpha is called the shift.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from numbers import Real
from typing import Any

from scipy import special

from mapie_uacqr.conformal.thresholds.quantile import rows_needed
from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.settings import check_count

#: With n scores, the miscoverage rate that adaptive conformal inference sets is rounded down to a
#: multiple of 1 / ((n + 1) * this number). With a much finer grid, the integer arithmetic that
#: finds the rank would no longer be exact in floats.
_STEPS_PER_RANK = 2**26
#: If targets come D rows late, the step size gamma is divided by sqrt(1 + D / this number), because
#: a late correction responds to a run of misses that is already over. A larger number lets the
#: miscoverage rate oscillate, and a smaller one slows the response to a drift.
_DELAY_SCALE = 5


@dataclass(frozen=True)
class AlphaShift(Stored, stored_as="Shift"):
    """The amounts that adaptive conformal inference has added to the nominal miscoverage rates."""

    #: What adaptive conformal inference has added to the lower end's miscoverage rate alpha / 2. It
    #: applies when each end has a threshold of its own.
    lower: float = 0.0
    #: What adaptive conformal inference has added to the upper end's miscoverage rate alpha / 2. It
    #: applies when each end has a threshold of its own.
    upper: float = 0.0
    #: What adaptive conformal inference has added to the miscoverage rate alpha. It applies when
    #: the two ends share one threshold.
    both: float = 0.0
    #: The step size of adaptive conformal inference at the last update, divided by the step size
    #: that it would have had if the targets had arrived without delay.
    damping: float = 1.0


def resolve_window(window: int | None, alpha: Fraction) -> int:
    """Validate the user's `window`, and return how many recent scores to keep.

    The default is 500, or 50 / alpha if that is more, so that at least 50 scores are expected above
    the threshold.
    """
    if window is None:
        return max(500, math.ceil(50 / alpha))
    return check_count("window", window, max(rows_needed(alpha), 1))


def check_gamma(gamma: Any) -> None:
    """Raise unless the step size of adaptive conformal inference is None or in [0, 1]."""
    is_number = isinstance(gamma, Real) and not isinstance(gamma, bool)
    if gamma is not None and not (is_number and 0 <= gamma <= 1):
        raise ValueError(f"gamma must be a number from 0 to 1, such as 0.005, got {gamma!r}.")


def shifted_alpha(alpha: Fraction, shift: float, n_scores: int) -> Fraction:
    """Return the adaptive miscoverage rate alpha + shift, clipped to give a finite threshold.

    The result lies in [1 / (n + 1), n / (n + 1)], where the threshold is one of the n scores.
    `alpha` is returned unchanged if the shift is zero, or if the scores are too few for a finite
    threshold at the nominal rate.
    """
    if not shift or n_scores < rows_needed(alpha):
        return alpha
    n_steps = (n_scores + 1) * _STEPS_PER_RANK
    steps = math.floor((alpha + Fraction(shift)) * n_steps)
    return Fraction(min(max(steps, _STEPS_PER_RANK), n_steps - _STEPS_PER_RANK), n_steps)


def needs_infinite_threshold(alpha: Fraction, shift: float, n_scores: int) -> bool:
    """Return whether alpha + shift is below 1 / (n + 1), where the threshold is infinite."""
    return (float(alpha) + shift) * (n_scores + 1) < 1 - 1e-9


@dataclass(frozen=True)
class AdaptiveSettings(Stored, stored_as="Adaptation"):
    """Settings and update formula of adaptive conformal inference."""

    #: The cap on the step size gamma times the number of rows that have been predicted but not yet
    #: scored. Their intervals cannot respond to a change of the miscoverage rate, so a large cap
    #: lets the rate overshoot and oscillate. A small cap slows the response to a drift.
    max_batch_step: float = 0.3
    #: After an update, the interval's two ends get separate thresholds only if one has more than
    #: this many times the misses of the other. A smaller ratio reacts to mere skewness, and a
    #: larger one widens both ends for longer after y has shifted.
    imbalance_ratio: float = 9
    #: The significance level of the binomial test that both ends of the interval are missed equally
    #: often. Only if it rejects can each end get its own threshold. A larger value reacts to
    #: sampling variation, and zero always keeps one shared threshold.
    imbalance_p_value: float = 1e-4
    #: Whether a score that equals the threshold counts as a fractional miss. Tied scores make an
    #: interval overcover. If they count as covered, the threshold keeps falling until it misses all
    #: of them at once.
    counts_ties: bool = True

    def batch_step(self, alpha: Fraction, n_rows: int, gamma: float | None, delay: int) -> float:
        """Return the step size of adaptive conformal inference for `n_rows` rows taken together.

        `gamma` is the step size per row, by default alpha / 20. The result is smaller if the
        targets arrive late, by `delay` batches of this size.
        """
        gamma = 0.05 * alpha if gamma is None else gamma
        step = gamma * n_rows / math.sqrt(1 + delay * n_rows / _DELAY_SCALE)
        return min(step, max(gamma, self.max_batch_step) / (1 + delay))

    def are_imbalanced(self, n_misses: Ends[int]) -> bool:
        """Return whether significantly more targets were missed at one end than at the other.

        A shift in the location of y has this effect. One threshold for both ends would then widen
        the other end needlessly.
        """
        fewer, more = sorted((n_misses.lower, n_misses.upper))
        return (
            self.imbalance_ratio * fewer < more
            and special.bdtr(fewer, fewer + more, 0.5) < self.imbalance_p_value
        )
