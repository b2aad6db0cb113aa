"""Follow a drift: slide a window over the latest scores, and move the level by the misses."""

from dataclasses import replace
from fractions import Fraction
from typing import Any, TypeVar

import numpy as np

from ..estimates.ends import Ends
from ..rows.splitter import positions_by_code
from ..support.aliases import Floats, Ints
from .cutoffs import rows_needed
from .drift import Shift, check_gamma, window_for
from .groups import Groups
from .level import Cutoff, Level
from .scored import ScoredRows

_S = TypeVar("_S", bound=ScoredRows)


def _next_shift(
    level: Level, scores: Ends[Floats], draws: Floats | None, gamma: float | None
) -> Shift:
    """Judge new rows' scores by today's cutoffs, and move each share by its own misses."""

    def missed(cutoffs: Ends[Cutoff]) -> Ends[Floats]:
        with_ties = level.adaptation.counts_ties
        return Ends(
            lower=cutoffs.lower.misses(scores.lower, draws, with_ties=with_ties),
            upper=cutoffs.upper.misses(scores.upper, draws, with_ties=with_ties),
        )

    def moved(shift: float, alpha: Fraction, misses: Floats) -> float:
        if len(level.scores.lower) < rows_needed(alpha):  # There was no finite bound to miss.
            return shift
        return level.adaptation.shifted(shift, alpha, misses, gamma)

    shift, alone, joint = level.shift or Shift(), missed(level.per_side), missed(level.joint)
    return Shift(
        lower=moved(shift.lower, level.alpha / 2, alone.lower),
        upper=moved(shift.upper, level.alpha / 2, alone.upper),
        both=moved(shift.both, level.alpha, np.maximum(joint.lower, joint.upper)),
    )


def _joined(old: Ends[Floats], new: Ends[Floats], rows: Ints) -> Ends[Floats]:
    return Ends(
        lower=np.concatenate([old.lower, new.lower])[rows],
        upper=np.concatenate([old.upper, new.upper])[rows],
    )


def _slid(
    old: dict[int, Ints], new: dict[int, Ints], window: int | None, alpha: Fraction
) -> tuple[Ints, tuple[int, ...]]:
    """Return the rows that stay, among the old and then the new ones, and each group's number."""
    n_old, kept, least = sum(map(len, old.values())), dict(old), window_for(window, alpha)
    for group, rows in new.items():
        recent = np.concatenate([old.get(group, rows[:0]), n_old + rows])
        # Calibration rows need not be in the order of time, so by default they leave gradually.
        size = max(least, len(recent) - 2 * len(rows)) if window is None else least
        kept[group] = recent[-size:]
    return np.sort(np.concatenate(list(kept.values()))), tuple(map(len, kept.values()))


def updated(
    old: _S,
    scores: Ends[Floats],
    *,
    groups: Any,
    normal_scores: Ends[Floats] | None = None,
    draws: Floats | None = None,
    window: int | None,
    gamma: float | None,
) -> _S:
    """Move the levels by the scores of new rows, and slide each group's window."""
    if old.ratios is not None:
        raise ValueError(
            "update cannot be combined with a likelihood_ratio: the ratios describe one fixed "
            "shift, and update follows a changing one. Call conformalize without them."
        )
    if old.clusters is not None:
        raise ValueError(
            "update cannot be combined with clusters: its window and its level count rows, so one "
            "large cluster would outweigh the others. Call conformalize again, on the recent "
            "clusters."
        )
    known, codes = old.groups.extended(groups, len(scores.lower))
    arrived, shifts = positions_by_code(codes), dict(old.shifts)
    rows, sizes = _slid(old.group_rows, arrived, window, min(old.alphas))
    check_gamma(gamma)

    for group, own in arrived.items():
        shifts[group] = [Shift() for _ in old.alphas]
        for at, level in enumerate(old.levels(group) if group in old.group_rows else ()):
            new = Ends(scores.lower[own, at], scores.upper[own, at])
            shifts[group][at] = _next_shift(
                level, new, None if draws is None else draws[own], gamma
            )
    return replace(
        old,
        scores=_joined(old.scores, scores, rows),
        normal_scores=old.normal_scores
        and normal_scores
        and _joined(old.normal_scores, normal_scores, rows),
        groups=Groups(known.labels, sizes),
        codes=np.concatenate([old.codes, codes])[rows],
        shifts=shifts,
    )
