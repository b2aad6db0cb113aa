"""The state and the prediction steps that split and cross-conformal calibration share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from mapie_uacqr.conformal.fitted_method import FittedMethod
from mapie_uacqr.conformal.thresholds.level import ThresholdFloor
from mapie_uacqr.conformal.thresholds.store import ScoredRows
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.estimates.requests import POINT_REQUEST
from mapie_uacqr.methods.sides import Family, are_crossed, as_intervals
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Bools, Floats, Params
from mapie_uacqr.utils.memory import require_memory
from mapie_uacqr.utils.user_warnings import warn_user

#: The user is warned if intervals are far wider than the range of y and calibration has moved
#: their ends by this many times the estimated spread, a sign that this spread was nearly zero in
#: some calibration rows. Too small a value also warns of models that merely underestimate their
#: spread, and too large a value misses inflated intervals.
_SUSPICIOUS_THRESHOLD = 20.0

_C = TypeVar("_C", bound="Calibration")


@dataclass(frozen=True)
class Prediction:
    """The point predictions and the prediction intervals of some rows."""

    points: Floats
    #: The lower and upper bound at each confidence level: shape (n_rows, 2, n_levels).
    intervals: Floats
    #: For each row, whether its lower bound exceeded its upper bound at any confidence level.
    is_crossed: Bools

    @classmethod
    def empty(cls, n_rows: int, n_levels: int) -> "Prediction":
        """Allocate an unfilled prediction, or raise an error if it would not fit in memory."""
        shape = (n_rows, 2, n_levels)
        require_memory(
            16.0 * n_rows * n_levels,
            f"Intervals of shape {shape}",
            "Predict fewer rows at a time, or ask for fewer levels (confidence_level or alpha).",
        )
        return cls(np.empty(n_rows), np.empty(shape), np.empty(n_rows, dtype=bool))

    @classmethod
    def from_bounds(
        cls,
        points: Floats,
        bounds: Sequence[Ends[Floats]],
        families: Sequence[Family],
        *,
        swap_crossed: bool,
    ) -> "Prediction":
        """Build a prediction from the bounds and the nested family of each confidence level.

        An empty interval becomes a single point, or with `swap_crossed` has its bounds swapped.
        """
        intervals = [
            as_intervals(ends, family.centre, swap_crossed=swap_crossed)
            for ends, family in zip(bounds, families, strict=True)
        ]
        collapsed = np.logical_or.reduce([are_crossed(ends) for ends in bounds])
        return cls(points, np.stack(intervals, axis=2), collapsed)


def predict_rows(
    fitted: FittedMethod,
    batch: Batch,
    thresholds: Ends[Floats],
    rows: slice,
    *,
    swap_crossed: bool,
) -> Prediction:
    """Return the point predictions and the intervals for the slice `rows` of a batch.

    `thresholds` has shape (n_rows, n_levels) at each end, and covers the whole batch.
    """
    estimates = fitted.estimate(batch.take(rows), fitted.request | POINT_REQUEST)
    families = fitted.families(estimates)
    bounds = [
        family.bounds(thresholds.lower[rows, level], thresholds.upper[rows, level])
        for level, family in enumerate(families)
    ]
    return Prediction.from_bounds(estimates.points, bounds, families, swap_crossed=swap_crossed)


def score_fields(scored: ScoredRows, by_method: Sequence[Ends[Floats]]) -> dict[str, Any]:
    """Return the fields `scored` and `shortest_scored` of a `Calibration`, as keyword arguments.

    `by_method` holds the calibration rows' conformity scores under the user's method and then, if
    available, under the method that gives each row its shortest interval.
    """
    shortest = scored.for_shortest_intervals(by_method[1]) if len(by_method) > 1 else None
    return {"scored": scored, "shortest_scored": shortest}


@dataclass(frozen=True, kw_only=True)
class Calibration(Stored):
    """A fitted method with the conformity scores that set its thresholds. It is immutable."""

    fitted: FittedMethod
    scored: ScoredRows
    #: The keyword arguments for the model's `predict` that were given at calibration and are not
    #: per-row values, and so apply to every later prediction too.
    params: Params
    #: The calibration rows' conformity scores for the shortest intervals, which allow unequal
    #: tails. None if the ensemble has no such intervals, or if the model was stored by a release
    #: without them.
    shortest_scored: ScoredRows | None = None
    #: Whether an interval whose bounds cross is reported with the bounds swapped. Otherwise it is
    #: reported as a single point.
    swap_crossed: bool

    def _shortest_fields(self) -> dict[str, Any]:
        """Return the fields to replace so as to get shortest, not equal-tailed, intervals."""
        return {"fitted": self.fitted.shortest, "scored": self.shortest_scored}

    @cached_property
    def _shortest(self) -> Any:
        return replace(self, **self._shortest_fields())

    def shortest(self: _C, flag: str, *, per_side: bool) -> _C:
        """Return the calibration that gives each row its shortest interval, with unequal tails.

        `flag` is the name of the argument by which the user asked for them, for messages. If the
        method or the model has no shortest intervals, warn and return this calibration unchanged.
        """
        if self.fitted.method.follows_mapie:
            warn_user(
                f"{flag} does nothing with the method 'quantile', here as in MAPIE's split "
                "regressor. Use 'uacqr-p' for the shortest intervals."
            )
            return self
        if self.fitted.shortest is None:
            warn_user(
                f"{flag} needs a whole distribution for each row, and this model gives only some "
                "quantiles, so its intervals keep equal tails. Use 'uacqr-p' with a forest, a "
                "booster, a trained model or ResidualEnsemble."
            )
            return self
        if per_side:
            raise ValueError(
                f"{flag} lets each row split the miscoverage rate unequally between the two ends, "
                "so each end cannot be calibrated alone for half of it. Leave "
                "symmetric_correction, or symmetry, at its default."
            )
        if self.shortest_scored is None:
            raise ValueError(
                f"This stored model lacks the scores that {flag} needs. Call conformalize again, "
                "or fit_conformalize in the cross class."
            )
        return self._shortest

    @property
    def floors(self) -> list[ThresholdFloor]:
        """The lower limit on the threshold t at each confidence level.

        It applies only if y has point masses, where calibration could narrow an interval too far.
        """
        return self.fitted.floors

    @property
    def floored_scores(self) -> Floats:
        """The calibration rows' conformity scores, clipped from below as the threshold t is.

        The clipping applies only if y has point masses. The shape is (3, n_rows, n_levels): the
        lower end's scores, the upper end's, and the larger of the two.
        """
        ends = self.scored.scores
        scores = np.stack([ends.lower, ends.upper, np.maximum(ends.lower, ends.upper)])
        for group, rows in (
            self.scored.group_rows.items() if self.floors[0] != ThresholdFloor() else ()
        ):
            pairs = zip(self.floors, self.scored.levels(group), strict=True)
            limits = [floor.minimum_for(level.joint.upper) for floor, level in pairs]
            scores[:, rows] = np.maximum(scores[:, rows], limits)
        return scores

    @property
    def models(self) -> list[FittedMethod]:
        """The fitted methods whose ensembles are evaluated to predict a new row."""
        return [self.fitted]

    def aleatoric_widths(self, batch: Batch, widths: Floats) -> Floats:
        """Return the aleatoric part of the interval `widths`: shape (n_rows, n_levels).

        The rest of each width is attributed to epistemic uncertainty.
        """
        # A single model has no ensemble disagreement to measure, so only the width that calibration
        # adds to its own quantiles counts as epistemic.
        if not self.fitted.ensemble.member_count:
            return np.minimum(
                np.mean([m.aleatoric_widths(batch) for m in self.models], axis=0), widths
            )
        return widths * (1 - np.mean([m.epistemic_fractions(batch) for m in self.models], axis=0))

    def nest_levels(self, intervals: Floats) -> Floats:
        """Widen each interval, in place, to contain those of the lower confidence levels.

        Return `intervals`. The method "quantile" leaves them unchanged, as MAPIE does.
        """
        alphas = self.fitted.alphas
        if len(alphas) > 1 and not self.fitted.method.follows_mapie:
            rising = sorted(range(len(alphas)), key=alphas.__getitem__, reverse=True)
            intervals[:, 0, rising] = np.minimum.accumulate(intervals[:, 0, rising], axis=1)
            intervals[:, 1, rising] = np.maximum.accumulate(intervals[:, 1, rising], axis=1)
        return intervals

    def _check_inflated_threshold(self, intervals: Floats, largest_threshold: float) -> None:
        """Warn if calibration rows with a near-zero estimated spread inflated the threshold.

        Their conformity scores divide by that spread and are huge. The resulting threshold makes
        the intervals of other rows far wider than the range of y.
        """
        fitted = self.fitted
        # Find by how many multiples of the members' spread the threshold t widens an interval,
        # since a huge number calls for the warning. In UACQR-P that is t - B, because t up to B
        # only picks an order statistic of the B ensemble members. B is twice the t of the
        # uncalibrated interval, and that t is zero for the methods that scale from the start.
        neutral = fitted.method.neutral_index(min(fitted.alphas), fitted.ensemble.member_count)
        in_spreads = largest_threshold - 2 * neutral
        # After an update, a drift can also explain a large threshold, so the warning could name the
        # wrong cause. `update` has its own warning for undercoverage.
        if not fitted.method.needs_span or self.scored.shifts or in_spreads < _SUSPICIOUS_THRESHOLD:
            return
        widths = np.ptp(intervals[np.isfinite(intervals).all(axis=(1, 2))], axis=1)
        if (widest := widths.max(initial=0.0)) > 2 * fitted.span:
            warn_user(
                f"Intervals are up to {widest:.3g} wide, because {fitted.method.name!r} scales by "
                "a width or a disagreement that is nearly zero in too many calibration rows. That "
                "happens where y was capped or constant in training and varies now. Use the method "
                "'cqr', or fit again on rows like these."
            )

    def _checked(self, prediction: Prediction, largest_threshold: float) -> Prediction:
        """Return `prediction`, after warning if its quantiles cross or its intervals are huge.

        Huge intervals are reported only if `largest_threshold` suggests that some calibration
        scores were divided by a near-zero spread.
        """
        self._check_inflated_threshold(prediction.intervals, largest_threshold)
        if (collapsed := prediction.is_crossed).any() and not self.fitted.has_noncrossing_quantiles:
            warn_user(
                f"The quantiles cross in {collapsed.sum()} of {len(collapsed)} rows, first in row "
                f"{collapsed.argmax()}, so their interval is a single point and will miss. Do not "
                "trust the model there, or use one whose quantiles cannot cross, such as "
                "ResidualEnsemble() with 'uacqr-p'."
            )
        return prediction
