"""Split conformal prediction: the core under both of MAPIE's call shapes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..calibration.cutoffs import Cutoffs
from ..calibration.draws import uniform_draws
from ..calibration.groups import Groups
from ..estimates.requests import Estimates, Request
from ..families.sides import as_intervals
from ..storage.format import Stored
from ..support.aliases import Floats, Params, Table
from .method import Method, sides


@dataclass(frozen=True)
class SplitCalibration(Stored, stored_as="SplitCalibration"):
    """A method, calibrated on held-out rows."""

    method: Method
    #: Shape (n_levels, 3, n_rows).
    scores: Floats
    groups: Groups
    #: For each level: the cutoffs of the lower end, of the upper end, and of both at once.
    cutoffs: list[list[Cutoffs]]
    #: Seeds the draws of randomized cutoffs. None is plain cutoffs.
    seed: int | None

    @classmethod
    def of(
        cls, method: Method, X: Table, y: Floats, groups: Any = None, seed: int | None = None
    ) -> "SplitCalibration":
        """Calibrate, each group alone if there are groups."""
        known, group_rows = Groups.split(groups, len(y))
        scores = method.score_rows(X, y)
        cutoffs = [
            [
                Cutoffs.of([side[rows] for rows in group_rows], share)
                for side, share in zip(level, (alpha / 2, alpha / 2, alpha), strict=True)
            ]
            for level, alpha in zip(scores, method.alphas, strict=True)
        ]
        return cls(method, scores, known, cutoffs, seed)

    def with_params(self, params: Params) -> "SplitCalibration":
        """Return this calibration with further parameters for the ensemble's predictions."""
        reader = replace(self.method.reader, params=self.method.reader.params | params)
        return replace(self, method=replace(self.method, reader=reader)) if params else self

    def noise(self, X: Table) -> Floats:
        """Return the width that the model itself puts down to noise: (n_rows, n_levels)."""
        return self.method.noise(X)

    def intervals(
        self, X: Table, groups: Any, *, per_side: bool, allow_infinite: bool
    ) -> tuple[Floats, Floats]:
        """Return the points and the intervals, from one pass over the ensemble."""
        method, n_rows = self.method, X.shape[0]
        group = self.groups.locate(groups, n_rows, min(method.alphas), per_side, allow_infinite)
        points, intervals = np.empty(n_rows), method.empty_intervals(n_rows)
        draws = None if self.seed is None else uniform_draws(X, self.seed)

        def fill(rows: slice, estimates: Estimates) -> None:
            points[rows] = estimates.point
            drawn = None if draws is None else draws[rows]
            for level, family in enumerate(method.families(estimates)):
                t_lower, t_upper = (
                    self.cutoffs[level][side].for_rows(group[rows], drawn)
                    for side in sides(method.alphas[level], per_side)[:2]
                )
                ends = family.ends(t_lower, t_upper)
                intervals[rows, :, level] = as_intervals(*ends, family.centre)

        method.reader.for_each(X, method.request | Request(point=True), fill)
        return points, intervals
