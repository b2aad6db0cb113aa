"""Follow a drift: slide a window over the latest scores, and move the level by the misses."""

from dataclasses import replace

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
    is_default, window = window is None, window_for(window, min(old.alphas))
    check_gamma(gamma)

    shifts, kept = dict(old.shifts), dict(old.group_rows)
    for group, rows in new.group_rows.items():
        recent = len(old.codes) + rows
        if group in old.group_rows:
            own_draws = None if draws is None else draws[rows]
            shifts[group] = [
                _next_shift(level, arrived.scores, own_draws, gamma)
                for level, arrived in zip(old.levels(group), new.levels(group), strict=True)
            ]
            recent = np.concatenate([kept[group], recent])
        else:
            shifts[group] = [Shift() for _ in old.alphas]
        # Calibration rows need not be in the order of time, so by default they leave gradually.
        size = max(window, len(recent) - 2 * len(rows)) if is_default else window
        kept[group] = recent[-size:]

    rows = np.sort(np.concatenate(list(kept.values())))
    normal_scores = None
    if old.normal_scores is not None and new.normal_scores is not None:
        normal_scores = _joined(old.normal_scores, new.normal_scores, rows)
    return replace(
        old,
        scores=_joined(old.scores, new.scores, rows),
        normal_scores=normal_scores,
        groups=Groups(new.groups.labels, tuple(map(len, kept.values()))),
        codes=np.concatenate([old.codes, new.codes])[rows],
        shifts=shifts,
    )
