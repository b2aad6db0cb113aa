"""Calibration without held-out rows: by folds (CV+), or by out-of-bag trees.

Each training row i has a model that never saw it, and a score r_i under that model. For a
new row, that model's family at r_i gives one interval for each i. "plus" reports the
conformal quantiles of those intervals' ends (Gupta, Kuchibhotla and Ramdas, 2022).
"minmax" reports the widest of the models' intervals at the threshold of all scores, and
"base" the interval of one model of all rows at that threshold.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mapie_uacqr.conformal.base import Calibration, Prediction
from mapie_uacqr.conformal.fitted_method import FittedRule
from mapie_uacqr.conformal.thresholds.level import Level, Threshold
from mapie_uacqr.conformal.thresholds.quantile import SortedScores, Weights
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.ensembles.forests.base import bagged
from mapie_uacqr.ensembles.forests.out_of_bag import OutOfBag
from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.estimates.requests import POINTS, Request, mean_of
from mapie_uacqr.methods.kth_bound import KthBound
from mapie_uacqr.methods.sides import Family, Side
from mapie_uacqr.models.outputs import predict_column
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Bools, Floats, Ints
from mapie_uacqr.utils.bisection import last_admitted
from mapie_uacqr.utils.jobs import Chunks, map_chunks
from mapie_uacqr.utils.settings import check_choice

_AGGREGATES = ("mean", "median", "pinball_weighted_mean")
#: MAPIE's guard against a fold whose loss is zero.
_MAPIE_EPSILON = 1e-8


@dataclass(frozen=True)
class Points(Stored, stored_as="CrossPoints"):
    """How the points come about: from one model of all rows, or else from one of each fold."""

    #: The user's separate models for the points. Without any, the ensembles give them.
    centrals: list[Any]
    #: Each fold's pinball loss at the median. None for the model of all rows.
    losses: Floats | None = None

    def check(self, aggregate: str | None) -> None:
        """Raise unless the models can be combined in this way."""
        choices = (None,) if self.losses is None else _AGGREGATES
        name = "aggregate_point_predictions for this method and cv"
        check_choice(name, aggregate, ("auto", *choices))

    def of_centrals(self, batch: Batch) -> list[Floats]:
        """Return the points of each separate model."""
        return [predict_column(model, batch.X, batch.params) for model in self.centrals]

    def combined(self, by_model: list[Floats], aggregate: str | None) -> Floats:
        """Return one point for each row."""
        each = np.column_stack(by_model)
        if aggregate == "median":
            return np.median(each, axis=1)
        if self.losses is None or aggregate == "mean":
            return each.mean(axis=1)
        return np.average(each, axis=1, weights=1 / (self.losses + _MAPIE_EPSILON))


@dataclass(frozen=True, eq=False)
class _End:
    """One end of one level."""

    level: int
    is_upper: bool
    #: The training rows' scores that calibrate it, and their weights: None is one each.
    scores: Floats
    weights: Floats | None
    #: The weight that must lie at or below the threshold, and whether the scores have as much.
    rank: float
    is_bounded: bool
    threshold: float

    def sorted(self, rows: Ints) -> SortedScores:
        weights = None if self.weights is None else Weights(self.weights[rows], reference=1.0)
        return SortedScores.of(self.scores[rows], weights)

    def side(self, families: Sequence[Family]) -> Side:
        return families[self.level].upper if self.is_upper else families[self.level].lower


class _Bounds(NamedTuple):
    """What the models give for one chunk."""

    #: Each end's bounds, the lower ones negated.
    by_end: dict[_End, Floats]
    #: The families of any one model, and the points of each if they were asked for.
    families: list[Family]
    points: list[Floats]


@dataclass(frozen=True, kw_only=True)
class CrossCalibration(Calibration, ABC):
    """The scores of all training rows, each under a model that never saw it.

    `fitted` is on the model of all rows, if there is one, and otherwise on the first fold's.
    """

    #: "plus", "minmax" or "base": what MAPIE's class calls its method.
    mode: str
    points: Points
    #: The rule on each fold's model. Out of bag, the one model stands for them.
    folds: list[FittedRule]
    #: Each fold's separate model for the points, if the user gave one.
    centrals: list[Any]
    #: Each fold's pinball loss at each of `listed_quantiles`: NaN where it is not known.
    losses: Floats

    @property
    def models(self) -> list[FittedRule]:
        """Those that a prediction reads."""
        return [self.fitted] if self.mode == "base" else self.folds

    def _under_shortest(self) -> dict[str, Any]:
        return super()._under_shortest() | {"folds": [fold.shortest for fold in self.folds]}

    @abstractmethod
    def _bounds(self, batch: Batch, ends: list[_End], request: Request) -> _Bounds:
        """Run the models on one chunk."""

    def _end(self, level: int, scores: Floats, threshold: Threshold, *, is_upper: bool) -> _End:
        least, weights = (
            self.floors[level].under(threshold),
            self.scored.weights(self.scored.group_rows[0]),
        )
        rank = threshold.scores.rank(threshold.share)
        return _End(
            level,
            is_upper,
            scores=np.maximum(scores, least),
            weights=None if weights is None else weights.values,
            rank=rank,
            is_bounded=rank <= threshold.scores.total,
            threshold=max(float(threshold.scores.threshold(threshold.share)), least),
        )

    def _each_alone(self, thresholds_of: Callable[[Level], Ends[Threshold]]) -> list[Ends[_End]]:
        return [
            Ends(
                lower=self._end(at, level.scores.lower, thresholds_of(level).lower, is_upper=False),
                upper=self._end(at, level.scores.upper, thresholds_of(level).upper, is_upper=True),
            )
            for at, level in enumerate(self.scored.levels(0))
        ]

    @cached_property
    def _per_side(self) -> list[Ends[_End]]:
        return self._each_alone(lambda level: level.per_side)

    @cached_property
    def _least_sum(self) -> list[Ends[_End]]:
        return self._each_alone(lambda level: level.least_sum)

    @cached_property
    def _joint(self) -> list[Ends[_End]]:
        return [
            Ends(
                lower=self._end(at, level.larger, level.joint.lower, is_upper=False),
                upper=self._end(at, level.larger, level.joint.upper, is_upper=True),
            )
            for at, level in enumerate(self.scored.levels(0))
        ]

    def _chunks(self, batch: Batch, request: Request) -> Chunks:
        one = self.fitted.chunks(batch, request)
        return one._replace(cells_per_row=len(self.models) * one.cells_per_row)

    def predict_points(self, batch: Batch, aggregate: str | None) -> Floats:
        """Return the models' combined points."""
        self.points.check(aggregate)

        def points_of(rows: slice) -> Floats:
            part = batch.take(rows)
            by_model = self.points.of_centrals(part)
            if not by_model:
                by_model = [each.ensemble.estimate(part, POINTS).points for each in self.models]
            return self.points.combined(by_model, aggregate)

        return map_chunks(points_of, self._chunks(batch, POINTS), out=np.empty(batch.n_rows))

    def predict(
        self,
        batch: Batch,
        aggregate: str | None,
        *,
        per_side: bool,
        allow_infinite: bool,
        least_sum: bool = False,
    ) -> Prediction:
        """Return the points and the intervals, from one pass over each model.

        With `least_sum`, the two sides share the misses as `Level.least_sum` does.
        """
        self.points.check(aggregate)
        if not allow_infinite:
            self.scored.require_enough(0, min(self.fitted.alphas), per_side=per_side)
        if least_sum:
            levels = self._least_sum
        elif per_side:
            levels = self._per_side
        else:
            levels = self._joint
        ends = [end for level in levels for end in (level.lower, level.upper)]
        request = self.fitted.request if self.points.centrals else self.fitted.request | POINTS

        def prediction_of(rows: slice) -> Prediction:
            part = batch.take(rows)
            found = self._bounds(part, ends, request)
            bounds = [
                Ends(0.0 - found.by_end[level.lower], found.by_end[level.upper]) for level in levels
            ]
            points = self.points.combined(found.points or self.points.of_centrals(part), aggregate)
            return Prediction.of(points, bounds, found.families, spans=self.spans)

        empty = Prediction.empty(batch.n_rows, len(levels))
        found = map_chunks(prediction_of, self._chunks(batch, request), out=empty)
        finite = [end.threshold for end in ends if np.isfinite(end.threshold)]
        return self._checked(found, largest_threshold=max(finite, default=0.0))


