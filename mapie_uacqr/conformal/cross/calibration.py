"""Cross-conformal intervals: by folds (CV+), or by out-of-bag trees.

Each training row i has a model that was fitted without it, and a conformity score r_i under that
model. Let [q_lo^(-i)(x, t), q_hi^(-i)(x, t)] be that model's nested family for a new row x, let k =
ceil((1 - alpha) (n + 1)), and let t_hat be the k-th smallest r_i. The upper bound is

    "plus"     the k-th smallest of q_hi^(-i)(x, r_i)  (Gupta, Kuchibhotla and Ramdas, 2022)
    "minmax"   the largest of q_hi^(-i)(x, t_hat)
    "base"     q_hi(x, t_hat), from one model that is fitted on all rows

The lower bound mirrors the upper one.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mapie_uacqr.conformal.base import Calibration, Prediction
from mapie_uacqr.conformal.fitted_method import FittedMethod
from mapie_uacqr.conformal.thresholds.level import LevelScores, Threshold
from mapie_uacqr.conformal.thresholds.quantile import SortedScores, Weights
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.ensembles.forests.base import as_bagged
from mapie_uacqr.ensembles.forests.out_of_bag import OutOfBag
from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.estimates.requests import POINT_REQUEST, Request, average_estimates
from mapie_uacqr.methods.kth_bound import KthBound
from mapie_uacqr.methods.sides import Family, Side
from mapie_uacqr.models.outputs import predict_column
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Bools, Floats, Ints
from mapie_uacqr.utils.bisection import largest_accepted
from mapie_uacqr.utils.jobs import Chunks, map_chunks
from mapie_uacqr.utils.settings import check_choice

_AGGREGATES = ("mean", "median", "pinball_weighted_mean")
#: Point predictions can be averaged over the folds with the weights 1 / (held-out loss + this
#: constant), which stay finite at zero loss. The value is MAPIE's, so that the results agree.
_MAPIE_EPSILON = 1e-8


@dataclass(frozen=True)
class PointAggregator(Stored, stored_as="CrossPoints"):
    """Combines the point predictions of the folds' models, or of one model of all rows."""

    #: The fitted copies of `central_estimator`, the user's separate model for point predictions. If
    #: the list is empty, the quantile models predict the points.
    central_models: list[Any]
    #: Each fold's held-out pinball loss at the median. A weighted mean of the folds' point
    #: predictions uses 1 / loss as the weights. None if there is one model of all rows.
    losses: Floats | None = None

    def check(self, aggregate: str | None) -> None:
        """Raise an error unless `aggregate` is a valid way to combine these models' predictions."""
        choices = (None,) if self.losses is None else _AGGREGATES
        name = "aggregate_point_predictions for this method and cv"
        check_choice(name, aggregate, ("auto", *choices))

    def predict_central(self, batch: Batch) -> list[Floats]:
        """Return the predictions of each fitted copy of the user's separate point model."""
        return [predict_column(model, batch.X, batch.params) for model in self.central_models]

    def combine(self, by_model: list[Floats], aggregate: str | None) -> Floats:
        """Return each row's mean, median or inverse-loss weighted mean over the models."""
        each = np.column_stack(by_model)
        if aggregate == "median":
            return np.median(each, axis=1)
        if self.losses is None or aggregate == "mean":
            return each.mean(axis=1)
        return np.average(each, axis=1, weights=1 / (self.losses + _MAPIE_EPSILON))


@dataclass(frozen=True, eq=False)
class _CalibratedEnd:
    """The scores and the threshold for one end of the interval at one confidence level."""

    #: The position of the confidence level in `FittedMethod.alphas`.
    level: int
    is_upper: bool
    #: The conformity score r_i of each scored training row.
    scores: Floats
    #: The weight of each scored training row. None gives every row the weight one.
    weights: Floats | None
    #: The conformal rank k = ceil((1 - alpha)(n + 1)) of the threshold among the n scores. For
    #: weighted scores, it is the total weight that must lie at or below the threshold.
    rank: float
    #: Whether there are enough scores for a finite bound at this confidence level, that is, whether
    #: their number (or total weight) reaches the conformal rank.
    is_bounded: bool
    threshold: float

    def sorted(self, rows: Ints) -> SortedScores:
        weights = None if self.weights is None else Weights(self.weights[rows], reference=1.0)
        return SortedScores.from_scores(self.scores[rows], weights)

    def side(self, families: Sequence[Family]) -> Side:
        return families[self.level].upper if self.is_upper else families[self.level].lower


