"""The conformal cutoff of a set of scores, plain or randomized."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from ..storage.format import Stored
from ..support.aliases import Floats, Ints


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


def kth_smallest(values: Floats, k: int) -> float:
    """Return an order statistic, which is infinite past the last value."""
    return math.inf if k > len(values) else float(np.partition(values, k - 1)[k - 1])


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


def _choices(scores: Floats, alpha: Fraction) -> tuple[list[float], list[float]]:
    """Return the paper's four randomized cutoffs, and the draws at which they change.

    Its open interval at t is "score strictly below t": the cutoff one float below t.
    """
    k = conformal_rank(len(scores), alpha)
    delta = float(k - (1 - alpha) * (len(scores) + 1))
    ordered = np.sort(scores)
    low = ordered[k - 2] if k > 1 else -math.inf
    high = ordered[k - 1] if k <= len(scores) else math.inf
    ties_low = np.count_nonzero(ordered[: k - 1] == low)
    ties_high = np.count_nonzero(ordered[k - 1 :] == high)
    if low < high:
        steps = [delta / (ties_low + 1), delta, (ties_high + delta) / (ties_high + 1)]
    else:
        steps = [(ties_high + delta) / (ties_low + ties_high + 1)] * 3
    return [just_below(low), low, just_below(high), high], steps


@dataclass(frozen=True)
class Cutoffs(Stored, stored_as="Cutoffs"):
    """The cutoff of each group of scores. The last of a group's values is the plain one."""

    #: Shape (n_groups, 4), ascending.
    values: Floats
    #: Shape (n_groups, 3): a uniform draw at or above step j moves on to value j + 1.
    steps: Floats

    @classmethod
    def of(cls, groups: list[Floats], alpha: Fraction) -> "Cutoffs":
        """Calibrate each array of scores alone, to miss a share `alpha`."""
        values, steps = zip(*(_choices(scores, alpha) for scores in groups), strict=True)
        return cls(np.array(values), np.array(steps))

    def with_group(self, group: int, scores: Floats, alpha: Fraction) -> "Cutoffs":
        """Calibrate one group anew. It may be the next after those that there are."""
        new, old = Cutoffs.of([scores], alpha), (self.values, self.steps)
        pairs = zip(old, (new.values, new.steps), strict=True)
        return Cutoffs(*(np.vstack([rows[:group], row, rows[group + 1 :]]) for rows, row in pairs))

    def for_rows(self, groups: Ints, draws: Floats | None) -> Floats:
        """Return each row's cutoff. Group -1 has no scores, so its cutoff is infinite."""
        choice = -1 if draws is None else (draws[:, None] >= self.steps[groups]).sum(axis=1)
        return np.where(groups < 0, np.inf, self.values[groups, choice])