@dataclass(frozen=True, kw_only=True)
class FoldCalibration(CrossCalibration, stored_as="FoldCalibration"):
    """A model for each fold."""

    #: The folds that hold out the same rows, and those rows. The mean of their estimates is the
    #: rows' model. With a usual splitter, that is one fold each.
    teams: list[tuple[int, ...]]
    held_out: list[Ints]

    @cached_property
    def _sorted_by_team(self) -> dict[_End, list[SortedScores]]:
        return {}

    def _bounds(self, batch: Batch, ends: list[_End], request: Request) -> _Bounds:
        models = self.models
        each = [model.ensemble.estimate(batch, request) for model in models]
        teams = self.teams if self.mode == "plus" else [(fold,) for fold in range(len(each))]
        families = [models[min(team)].families(mean_of([each[f] for f in team])) for team in teams]
        bounds = {}
        for end in ends:
            sides = [end.side(of_team) for of_team in families]
            at_threshold = np.array(
                [side.bound(np.full(batch.n_rows, end.threshold)) for side in sides]
            )
            bounds[end] = at_threshold.max(axis=0)
            if self.mode == "plus" and end.is_bounded:
                bounds[end] = self._plus(sides, end, low=at_threshold.min(axis=0), high=bounds[end])
        points = [estimates.points for estimates in each] if request.point else []
        return _Bounds(bounds, families[0], points)

    def _plus(self, sides: list[Side], end: _End, *, low: Floats, high: Floats) -> Floats:
        """Find the k-th smallest of the n bounds, without computing them.

        Row i's bound falls short of y exactly when its model scores y above r_i. So the k-th
        smallest is the largest y that fewer than k rows fall short of.
        """
        if end not in self._sorted_by_team:
            self._sorted_by_team[end] = [end.sorted(rows) for rows in self.held_out]

        def admits(y: Floats) -> Bools:
            pairs = zip(self._sorted_by_team[end], sides, strict=True)
            return np.sum([r.weight_below(side.score(y)) for r, side in pairs], axis=0) < end.rank

        return last_admitted(admits, low, np.nextafter(high, np.inf))


