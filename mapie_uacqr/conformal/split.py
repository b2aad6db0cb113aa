"""Split conformal prediction: the core under both of MAPIE's call shapes."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..calibration.cutoffs import Cutoffs, require_rows
from ..calibration.draws import Draws
from ..calibration.groups import Groups, rows_by_group
from ..calibration.weighted import WeightedScores, as_ratios, check_effective_rows, require_weight
from ..estimates.requests import Estimates, Request
from ..families.sides import are_crossed, as_intervals
from ..storage.format import Stored
from ..support.aliases import Floats, Ints, Params, Table
from .method import Method


def shares(alpha: Fraction) -> tuple[Fraction, Fraction, Fraction]:
    """Return what the lower end, the upper end and both at once may miss."""
    return alpha / 2, alpha / 2, alpha


@dataclass(frozen=True)
class SplitCalibration(Stored, stored_as="SplitCalibration"):
    """A method, calibrated on held-out rows. It never changes: an update makes another."""

    method: Method
    #: Shape (n_levels, 3, n_rows).
    scores: Floats
    groups: Groups
    #: For each level: the cutoffs of the lower end, of the upper end, and of both at once.
    #: After an update the last can differ by end, and a fourth is then that of the upper end.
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
                for side, share in zip(level, shares(alpha), strict=True)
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
    def group_rows(self) -> list[Ints]:
        """The positions of each group's calibration rows."""
        if self.codes is None:
            raise ValueError(
                "This stored model lacks its calibration rows' groups. Call conformalize again."
            )
        return rows_by_group(self.codes, len(self.groups.sizes))

    def weighted(self, scores: Floats) -> list[WeightedScores]:
        """Return each group's share of a score for every calibration row, with their weights."""
        ratios = self.ratios
        return [
            WeightedScores.of(scores[r], None if ratios is None else ratios[r])
            for r in self.group_rows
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
        share = shares(self.method.alphas[level])[min(side, 2)]
        if self.ratios is None:
            cutoffs = self.cutoffs[level][side].for_rows(group, draws)
            if allow_infinite and self.shifts is not None:
                moved = float(share) + self.shifts[level, min(side, 2)]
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
                which = (0, 1) if per_side else (2, len(self.cutoffs[level]) - 1)
                t = {side: self._cutoffs(level, side, *own, allow_infinite) for side in set(which)}
                ends = family.ends(t[which[0]], t[which[1]])
                intervals[rows, :, level] = as_intervals(*ends, family.centre)
                collapsed[rows] |= are_crossed(*ends)

        method.reader.for_each(X, method.request | Request(point=True), fill)
        return points, method.finish(intervals, collapsed)