class _Bounds(NamedTuple):
    """The bounds that the cross-conformal models give for one chunk of new rows."""

    #: The rows' bounds for each end and confidence level. Lower bounds are negated.
    by_end: dict[_CalibratedEnd, Floats]
    #: One model's nested family of intervals at each confidence level. It is kept so that a row
    #: whose calibrated bounds cross can be given the family's centre as a one-point interval.
    families: list[Family]
    #: Each model's point predictions. Empty if they were not requested.
    points: list[Floats]


@dataclass(frozen=True, kw_only=True)
class CrossCalibration(Calibration, ABC):
    """A calibration on the training rows, each scored by a model that was fitted without it.

    The field `fitted` holds the model of all rows if there is one, and otherwise the first fold's.
    """

    #: "plus", "minmax" or "base": the argument `method` of MAPIE's cross-conformal regressor.
    mode: str
    points: PointAggregator
    #: Each fold's fitted ensemble with its conformal method. With out-of-bag calibration, the list
    #: holds only the model of all rows.
    folds: list[FittedMethod]
    #: Each fold's fitted copy of the user's separate point model. Empty if the user gave none.
    central_models: list[Any]
    #: Each fold's held-out pinball loss at each interval's two quantiles and then the median, or
    #: NaN for a quantile that the method does not estimate: shape (n_folds, n_quantiles). Empty for
    #: out-of-bag trees.
    losses: Floats

    @property
    def models(self) -> list[FittedMethod]:
        """The fitted methods whose ensembles are evaluated to predict a new row."""
        return [self.fitted] if self.mode == "base" else self.folds

    def _shortest_fields(self) -> dict[str, Any]:
        return super()._shortest_fields() | {"folds": [fold.shortest for fold in self.folds]}

    @abstractmethod
    def _bounds(self, batch: Batch, ends: list[_CalibratedEnd], request: Request) -> _Bounds:
        """Evaluate the models on one chunk of new rows, and return the bounds at each of `ends`."""

    def _calibrate_end(
        self, level: int, scores: Floats, threshold: Threshold, *, is_upper: bool
    ) -> _CalibratedEnd:
        """Return the scores and threshold for one end of the interval at one confidence level.

        If y has point masses, both are clipped from below, which limits how far intervals narrow.
        """
        limit, weights = (
            self.floors[level].minimum_for(threshold),
            self.scored.weights(self.scored.group_rows[0]),
        )
        rank = threshold.scores.rank(threshold.alpha)
        return _CalibratedEnd(
            level,
            is_upper,
            scores=np.maximum(scores, limit),
            weights=None if weights is None else weights.values,
            rank=rank,
            is_bounded=rank <= threshold.scores.total,
            threshold=max(float(threshold.scores.threshold(threshold.alpha)), limit),
        )

    def _calibrate_ends_separately(
        self, pick_thresholds: Callable[[LevelScores], Ends[Threshold]]
    ) -> list[Ends[_CalibratedEnd]]:
        """Calibrate each end on its own one-sided scores, for every confidence level."""
        return [
            Ends(
                lower=self._calibrate_end(
                    position, level.scores.lower, pick_thresholds(level).lower, is_upper=False
                ),
                upper=self._calibrate_end(
                    position, level.scores.upper, pick_thresholds(level).upper, is_upper=True
                ),
            )
            for position, level in enumerate(self.scored.levels(0))
        ]

    @cached_property
    def _per_side(self) -> list[Ends[_CalibratedEnd]]:
        return self._calibrate_ends_separately(lambda level: level.per_side)

    @cached_property
    def _min_width(self) -> list[Ends[_CalibratedEnd]]:
        return self._calibrate_ends_separately(lambda level: level.min_sum)

    @cached_property
    def _joint(self) -> list[Ends[_CalibratedEnd]]:
        return [
            Ends(
                lower=self._calibrate_end(
                    position, level.two_sided_scores, level.joint.lower, is_upper=False
                ),
                upper=self._calibrate_end(
                    position, level.two_sided_scores, level.joint.upper, is_upper=True
                ),
            )
            for position, level in enumerate(self.scored.levels(0))
        ]

    def _chunks(self, batch: Batch, request: Request) -> Chunks:
        one = self.fitted.chunks(batch, request)
        return one._replace(cells_per_row=len(self.models) * one.cells_per_row)

    def predict_points(self, batch: Batch, aggregate: str | None) -> Floats:
        """Return the point predictions, combined over the models as `aggregate` specifies."""
        self.points.check(aggregate)

        def chunk_points(rows: slice) -> Floats:
            part = batch.take(rows)
            by_model = self.points.predict_central(part)
            if not by_model:
                by_model = [
                    each.ensemble.estimate(part, POINT_REQUEST).points for each in self.models
                ]
            return self.points.combine(by_model, aggregate)

        return map_chunks(
            chunk_points, self._chunks(batch, POINT_REQUEST), out=np.empty(batch.n_rows)
        )

    def predict(
        self,
        batch: Batch,
        aggregate: str | None,
        *,
        per_side: bool,
        allow_infinite: bool,
        minimize_width: bool = False,
    ) -> Prediction:
        """Return the point predictions and the intervals, from one pass over each model.

        By default both ends share one threshold. With `per_side`, each end has its own, for the
        miscoverage rate alpha / 2. With `minimize_width`, alpha is divided between the ends so that
        the two thresholds have the smallest sum, as with MAPIE's `minimize_interval_width`.
        """
        self.points.check(aggregate)
        if not allow_infinite:
            self.scored.require_enough(0, min(self.fitted.alphas), per_side=per_side)
        if minimize_width:
            levels = self._min_width
        elif per_side:
            levels = self._per_side
        else:
            levels = self._joint
        ends = [end for level in levels for end in (level.lower, level.upper)]
        request = (
            self.fitted.request
            if self.points.central_models
            else self.fitted.request | POINT_REQUEST
        )

        def predict_chunk(rows: slice) -> Prediction:
            part = batch.take(rows)
            found = self._bounds(part, ends, request)
            bounds = [
                Ends(0.0 - found.by_end[level.lower], found.by_end[level.upper]) for level in levels
            ]
            points = self.points.combine(
                found.points or self.points.predict_central(part), aggregate
            )
            return Prediction.from_bounds(
                points, bounds, found.families, swap_crossed=self.swap_crossed
            )

        empty = Prediction.empty(batch.n_rows, len(levels))
        found = map_chunks(predict_chunk, self._chunks(batch, request), out=empty)
        finite = [end.threshold for end in ends if np.isfinite(end.threshold)]
        return self._checked(found, largest_threshold=max(finite, default=0.0))


