"""Follow a drift: slide a window over the latest scores, and move the level by the misses."""

from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from ..calibration.cutoffs import Cutoffs, rows_needed
from ..calibration.drift import check_gamma, finite_share, is_lopsided, shifted, window_for
from ..calibration.groups import Groups, rows_by_group
from ..support.aliases import Bools, Floats, Ints, Table
from .split import SplitCalibration, shares


def _missed(
    cutoffs: list[Cutoffs], scores: Floats, codes: Ints, draws: Floats | None
) -> list[Bools]:
    """Tell which rows today's cutoffs miss: at the lower end, the upper end, and both at once."""
    below, above, *joint = (each.for_rows(codes, draws) for each in cutoffs)
    return [scores[0] > below, scores[1] > above, (scores[0] > joint[0]) | (scores[1] > joint[-1])]


def _recalibrated(
    cutoffs: list[Cutoffs], group: int, recent: Floats, alpha: Fraction, shifts: Floats
) -> list[Cutoffs]:
    """Return a level's cutoffs, with those of one group set by its recent scores."""
    n_rows = recent.shape[-1]
    moved = [
        finite_share(share, shift, n_rows)
        for share, shift in zip(shares(alpha), shifts, strict=True)
    ]
    plans = [(recent[0], moved[0]), (recent[1], moved[1]), *[(recent[2], moved[2])] * 2]
    if shifts[2] and is_lopsided(recent[0], recent[1], alpha):
        half = finite_share(alpha / 2, shifts[2] / 2, n_rows)
        plans[2:] = (recent[0], half), (recent[1], half)
    before = [*cutoffs[:3], cutoffs[-1]]
    return [each.with_group(group, *plan) for each, plan in zip(before, plans, strict=True)]


def updated(
    old: SplitCalibration, X: Table, y: Floats, groups: Any, window: int | None, gamma: float | None
) -> SplitCalibration:
    """Judge new rows by today's cutoffs, move the levels, and slide each group's window."""
    if old.ratios is not None:
        raise ValueError(
            "update cannot be combined with a likelihood_ratio: the ratios describe one fixed "
            "shift, and update follows a changing one. Call conformalize without them."
        )
    window = window_for(window, min(old.method.alphas))
    check_gamma(gamma)
    known, codes = old.groups.extended(groups, len(y))
    n_new = len(known.sizes) - len(old.groups.sizes)
    before, arrived = (
        [*old.group_rows, *[np.arange(0)] * n_new],
        rows_by_group(codes, len(known.sizes)),
    )
    scores, standings = old.method.score_rows(X, y)
    draws = None if old.draws is None else old.draws.uniform(X)

    kept = [
        np.concatenate([rows, old.scores.shape[-1] + new])[-window:] if len(new) else rows
        for rows, new in zip(before, arrived, strict=True)
    ]
    every_score, cutoffs = np.concatenate([old.scores, scores], axis=-1), list(old.cutoffs)
    shifts = np.zeros((*scores.shape[:2], len(known.sizes)))
    shifts[..., : len(old.groups.sizes)] = 0 if old.shifts is None else old.shifts
    seen = np.where(codes < len(old.groups.sizes), codes.astype(np.intp), -1)
    for level, alpha in enumerate(old.method.alphas):
        missed = _missed(old.cutoffs[level], scores[level], seen, draws)
        for group in np.unique(codes):
            own = shifts[level, :, group]
            for side, share in enumerate(shares(alpha)):
                if known.sizes[group] >= max(rows_needed(share), 1):  # Else it had no finite bound.
                    own[side] = shifted(own[side], share, missed[side][arrived[group]], gamma)
            recent = every_score[level][:, kept[group]]
            cutoffs[level] = _recalibrated(cutoffs[level], int(group), recent, alpha, own)

    rows = np.sort(np.concatenate(kept))
    return replace(
        old,
        scores=every_score[..., rows],
        groups=Groups(known.labels, tuple(map(len, kept))),
        cutoffs=cutoffs,
        codes=np.append(np.asarray(old.codes), codes)[rows],
        standings=None if old.standings is None else np.append(old.standings, standings)[rows],
        shifts=shifts,
    )
