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
from mapie_uacqr.conformal.online.adjustment import Adjuster, OnlineAdjustment
from mapie_uacqr.conformal.online.updating import (
    UpdateOptions,
    mark_extreme_scores,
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
from mapie_uacqr.estimates.adjustment import CentralIntervals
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

    #: Phi^-1(F(y | x)) for each target, where F is the row's predicted CDF. It is a range, whose
    #: ends differ if y is discrete or on a point mass.
    normal_scores: Ends[Floats]
    #: The range of Phi^-1(F(y | x)) when the predicted CDF F is shifted and rescaled for drift in
    #: full, with no weight on the unadjusted prediction. None if drift is not tracked.
    adjusted_normal_scores: Ends[Floats] | None
    points: Floats
    #: The mean, half-width and skew of each row's predicted distribution, from which the sum of y
    #: over a cluster is predicted. None without clusters.
    shapes: DistributionSummaries | None
    #: Each row's uncalibrated 90% interval and point prediction, after any transformation of y.
    intervals: CentralIntervals
    #: The targets on the model's scale, that is, after any transformation of y.
    targets: Floats
    #: The intervals that the user was given for these rows, after any transformation of y. None if
    #: they are unknown.
    issued: Floats | None
    #: Whether each target is an outlier, judged by its distance from the centre of its row's
    #: drift-adjusted 90% interval.
    is_outlier: Bools


def _score_with_details(
    fitted: FittedMethod,
    batch: Batch,
    y: Floats,
    bins: Bins,
    *,
    shapes: bool,
    others: Sequence[FittedMethod] = (),
    issued: Floats | None = None,
) -> Scores:
    """Return labelled rows' conformity scores, with other per-row values in `Scores.extras`.

    Those values, a `_RowDetails`, serve quantiles, cluster totals and online updates.
    """

    def read(estimates: Estimates, rows: slice) -> _RowDetails:
        own, intervals = y[rows], fitted.central_intervals(estimates)

        def normal_scores(found: Estimates) -> Ends[Floats]:
            curve = fitted.curve(found, bins)
            return Ends(curve.score(bins.lower_edge(own)), curve.score(bins.upper_edge(own)))

        full = batch.adjuster and batch.adjuster.take(rows).at_full_strength()
        return _RowDetails(
            normal_scores=normal_scores(replace(estimates, adjustment=None)),
            adjusted_normal_scores=full and normal_scores(full.attach(estimates, intervals)),
            points=estimates.points,
            shapes=DistributionSummaries.from_estimates(estimates, fitted.curve_quantiles)
            if shapes
            else None,
            intervals=intervals,
            targets=estimates.to_model_scale(own),
            issued=None if issued is None else estimates.to_model_scale(issued[rows]),
            is_outlier=estimates.is_outlier(own),
        )

    methods, extra = [*fitted.with_shortest, *others], fitted.curve_request | POINT_REQUEST
    return score_rows(methods, batch, y, read=read, extra_request=extra)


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
            fitted, batch, y, bins, shapes=clusters is not None, others=also_score
        )
        details, n_own = scores.extras, len(fitted.with_shortest)
        # `curve_gain` rescales the spread that missing features add to a predicted distribution. If
        # a calibration row has missing features, it was scored with a gain of 1. New rows must then
        # get the same gain, or their scores would not be exchangeable with its score.
        if batch.gaps is None:
            fitted = replace(fitted, curve_gain=_excess_spread(details.normal_scores))
        scored = ScoredRows.from_scores(
            fitted.alphas, scores.by_method[0], groups=groups, clusters=clusters
        )
        scored = replace(scored, normal_scores=details.normal_scores, ratios=ratios)
        scored.check_groups()
        if adjustment := OnlineAdjustment.from_calibration(
            details.intervals, details.targets, scored, bins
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
        """The calibration for quantiles: its scores Phi^-1(F(y | x)) allow for current drift."""
        if self.online_adjustment is None:
            return self
        online = self.online_adjustment.for_quantiles or self.online_adjustment
        return replace(self, online_adjustment=online, scored=online.for_stored_rows(self.scored))

    def adjusted(self, batch: Batch, groups: Any) -> Batch:
        """Return `batch`, set up so that its estimates are shifted and rescaled for drift."""
        online = self.online_adjustment
        if online is None or not online.is_active:
            return batch
        _, codes = self.scored.groups.extended(groups, batch.n_rows)
        return replace(batch, adjuster=Adjuster(online, codes, as_issued=False))

    def as_issued(self, batch: Batch, y: Floats, options: UpdateOptions) -> Batch:
        """Return `batch`, set up to be adjusted for drift as estimated when it was predicted."""
        if (online := self.online_adjustment) is None:
            return batch
        _, codes = self.scored.groups.extended(options.groups, batch.n_rows)
        adjuster = Adjuster(online.without_violated_limits(y), codes, as_issued=options.adapts)
        return replace(batch, adjuster=adjuster)

    def updated(
        self, batch: Batch, y: Floats, bins: Bins, options: UpdateOptions
    ) -> "SplitCalibration":
        """Return a new calibration that also includes these newly labelled rows."""
        options.check(self.scored)
        bins, totals = self.bins.with_limits_of(bins), self.totals
        batch = self.as_issued(batch, y, options)
        scores = _score_with_details(
            self.fitted, batch, y, bins, shapes=totals is not None, issued=options.issued
        )
        details, online = scores.extras, None
        if batch.adjuster is not None:
            online, options = batch.adjuster.tracked(
                details.intervals, details.targets, details.issued, self.scored, options
            )
        if totals is not None and options.clusters is not None:
            totals = totals.updated(details.shapes, y, options)

        def update_store(old: ScoredRows, new: Ends[Floats], **more: Any) -> ScoredRows:
            return update_scores(
                old,
                new,
                options,
                is_outlier=None if online is None else details.is_outlier,
                draws=None if self.draws is None else self.draws.uniform(batch.X),
                has_ties=bool(bins.point_masses),
                **more,
            )

        scored = update_store(
            self.scored,
            scores.by_method[0],
            normal_scores=details.normal_scores,
            adjusted_normal_scores=details.adjusted_normal_scores,
        )
        warn_of_undercoverage(self.scored, scored)
        return replace(
            self,
            scored=mark_extreme_scores(scored) if self.fitted.method.needs_span else scored,
            shortest_scored=self.shortest_scored
            and update_store(self.shortest_scored, scores.by_method[1]),
            bins=bins,
            totals=totals,
            online_adjustment=online,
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
        batch = self.adjusted(batch, groups)
        job = partial(predict_rows, fitted, batch, thresholds, swap_crossed=self.swap_crossed)
        prediction = map_chunks(job, fitted.chunks(batch, fitted.request), out=empty)
        largest = max(
            t.max(initial=0.0, where=np.isfinite(t)) for t in (thresholds.lower, thresholds.upper)
        )
        return self._checked(prediction, largest)


class Calibrated(NamedTuple):
    """A new calibration, with by-products that save predicting the calibration rows again."""

    calibration: SplitCalibration
    #: A subsample of the rows with their point predictions, for `check_outputs`.
    probe: plausibility.Probe
    #: The rows' conformity scores under each further method that the caller asked for.
    other_scores: list[Ends[Floats]]
