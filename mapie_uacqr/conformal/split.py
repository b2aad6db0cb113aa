"""Split conformal prediction: the core under both of MAPIE's call shapes."""

import itertools
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..calibration.cutoffs import Cutoffs, require_rows, rows_needed
from ..calibration.draws import Draws
from ..calibration.drift import check_gamma, finite_share, shifted, window_for
from ..calibration.groups import Groups, rows_by_group
from ..calibration.weighted import WeightedScores, as_ratios, check_effective_rows, require_weight
from ..estimates.requests import Estimates, Request
from ..families.sides import are_crossed, as_intervals
from ..storage.format import Stored
from ..support.aliases import Floats, Ints, Params, Table
from .method import Method, sides


def _shares(alpha: Fraction) -> tuple[Fraction, Fraction, Fraction]:
    """Return what the lower end, the upper end and both at once may miss."""
    return alpha / 2, alpha / 2, alpha


@dataclass(frozen=True)
class SplitCalibration(Stored, stored_as="SplitCalibration"):
    """A method, calibrated on held-out rows. It never changes: an update returns another."""

    method: Method
    #: Shape (n_levels, 3, n_rows).
    scores: Floats
    groups: Groups
    #: For each level: the cutoffs of the lower end, of the upper end, and of both at once.
    cutoffs: list[list[Cutoffs]]
    #: None is plain cutoffs.
    draws: Draws | None
    #: Each row's group, and its score in its own distribution. None if they were not stored.
    codes: Ints | None
    standings: Floats | None
    #: Each row's likelihood ratio.
    ratios: Floats | None = None
    #: Shape (n_levels, 3, n_groups): what updates have added to the shares that may be missed.
    shifts: Floats | None = None

    @classmethod
    def of(
        cls,
        method: Method,
        X: Table,
        y: Floats,
        groups: Any = None,
        draws: Draws | None = None,
        ratios: Floats | None = None,
    ) -> "SplitCalibration":
        """Calibrate, each group alone if there are groups."""
        known, codes = Groups.of(groups, len(y))
        group_rows = rows_by_group(codes, len(known.sizes))
        for label, rows in zip(known.labels or [None], group_rows, strict=True):
            if ratios is not None:
                whose = "" if known.labels is None else f" in group {label!r}"
                check_effective_rows(ratios[rows], min(method.alphas), whose)
        scores, standings = method.score_rows(X, y)
        cutoffs = [
            [
                Cutoffs.of([side[rows] for rows in group_rows], share)
                for side, share in zip(level, _shares(alpha), strict=True)
            ]
            for level, alpha in zip(scores, method.alphas, strict=True)
        ]
        return cls(
            method.without_rows(len(y)), scores, known, cutoffs, draws, codes, standings, ratios
        )

    def noise(self, X: Table) -> Floats:
        """Return the width that the model itself puts down to noise: (n_rows, n_levels)."""
        return self.method.noise(X)

    def method_with(self, params: Params) -> Method:
        """Return the method with further parameters for the ensemble's predictions."""
        return (
            self.method.with_params(self.method.reader.params | params) if params else self.method
        )

    @cached_property
    def _group_rows(self) -> list[Ints]:
        if self.codes is None:
            raise ValueError(
                "This stored model lacks the groups of its calibration rows. Call conformalize again."
            )
        return rows_by_group(self.codes, len(self.groups.sizes))

    def weighted(self, scores: Floats) -> list[WeightedScores]:
        """Return each group's share of a score for every calibration row, with their weights."""
        ratios = self.ratios
        return [
            WeightedScores.of(scores[r], None if ratios is None else ratios[r])
            for r in self._group_rows
        ]

    @cached_property
    def _weighted_scores(self) -> list[list[list[WeightedScores]]]:
        return [[self.weighted(side) for side in level] for level in self.scores]

    def weights_of(self, ratios: ArrayLike | None, n_rows: int) -> Floats:
        """Validate the likelihood ratios of new rows. Without any, all weigh one."""
        if (ratios is None) != (self.ratios is None):
            raise ValueError(
                "The model was conformalized with a likelihood_ratio: pass the new rows' to "
                "predict_interval (predict in the 0.9 shape), predict_quantiles or predict_cdf."
                if ratios is None
                else "The model was conformalized without a likelihood_ratio: pass one there too."
            )
        return np.broadcast_to(1.0, n_rows) if ratios is None else as_ratios(ratios, n_rows)

    def _cutoffs(
        self,
        level: int,
        side: int,
        group: Ints,
        weights: Floats,
        draws: Floats | None,
        allow_infinite: bool,
    ) -> Floats:
        """Return each new row's cutoff."""
        share = _shares(self.method.alphas[level])[side]
        if self.ratios is None:
            cutoffs = self.cutoffs[level][side].for_rows(group, draws)
            if allow_infinite and self.shifts is not None:
                moved = float(share) + self.shifts[level, side]
                cutoffs[(moved * np.add(self.groups.sizes, 1) < 1 - 1e-9)[group]] = np.inf
            return cutoffs
        cutoffs = np.full(len(group), np.inf)
        for code in np.unique(group[group >= 0]):
            scores, rows = self._weighted_scores[level][side][code], group == code
            if not allow_infinite:
                require_weight(scores, share, weights[rows])
            cutoffs[rows] = scores.cutoffs(
                share, weights[rows], None if draws is None else draws[rows]
            )
        return cutoffs

    def intervals(
        self,
        X: Table,
        groups: Any = None,
        ratios: ArrayLike | None = None,
        *,
        per_side: bool,
        allow_infinite: bool,
        params: Params | None = None,
    ) -> tuple[Floats, Floats]:
        """Return the points and the intervals, from one pass over the ensemble."""
        method, n_rows = self.method_with(params or {}), X.shape[0]
        require = None if allow_infinite else partial(require_rows, min(method.alphas), per_side)
        group, weights = (
            self.groups.locate(groups, n_rows, require),
            self.weights_of(ratios, n_rows),
        )
        points, intervals = np.empty(n_rows), method.empty_intervals(n_rows)
        draws = None if self.draws is None else self.draws.uniform(X)
        collapsed = np.zeros(n_rows, dtype=bool)

        def fill(rows: slice, estimates: Estimates) -> None:
            points[rows] = estimates.point
            own = group[rows], weights[rows], None if draws is None else draws[rows]
            for level, family in enumerate(method.families(estimates)):
                which = sides(method.alphas[level], per_side)[:2]
                t = {side: self._cutoffs(level, side, *own, allow_infinite) for side in set(which)}
                ends = family.ends(t[which[0]], t[which[1]])
                intervals[rows, :, level] = as_intervals(*ends, family.centre)
                collapsed[rows] |= are_crossed(*ends)

        method.reader.for_each(X, method.request | Request(point=True), fill)
        return points, method.finish(intervals, collapsed)

    def updated(
        self, X: Table, y: Floats, groups: Any, window: int | None, gamma: float | None
    ) -> "SplitCalibration":
        """Judge new rows by today's cutoffs, move the levels, and slide each group's window."""
        if self.ratios is not None:
            raise ValueError(
                "update cannot be combined with a likelihood_ratio: the ratios describe one fixed "
                "shift, and update follows a changing one. Call conformalize without them."
            )
        window = window_for(window, min(self.method.alphas))
        check_gamma(gamma)
        known, codes = self.groups.extended(groups, len(y))
        scores, standings = self.method.score_rows(X, y)
        draws = None if self.draws is None else self.draws.uniform(X)

        n_new = len(known.sizes) - len(self.groups.sizes)
        shifts = np.zeros((*scores.shape[:2], len(known.sizes)))
        shifts[..., : len(self.groups.sizes)] = 0 if self.shifts is None else self.shifts
        before, n_before = [*self._group_rows, *[np.arange(0)] * n_new], self.scores.shape[-1]
        arrived = rows_by_group(codes, len(known.sizes))
        kept = [
            np.concatenate([old, n_before + new])[-window:] if len(new) else old
            for old, new in zip(before, arrived, strict=True)
        ]
        every_score, cutoffs = (
            np.concatenate([self.scores, scores], axis=-1),
            [list(c) for c in self.cutoffs],
        )
        for code, level, side in itertools.product(np.unique(codes), range(len(scores)), range(3)):
            share, rows, cell = (
                _shares(self.method.alphas[level])[side],
                arrived[code],
                (level, side, code),
            )
            if known.sizes[code] >= max(rows_needed(share), 1):
                issued = self.cutoffs[level][side].for_rows(
                    codes[rows], None if draws is None else draws[rows]
                )
                shifts[cell] = shifted(
                    shifts[cell], share, scores[level, side, rows] > issued, gamma
                )
            recent = every_score[level, side, kept[code]]
            share = finite_share(share, shifts[cell], len(recent))
            cutoffs[level][side] = cutoffs[level][side].with_group(code, recent, share)

        rows = np.sort(np.concatenate(kept))
        return replace(
            self,
            scores=every_score[..., rows],
            groups=Groups(known.labels, tuple(map(len, kept))),
            cutoffs=cutoffs,
            codes=np.append(np.asarray(self.codes), codes)[rows],
            standings=None
            if self.standings is None
            else np.append(self.standings, standings)[rows],
            shifts=shifts,
        )
