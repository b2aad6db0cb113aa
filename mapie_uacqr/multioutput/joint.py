"""The calibration of all targets together: each one's family, and the rows' scores in all."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from ..calibration.cutoffs import require_rows
from ..calibration.drift import finite_share, is_outrun, shifted
from ..calibration.groups import Groups
from ..calibration.updating import slid
from ..conformal.base import Prediction
from ..conformal.fitted_rule import FittedRule
from ..conformal.plausibility import some_rows
from ..estimates.requests import POINTS
from ..families.sides import ScaledSide
from ..rows.splitter import positions_by_code
from ..storage.format import Stored
from ..support.aliases import Floats, Ints
from ..support.jobs import map_chunks
from ..tables.batch import Batch
from .depths import joint_cutoffs


@dataclass(frozen=True)
class JointTarget(Stored, stored_as="JointTarget"):
    """One target's family of intervals, with scores that have no units."""

    fitted: FittedRule
    #: What a score in the units of y is divided by.
    unit: float

    @classmethod
    def of(cls, fitted: FittedRule, batch: Batch, n_targets: int) -> "JointTarget":
        """Start from Bonferroni's levels, if the ensemble has their quantiles."""
        if fitted.ensemble.has_curve:
            fitted = replace(fitted, alphas=tuple(alpha / n_targets for alpha in fitted.alphas))
        if fitted.rule.needs_span:
            return cls(fitted, unit=1.0)
        width = fitted.noise(batch.take(some_rows(batch.n_rows))).mean()
        return cls(fitted, unit=float(width) or fitted.span)

    @property
    def _scale(self) -> ScaledSide:
        return ScaledSide(np.zeros(1), self.unit)

    def scores(self, batch: Batch, y: Floats) -> Floats:
        """Return shape (n_rows, n_levels), for both ends at once."""
        fitted = self.fitted

        def scores_of(rows: slice) -> Floats:
            ends = fitted.scores_of(
                fitted.ensemble.estimate(batch.take(rows), fitted.request), y[rows]
            )
            return self._scale.score(np.maximum(ends.lower, ends.upper))

        empty = np.empty((len(y), len(fitted.alphas)))
        return map_chunks(scores_of, fitted.chunks(batch, fitted.request), out=empty)

    def predict(self, batch: Batch, cutoffs: Floats) -> Prediction:
        """Return the points, and the intervals at each row's cutoff of each level."""
        fitted, request = self.fitted, self.fitted.request | POINTS

        def prediction_of(rows: slice) -> Prediction:
            estimates = fitted.ensemble.estimate(batch.take(rows), request)
            families, own = fitted.families(estimates), self._scale.bound(cutoffs[rows]).T
            bounds = [family.bounds(t, t) for family, t in zip(families, own, strict=True)]
            return Prediction.of(estimates.points, bounds, families)

        empty = Prediction.empty(batch.n_rows, len(fitted.alphas))
        return map_chunks(prediction_of, fitted.chunks(batch, request), out=empty)


@dataclass(frozen=True, kw_only=True)
class JointScores(Stored, stored_as="JointScores"):
    """What is kept of the rows whose targets are all known."""

    alphas: tuple[Fraction, ...]
    #: Shape (n_rows, n_levels, n_targets).
    scores: Floats
    groups: Groups
    #: Each row's group, and its cluster. None if each row is its own.
    codes: Ints
    clusters: Ints | None
    #: For each group that has had an update, what that has added to each level's share of misses.
    shifts: dict[int, Sequence[float]] = field(default_factory=dict)

    @cached_property
    def _group_rows(self) -> dict[int, Ints]:
        return positions_by_code(self.codes)

    @cached_property
    def _cutoffs(self) -> dict[int, Floats]:
        return {}

    def _shifts_of(self, group: int) -> list[tuple[Fraction, float]]:
        return list(zip(self.alphas, self.shifts.get(group, [0.0] * len(self.alphas)), strict=True))

    def _cutoffs_of(self, group: int) -> Floats:
        """Return shape (n_levels, n_targets)."""
        if group not in self._cutoffs:
            rows = self._group_rows[group]
            clusters = None if self.clusters is None else self.clusters[rows]
            shares = (finite_share(*pair, len(rows)) for pair in self._shifts_of(group))
            self._cutoffs[group] = np.array(
                [joint_cutoffs(self.scores[rows, at], clusters, s) for at, s in enumerate(shares)]
            )
        return self._cutoffs[group]

    def cutoffs(self, groups: Any, n_rows: int, *, allow_infinite: bool) -> Floats:
        """Return each new row's cutoffs: shape (n_rows, n_levels, n_targets)."""
        found = np.full((n_rows, *self.scores.shape[1:]), np.inf)
        for group, rows in self.groups.locate(groups, n_rows, allow_unseen=allow_infinite).items():
            own = self._group_rows[group]
            found[rows] = self._cutoffs_of(group)
            if not allow_infinite:
                count = len(own if self.clusters is None else np.unique(self.clusters[own]))
                noun = "rows" if self.clusters is None else "clusters"
                require_rows(min(self.alphas), False, count, noun, self.groups.whose(group))
                continue
            for level, (alpha, shift) in enumerate(self._shifts_of(group)):
                if is_outrun(alpha, shift, len(own)):
                    found[rows, level] = np.inf
        return found

    def updated(
        self, scores: Floats, groups: Any, *, window: int | None, gamma: float | None
    ) -> "JointScores":
        """Move each level by the new rows that missed a target, and slide the windows."""
        known, codes = self.groups.extended(groups, len(scores))
        arrived, shifts = positions_by_code(codes), dict(self.shifts)
        for group in arrived.keys() & self._group_rows.keys():
            missed = np.count_nonzero(scores[arrived[group]] > self._cutoffs_of(group), axis=2) > 0
            shifts[group] = [
                shifted(shift, alpha, missed[:, level], gamma, len(self._group_rows[group]))
                for level, (alpha, shift) in enumerate(self._shifts_of(group))
            ]
        rows, sizes = slid(self._group_rows, arrived, window, min(self.alphas))
        return replace(
            self,
            scores=np.concatenate([self.scores, scores])[rows],
            groups=Groups(known.labels, sizes),
            codes=np.concatenate([self.codes, codes])[rows],
            shifts=shifts,
        )