@dataclass(frozen=True, kw_only=True)
class FoldCalibration(CrossCalibration, stored_as="FoldCalibration"):
    """Cross-conformal calibration with one fitted model for each fold."""

    #: Each distinct set of folds that holds out some training row. That row is scored by the mean
    #: estimates of those folds' models. With K-fold splitting, every set has a single fold.
    fold_sets: list[tuple[int, ...]]
    #: For each set of folds in `fold_sets`, the rows that exactly those folds hold out, as
    #: positions in the array of conformity scores.
    held_out: list[Ints]

    @cached_property
    def _sorted_scores_by_fold_set(self) -> dict[_CalibratedEnd, list[SortedScores]]:
        """A cache of each interval end's sorted scores, split by the folds that held rows out."""
        return {}

    def _bounds(self, batch: Batch, ends: list[_CalibratedEnd], request: Request) -> _Bounds:
        models = self.models
        each = [model.estimate(batch, request) for model in models]
        fold_sets = (
            self.fold_sets if self.mode == "plus" else [(fold,) for fold in range(len(each))]
        )
        families = [
            models[min(fold_set)].families(average_estimates([each[f] for f in fold_set]))
            for fold_set in fold_sets
        ]
        bounds = {}
        for end in ends:
            sides = [end.side(by_level) for by_level in families]
            at_threshold = np.array(
                [side.bound(np.full(batch.n_rows, end.threshold)) for side in sides]
            )
            bounds[end] = at_threshold.max(axis=0)
            if self.mode == "plus" and end.is_bounded:
                bounds[end] = self._cv_plus_bound(
                    sides, end, low=at_threshold.min(axis=0), high=bounds[end]
                )
        points = [estimates.points for estimates in each] if request.point else []
        return _Bounds(bounds, families[0], points)

    def _cv_plus_bound(
        self, sides: list[Side], end: _CalibratedEnd, *, low: Floats, high: Floats
    ) -> Floats:
        """Return the CV+ bound, the k-th smallest of the n bounds, by bisection on y.

        Training row i's bound is below y exactly when its model gives y a score above r_i. So the
        k-th smallest bound is the largest y for which fewer than k training rows have a bound below
        y. `low` and `high` are a guess at a bracket for the result.
        """
        if end not in self._sorted_scores_by_fold_set:
            self._sorted_scores_by_fold_set[end] = [end.sorted(rows) for rows in self.held_out]

        def admits(y: Floats) -> Bools:
            pairs = zip(self._sorted_scores_by_fold_set[end], sides, strict=True)
            return np.sum([r.weight_below(side.score(y)) for r, side in pairs], axis=0) < end.rank

        return largest_accepted(admits, low, np.nextafter(high, np.inf))