@dataclass(frozen=True, kw_only=True)
class OutOfBagCalibration(CrossCalibration, stored_as="OutOfBagCalibration"):
    """One bagged model. A training row's own model is the trees that did not draw it."""

    bags: OutOfBag

    def _finder(self, end: _End, n_rows: int) -> KthBound:
        if self.mode == "plus":
            return KthBound(end.scores, end.rank, n_calls=n_rows, weights=end.weights)
        return KthBound(np.full(len(end.scores), end.threshold), len(end.scores), n_calls=n_rows)

    def _bounds(self, batch: Batch, ends: list[_End], request: Request) -> _Bounds:
        fitted = self.fitted
        placement = bagged(fitted.ensemble).place(batch, with_point=request.point)
        estimates = placement.estimates(request).checked(fitted.ensemble.as_given)
        whole, points = fitted.families(estimates), [estimates.points] if request.point else []
        if self.mode == "base":
            bounds = {
                end: end.side(whole).bound(np.full(batch.n_rows, end.threshold)) for end in ends
            }
            return _Bounds(bounds, whole, points)

        finders = {end: self._finder(end, batch.n_rows) for end in ends}
        bounds = {end: np.empty(batch.n_rows) for end in ends}
        for row, by_training_row in enumerate(self.bags.each(placement, request)):
            families = fitted.families(by_training_row)
            for end, find in finders.items():
                bounds[end][row] = find(end.side(families))
        return _Bounds(bounds, whole, points)
