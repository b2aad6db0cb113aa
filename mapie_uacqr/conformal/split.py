"""Split conformal prediction: the core under both of MAPIE's call shapes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..calibration.draws import Draws
from ..calibration.groups import Groups, rows_by_group
from ..calibration.ratios import check_effective_rows
from ..calibration.scored import ScoredRows
from ..calibration.updating import updated
from ..estimates.ends import Ends
from ..estimates.requests import Estimates, Request
from ..families.sides import are_crossed, as_intervals
from ..storage.format import Stored
from ..support.aliases import Floats, Ints, Params, Table
from .method import Method


def _scored(
    method: Method, X: Table, y: Floats, groups: Groups, codes: Ints, ratios: Floats | None
) -> ScoredRows:
    scores, standings = method.score_rows(X, y)
    return ScoredRows(
        alphas=method.alphas,
        scores=Ends(scores[:, 0].T, scores[:, 1].T),
        standings=standings,
        groups=groups,
        codes=codes,
        ratios=ratios,
    )


@dataclass(frozen=True)
class SplitCalibration(Stored, stored_as="SplitCalibration"):
    """A method, calibrated on held-out rows. It never changes: an update makes another."""

    method: Method
    scored: ScoredRows
    #: None is plain cutoffs.
    draws: Draws | None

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
        if ratios is not None:
            for group, rows in rows_by_group(codes).items():
                check_effective_rows(ratios[rows], min(method.alphas), known.whose(group))
        return cls(method.without_rows(len(y)), _scored(method, X, y, known, codes, ratios), draws)

    def updated(
        self, X: Table, y: Floats, groups: Any, *, window: int | None, gamma: float | None
    ) -> "SplitCalibration":
        """Return this calibration after further labelled rows."""
        known, codes = self.scored.groups.extended(groups, len(y))
        new = _scored(self.method, X, y, known, codes, None)
        draws = None if self.draws is None else self.draws.uniform(X)
        return replace(self, scored=updated(self.scored, new, draws, window=window, gamma=gamma))

    @property
    def scores(self) -> Floats:
        """Shape (n_levels, 3, n_rows)."""
        lower, upper = self.scored.scores.lower.T, self.scored.scores.upper.T
        return np.stack([lower, upper, np.maximum(lower, upper)], axis=1)

    def noise(self, X: Table) -> Floats:
        """Return the width that the model itself puts down to noise: (n_rows, n_levels)."""
        return self.method.noise(X)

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
        method, n_rows = (
            self.method.with_params(self.method.reader.params | (params or {})),
            X.shape[0],
        )
        points, intervals = np.empty(n_rows), method.empty_intervals(n_rows)
        draws = None if self.draws is None else self.draws.uniform(X)
        new = self.scored.new_rows(n_rows, groups, ratios, allow_unseen=allow_infinite, draws=draws)
        cutoffs = self.scored.cutoffs(new, per_side=per_side, allow_infinite=allow_infinite)
        collapsed = np.zeros(n_rows, dtype=bool)

        def fill(rows: slice, estimates: Estimates) -> None:
            points[rows] = estimates.point
            for level, family in enumerate(method.families(estimates)):
                ends = family.ends(cutoffs.lower[rows, level], cutoffs.upper[rows, level])
                intervals[rows, :, level] = as_intervals(*ends, family.centre)
                collapsed[rows] |= are_crossed(*ends)

        method.reader.for_each(X, method.request | Request(point=True), fill)
        return points, method.finish(intervals, collapsed)