@dataclass(frozen=True, kw_only=True)
class OutOfBagCalibration(CrossCalibration, stored_as="OutOfBagCalibration"):
    """Calibration of one bagged model: each training row is scored by its out-of-bag trees."""

    bags: OutOfBag

    def _bound_finder(self, end: _CalibratedEnd, n_rows: int) -> KthBound:
        """Return a function that reduces the training rows' out-of-bag bounds for a new row to one.

        It takes the k-th smallest in the mode "plus" (jackknife+), and the largest in "minmax".
        """
        if self.mode == "plus":
            return KthBound(end.scores, end.rank, n_calls=n_rows, weights=end.weights)
        return KthBound(np.full(len(end.scores), end.threshold), len(end.scores), n_calls=n_rows)

    def _bounds(self, batch: Batch, ends: list[_CalibratedEnd], request: Request) -> _Bounds:
        fitted = self.fitted
        placement = None
        if self.mode != "base":
            placement = as_bagged(fitted.ensemble).place(batch, with_point=request.point)
        if placement is None or batch.gaps is not None:
            estimates = fitted.estimate(batch, request)
        else:
            estimates = placement.estimates(request).checked(fitted.ensemble.unwrapped)
        whole, points = fitted.families(estimates), [estimates.points] if request.point else []
        bounds = {end: end.side(whole).bound(np.full(batch.n_rows, end.threshold)) for end in ends}
        if placement is None:
            return _Bounds(bounds, whole, points)
        # A row with a missing feature keeps the bounds from the whole forest, because the estimates
        # from out-of-bag trees are not widened for missing values.
        widened = set() if batch.gaps is None else set(batch.gaps.rows.tolist())
        finders = {end: self._bound_finder(end, batch.n_rows) for end in ends}
        for row, by_training_row in enumerate(self.bags.estimate_new_rows(placement, request)):
            if row not in widened:
                families = fitted.families(by_training_row)
                for end, find in finders.items():
                    bounds[end][row] = find(end.side(families))
        return _Bounds(bounds, whole, points)
