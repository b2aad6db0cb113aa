"""Split conformal calibration, which the regressors for MAPIE 0.9 and MAPIE 1.x both use.

The threshold is the ceil((1 - alpha) (n + 1))-th smallest conformity score of n held-out rows, or
the corresponding weighted quantile if there are clusters or likelihood ratios.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mapie_uacqr.conformal import plausibility
from mapie_uacqr.conformal.base import Calibration, Prediction, predict_rows, score_fields
from mapie_uacqr.conformal.fitted_method import FittedMethod
from mapie_uacqr.conformal.online.adjustment import (
    Adjuster,
    OnlineAdjustment,
    uncalibrated_intervals,
)
from mapie_uacqr.conformal.online.updating import (
    UpdateOptions,
    clip_extreme_scores,
    update_scores,
    warn_of_undercoverage,
)
from mapie_uacqr.conformal.scoring import Scores, score_rows
from mapie_uacqr.conformal.thresholds.draws import Draws
from mapie_uacqr.conformal.thresholds.level import ThresholdFloor
from mapie_uacqr.conformal.thresholds.store import ScoredRows
from mapie_uacqr.conformal.totals.calibration import TotalsCalibration
from mapie_uacqr.conformal.totals.shapes import DistributionSummaries, ErrorPattern
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.data.tables.validation import row_independent_params
from mapie_uacqr.data.target.continuity import Bins
from mapie_uacqr.estimates.adjustment import Adjustment, CentralIntervals
from mapie_uacqr.estimates.curve import z_scores
from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.estimates.requests import POINT_REQUEST, Estimates
from mapie_uacqr.models.wrappers import is_plain_booster
from mapie_uacqr.utils.aliases import Bools, Floats, Labels
from mapie_uacqr.utils.jobs import map_chunks
from mapie_uacqr.utils.user_warnings import collect_warnings


@dataclass(frozen=True)
class _RowDetails:
    """Per-row values that are computed from the same estimates as the conformity scores."""

    #: Phi^-1(F(y | x)) for each target, where F is the row's predicted CDF before any online drift
    #: correction. It is a range, whose ends differ if y is discrete or on a point mass.
    normal_scores: Ends[Floats]
    #: Phi^-1(F(y | x)) for each target, after the predicted CDF F is shifted and rescaled fully to
    #: match recent residuals.
    adjusted_normal_scores: Ends[Floats]
    points: Floats
    #: The mean, half-width and skew of each row's predicted distribution, from which the sum of y
    #: over a cluster is predicted. None without clusters.
    shapes: DistributionSummaries | None
    #: Each row's uncalibrated 90% interval and point prediction, after any transformation of y.
    outline: CentralIntervals
    #: The targets on the model's scale, that is, after any transformation of y.
    targets: Floats
    #: Whether each target lay so far from its interval that `update` clipped it before scoring.
    is_outlier: Bools


def _score_with_details(
    adjuster: Adjuster,
    batch: Batch,
    y: Floats,
    bins: Bins,
    *,
    shapes: bool,
    others: Sequence[FittedMethod] = (),
) -> Scores:
    """Return labelled rows' conformity scores, with other per-row values in `Scores.extras`.

    Those values, a `_RowDetails`, serve quantiles, cluster totals and online updates.
    """
    fitted = adjuster.fitted

    def read(estimates: Estimates, y: Floats) -> _RowDetails:
        def normal_scores(adjustment: Adjustment | None) -> Ends[Floats]:
            curve = fitted.curve(replace(estimates, adjustment=adjustment), bins)
            return Ends(curve.score(bins.lower_edge(y)), curve.score(bins.upper_edge(y)))

        unadjusted = normal_scores(None)
        return _RowDetails(
            unadjusted,
            unadjusted
            if estimates.adjustment is None
            else normal_scores(estimates.adjustment.full_strength),
            estimates.points,
            DistributionSummaries.from_estimates(estimates, fitted.curve_quantiles)
            if shapes
            else None,
            uncalibrated_intervals(fitted, estimates),
            estimates.to_model_scale(y),
            estimates.is_outlier(y),
        )

    estimate, extra = partial(adjuster.estimate, batch), fitted.curve_request | POINT_REQUEST
    return score_rows(
        [*fitted.with_shortest, *others],
        batch,
        y,
        estimate=estimate,
        read=read,
        extra_request=extra,
    )


def _excess_spread(normal_scores: Ends[Floats]) -> float:
    """Return the factor by which estimated distributions are too wide, given targets' z-scores.

    The z-score is Phi^-1 of the estimated CDF at the target, and would be standard normal if the
    estimates were right. The factor compares the ranges between the 5th and 95th percentiles.
    """
    low = np.quantile(normal_scores.lower, 0.05, method="lower")
    high = np.quantile(normal_scores.upper, 0.95, method="higher")
    is_usable = np.isfinite([low, high]).all() and low < high
    return float(np.ptp(z_scores([0.05, 0.95])) / (high - low)) if is_usable else 1.0


@dataclass(frozen=True, kw_only=True)
class SplitCalibration(Calibration, stored_as="SplitCalibration"):
    """A calibration on held-out rows. It is immutable: `updated` returns a new one."""

    #: The source of the uniform draws for randomized thresholds. None if they are not randomized.
    draws: Draws | None
    #: The continuity correction, which treats each discrete or heavily tied value of y as a short
    #: interval around that value.
    bins: Bins
    #: The calibration of intervals for the totals of clusters. None without clusters.
    totals: TotalsCalibration | None = None
    #: The shift and rescaling by which `update` makes the intervals follow recent residuals. None
    #: if the calibration residuals are too few or have no spread, or if the model was stored by a
    #: release without it. Updates then change only the scores and the adaptive miscoverage rate.
    online_adjustment: OnlineAdjustment | None = None

    @property
    def floors(self) -> list[ThresholdFloor]:
        """For each confidence level, the lower limit on the threshold, if y has point masses.

        Randomized thresholds have no limit, since their coverage is meant to be exactly 1 - alpha.
        """
        return (
            self.fitted.floors
            if self.draws is None
            else [ThresholdFloor()] * len(self.fitted.alphas)
        )

    @classmethod
    def calibrate(
        cls,
        fitted: FittedMethod,
        batch: Batch,
        y: Floats,
        *,
        bins: Bins | None = None,
        groups: Any = None,
        ratios: Floats | None = None,
        clusters: Labels | None = None,
        pattern: ErrorPattern | None = None,
        draws: Draws | None = None,
        also_score: Sequence[FittedMethod] = (),
    ) -> "Calibrated":
        """Calibrate on held-out rows, separately within each group if there are `groups`.

        `ratios` are the rows' likelihood ratios under a covariate shift. The methods in
        `also_score` must share the ensemble, and are scored from the same estimates.
        """
        if ratios is not None and clusters is not None:
            raise ValueError(
                "likelihood_ratio cannot be combined with clusters: a ratio weighs a row, and the "
                "guarantee over clusters needs each cluster to weigh the same. Pass one of them."
            )
        bins = bins or Bins()
        least_slope = bins.point_masses.min_slope(fitted.span)
        bins = replace(
            bins, halves_min_width=fitted.ensemble.traits.targets is not None, min_slope=least_slope
        )
        scores = _score_with_details(
            Adjuster(fitted), batch, y, bins, shapes=clusters is not None, others=also_score
        )
        details, n_own = scores.extras, len(fitted.with_shortest)
        # The factor changes only rows with missing features. If any were scored, it must stay 1,
        # so that new rows are treated as those were.
        if batch.gaps is None:
            fitted = replace(fitted, curve_gain=_excess_spread(details.normal_scores))
        scored = ScoredRows.from_scores(
            fitted.alphas, scores.by_method[0], groups=groups, clusters=clusters
        )
        scored = replace(scored, normal_scores=details.normal_scores, ratios=ratios)
        scored.check_groups()
        if adjustment := OnlineAdjustment.from_calibration(
            details.outline, details.targets, scored, bins
        ):
            scored = scored.for_online_adjustment()
        totals = None
        if clusters is not None:
            totals = TotalsCalibration.calibrate(fitted, details.shapes, y, clusters, pattern)
        calibration = cls(
            fitted=fitted,
            **score_fields(scored, scores.by_method[:n_own]),
            params=row_independent_params(batch.params, len(y)),
            # If the quantiles themselves cannot cross, bounds that calibration has crossed are
            # swapped, not collapsed to a point. Randomized thresholds forgo this, because it adds
            # coverage and theirs is meant to be exactly 1 - alpha.
            swap_crossed=fitted.has_noncrossing_quantiles and draws is None,
            draws=draws,
            bins=bins,
            totals=totals,
            online_adjustment=adjustment,
        )
        probe = plausibility.Probe.from_batch(batch, y, details.points)
        return Calibrated(calibration, probe, scores.by_method[n_own:])

    def check_outputs(self, probe: plausibility.Probe, *, is_prefit: bool) -> None:
        """Warn if the model's outputs are implausible for the calibration rows in `probe`."""
        fitted, ensemble = self.fitted, self.fitted.ensemble
        # Warn, and skip the other checks, if a row's prediction depends on the other rows of its
        # batch. A bare LightGBM, XGBoost or CatBoost model predicts each row alone, so it is not
        # tested.
        if not (
            is_plain_booster(ensemble.estimator)
            or plausibility.check_batch_independence(fitted.points, probe)
        ):
            return
        n_clusters = sum(self.scored.cluster_counts)
        if not plausibility.check_against_targets(
            ensemble, probe, is_prefit=is_prefit, n_clusters=n_clusters
        ):
            return
        if (self.bins.point_masses.fractions > 0.5).any() and self.scored.is_plain:
            with collect_warnings():
                found = self.predict(probe.batch, allow_infinite=True)
            points = np.clip(found.points, self.bins.lowest, self.bins.highest)
            plausibility.check_points_inside_intervals(points, found.intervals, fitted.span)

    @cached_property
    def for_quantiles(self) -> "SplitCalibration":
        """The calibration for quantiles and the CDF, with drift corrected fully or not at all.

        `update` corrects drift by shifting and rescaling each group's predictions. For intervals
        the strength of that correction varies over time, so stored scores may reflect a weaker one
        than new rows get. That only makes an interval conservative, but would bias a quantile: the
        threshold would correct the same drift again.
        """
        if self.online_adjustment is None:
            return self
        adjustment = self.online_adjustment.all_or_nothing()
        adjusted_groups = [
            group for group, tracker in adjustment.trackers.items() if tracker.is_active
        ]
        return replace(
            self,
            online_adjustment=adjustment,
            scored=self.scored.with_adjusted_normal_scores(adjusted_groups),
        )

    def adjuster(self, n_rows: int, groups: Any, arrivals: UpdateOptions | None = None) -> Adjuster:
        """Return the object that shifts and rescales a batch's estimates to follow drift.

        Without `arrivals`, the batch is to be predicted. With `arrivals`, it holds labelled rows
        passed to `update`. They get the shift as it stood a few rows earlier, as a real forecast
        would, and outlying targets are clipped unless the step size `gamma` is zero.
        """
        adjustment, clips_outliers = (
            self.online_adjustment,
            arrivals is not None and arrivals.gamma != 0,
        )
        if adjustment is None or not (adjustment.is_active or clips_outliers):
            return Adjuster(self.fitted)
        _, codes = self.scored.groups.extended(groups, n_rows)
        is_lagged = arrivals is not None
        return Adjuster(self.fitted, adjustment, codes, is_lagged, clips_outliers)

    def updated(
        self, batch: Batch, y: Floats, bins: Bins, arrivals: UpdateOptions
    ) -> "SplitCalibration":
        """Return a new calibration that also includes these newly labelled rows."""
        arrivals.check(self.scored)
        bins, adjustment, totals = (
            self.bins.with_limits_of(bins),
            self.online_adjustment,
            self.totals,
        )
        adjustment = adjustment and adjustment.without_violated_limits(y)
        adjuster = replace(self, online_adjustment=adjustment).adjuster(
            len(y), arrivals.groups, arrivals
        )
        scores = _score_with_details(adjuster, batch, y, bins, shapes=totals is not None)
        details, codes = scores.extras, adjuster.codes
        if adjustment is not None and codes is not None and adjuster.clips_outliers:
            weights = arrivals.weights(codes)
            adjustment = adjustment.updated(details.outline, details.targets, codes, weights)
        if totals is not None and arrivals.clusters is not None:
            totals = totals.updated(details.shapes, y, arrivals)
        update_store = partial(
            update_scores,
            options=arrivals,
            is_outlier=details.is_outlier,
            draws=None if self.draws is None else self.draws.uniform(batch.X),
            has_ties=bool(bins.point_masses),
        )
        scored = update_store(
            self.scored,
            scores.by_method[0],
            normal_scores=details.normal_scores,
            adjusted_normal_scores=details.adjusted_normal_scores,
        )
        warn_of_undercoverage(self.scored, scored)
        if adjuster.clips_outliers and self.fitted.method.needs_span:
            scored = clip_extreme_scores(scored)
        return replace(
            self,
            scored=scored,
            shortest_scored=self.shortest_scored
            and update_store(self.shortest_scored, scores.by_method[1]),
            bins=bins,
            totals=totals,
            online_adjustment=adjustment,
        )

    def thresholds(
        self,
        batch: Batch,
        *,
        groups: Any,
        ratios: ArrayLike | None = None,
        per_side: bool,
        allow_infinite: bool,
    ) -> Ends[Floats]:
        """Return the new rows' thresholds, of shape (n_rows, n_levels) at each end.

        With `per_side`, each end has its own threshold, for the miscoverage rate alpha / 2.
        """
        return self.scored.thresholds(
            batch.n_rows,
            allow_infinite=allow_infinite,
            groups=groups,
            ratios=ratios,
            draws=None if self.draws is None else self.draws.uniform(batch.X),
            floors=self.floors,
            per_side=per_side,
        )

    def predict(
        self,
        batch: Batch,
        *,
        groups: Any = None,
        ratios: ArrayLike | None = None,
        per_side: bool = False,
        allow_infinite: bool = False,
    ) -> Prediction:
        """Return the point predictions and the intervals, from one pass over the ensemble.

        With `per_side`, each end has its own threshold, for the miscoverage rate alpha / 2.
        """
        fitted, empty = self.fitted, Prediction.empty(batch.n_rows, len(self.fitted.alphas))
        thresholds = self.thresholds(
            batch, groups=groups, ratios=ratios, per_side=per_side, allow_infinite=allow_infinite
        )
        adjuster = self.adjuster(batch.n_rows, groups)
        job = partial(
            predict_rows, fitted, adjuster, batch, thresholds, swap_crossed=self.swap_crossed
        )
        prediction = map_chunks(job, fitted.chunks(batch, fitted.request), out=empty)
        largest = max(
            t.max(initial=0.0, where=np.isfinite(t)) for t in (thresholds.lower, thresholds.upper)
        )
        return self._checked(prediction, largest)


class Calibrated(NamedTuple):
    """A new calibration, with other results of its pass over the calibration rows."""

    calibration: SplitCalibration
    #: A subsample of the rows with their point predictions, for `check_outputs`.
    probe: plausibility.Probe
    #: The rows' conformity scores under each further method that the caller asked for.
    other_scores: list[Ends[Floats]]
