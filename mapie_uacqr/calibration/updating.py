"""Follow a drift: slide a window over the latest scores, and move the level by the misses."""

from dataclasses import replace
from fractions import Fraction

import numpy as np

from ..estimates.ends import Ends
from ..support.aliases import Bools, Floats, Ints
from .drift import Shift, check_gamma, shifted, window_for
from .groups import Groups
from .level import Cutoff, Level
from .scored import ScoredRows


def _missed(cutoffs: Ends[Cutoff], scores: Ends[Floats], draws: Floats | None) -> Ends[Bools]:
    return Ends(
        lower=scores.lower > cutoffs.lower.for_rows(None, draws, allow_infinite=False),
        upper=scores.upper > cutoffs.upper.for_rows(None, draws, allow_infinite=False),
    )


def _next_shift(
    level: Level, scores: Ends[Floats], draws: Floats | None, gamma: float | None
) -> Shift:
    """Judge new rows' scores by today's cutoffs, and move each share by its own misses."""
    alone, joint = _missed(level.per_side, scores, draws), _missed(level.joint, scores, draws)
    shift, n_scores = level.shift or Shift(), len(level.scores.lower)
    return Shift(
        lower=shifted(shift.lower, level.alpha / 2, alone.lower, gamma, n_scores),
        upper=shifted(shift.upper, level.alpha / 2, alone.upper, gamma, n_scores),
        both=shifted(shift.both, level.alpha, joint.lower | joint.upper, gamma, n_scores),
    )


def _joined(old: Ends[Floats], new: Ends[Floats], rows: Ints) -> Ends[Floats]:
    return Ends(
        lower=np.concatenate([old.lower, new.lower])[rows],
        upper=np.concatenate([old.upper, new.upper])[rows],
    )


def slid(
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
    old: ScoredRows,
    new: ScoredRows,
    draws: Floats | None,
    *,
    window: int | None,
    gamma: float | None,
) -> ScoredRows:
    """Move the levels by the `new` rows, whose groups extend the `old`, and slide each window."""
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
    rows, sizes = slid(old.group_rows, new.group_rows, window, min(old.alphas))
    check_gamma(gamma)

    shifts = dict(old.shifts)
    for group, own in new.group_rows.items():
        if group in old.group_rows:
            own_draws = None if draws is None else draws[own]
            shifts[group] = [
                _next_shift(level, arrived.scores, own_draws, gamma)
                for level, arrived in zip(old.levels(group), new.levels(group), strict=True)
            ]
        else:
            shifts[group] = [Shift() for _ in old.alphas]

    normal_scores = None
    if old.normal_scores is not None and new.normal_scores is not None:
        normal_scores = _joined(old.normal_scores, new.normal_scores, rows)
    return replace(
        old,
        scores=_joined(old.scores, new.scores, rows),
        normal_scores=normal_scores,
        groups=Groups(new.groups.labels, sizes),
        codes=np.concatenate([old.codes, new.codes])[rows],
        shifts=shifts,
    )
