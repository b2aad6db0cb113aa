"""A split conformal calibration that `update` adapts to newly labelled rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mapie_uacqr.conformal import distribution
from mapie_uacqr.conformal.base import Prediction
from mapie_uacqr.conformal.fitted_method import FittedMethod
from mapie_uacqr.conformal.online.adjustment import Adjuster, OnlineAdjustment
from mapie_uacqr.conformal.online.normal_scores import as_pairs, interpolate
from mapie_uacqr.conformal.online.totals import OnlineTotals
from mapie_uacqr.conformal.online.tracker import CentralIntervals
from mapie_uacqr.conformal.online.updating import (
    UpdateOptions,
    kept_rows,
    mark_extreme_scores,
    update_scores,
    warn_of_undercoverage,
    working_rates,
)
from mapie_uacqr.conformal.plausibility import Probe
from mapie_uacqr.conformal.scoring import Scores, score_rows
from mapie_uacqr.conformal.split import SplitCalibration
from mapie_uacqr.conformal.totals.shapes import DistributionSummaries
from mapie_uacqr.data.rows.splitter import Splitter
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.data.target.continuity import Bins
from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.estimates.requests import POINT_REQUEST, Estimates
from mapie_uacqr.utils.aliases import Bools, Floats, Ints

Methods = Sequence[FittedMethod]


@dataclass(frozen=True, kw_only=True)
class OnlineCalibration(SplitCalibration, stored_as="SplitCalibration"):
    """A split calibration that predicts from estimates which follow the recent residuals."""

    totals: OnlineTotals | None = None
    #: The location-scale map by which the quantile estimates follow the recent residuals. None if
    #: the calibration residuals are too few or too often equal to estimate their scale, or if the
    #: model was stored by a release that did not adjust for drift.
    online_adjustment: OnlineAdjustment | None = None
    #: Each stored row's Phi^-1(F(y | x)), for its predicted CDF F both without and with the full
    #: correction for drift. None before the first update.
    normal_score_pairs: Floats | None = None

    @classmethod
    def start(
        cls, fitted: FittedMethod, batch: Batch, y: Floats, **options: Any
    ) -> tuple["OnlineCalibration", Probe, list[Ends[Floats]]]:
        """Calibrate as `SplitCalibration.calibrate` does, and start tracking the residuals."""

        def read(estimates: Estimates, rows: slice) -> list[Any]:
            intervals = CentralIntervals.from_estimates(fitted, estimates)
            return [intervals, estimates.to_model_scale(y[rows])]

        fixed, probe, other_scores, details = SplitCalibration.calibrate(
            fitted, batch, y, read=read, **options
        )
        (intervals, targets), group_rows = details.extras, fixed.scored.group_rows
        online = OnlineAdjustment.from_calibration(intervals, targets, group_rows, fixed.bins)
        fields: dict[str, Any] = vars(fixed) | {"online_adjustment": online}
        if fixed.totals and details.shapes:
            clusters = Splitter.from_clusters(len(y), options["clusters"]).cluster_codes()
            fields["totals"] = OnlineTotals.start(fixed.totals, details.shapes, y, clusters)
        return cls(**fields), probe, other_scores

    @property
    def delay(self) -> int:
        """How many calls of `update` late the targets arrive."""
        return self.online_adjustment.delay if self.online_adjustment else 0

    def adjusted(self, batch: Batch, groups: Any) -> Batch:
        """Return `batch`, set up so that its estimates are shifted and rescaled for drift."""
        if (online := self.online_adjustment) is None or not online.is_active:
            return batch
        _, codes = self.scored.groups.extended(groups, batch.n_rows)
        return replace(batch, adjuster=Adjuster(online, codes))

    def predict(self, batch: Batch, *, groups: Any = None, **options: Any) -> Prediction:
        """Return the point predictions, and the intervals from the adjusted estimates."""
        return super().predict(self.adjusted(batch, groups), groups=groups, **options)

    def predict_quantiles(
        self, batch: Batch, quantiles: Any, groups: Any, **options: Any
    ) -> Floats:
        """Return the calibrated quantiles from the adjusted estimates."""
        batch = self.adjusted(batch, groups)
        return distribution.predict_quantiles(self, batch, quantiles, groups=groups, **options)

    def predict_cdf(self, batch: Batch, y: Floats, groups: Any, **options: Any) -> Floats:
        """Return the calibrated P(Y <= y | x) from the adjusted estimates."""
        batch = self.adjusted(batch, groups)
        return distribution.predict_cdf(self, batch, y, groups=groups, **options)

    def updated(
        self, batch: Batch, y: Floats, bins: Bins, options: UpdateOptions, also_score: Methods = ()
    ) -> "Updated":
        """Return a new calibration that also includes these newly labelled rows.

        The rows are scored under this calibration's method, and under those in `also_score`.
        """
        options.check(self.scored)
        online = self.online_adjustment and self.online_adjustment.without_violated_limits(y)
        new = replace(self, bins=self.bins.with_limits_of(bins), online_adjustment=online)
        _, codes = self.scored.groups.extended(options.groups, len(y))
        scores = new.score_as_issued(batch, y, codes, options, also_score)
        (intervals, targets, issued, pairs, shapes), is_outlier = scores.extras, None
        if online is not None:
            rates = working_rates(self.scored, codes) if options.rates is None else options.rates
            options = replace(options, issued=issued, rates=rates)
            online, is_outlier = online.updated(intervals, targets, codes, options)
            options = replace(options, delay=online.delay)
        if self.totals is not None and options.clusters is not None:
            new = replace(new, totals=self.totals.updated(shapes, y, options))
        update = partial(
            update_scores,
            options=options,
            is_outlier=is_outlier,
            draws=None if self.draws is None else self.draws.uniform(batch.X),
            has_ties=bool(new.bins.point_masses),
        )
        scored = update(self.scored, scores.by_method[0])
        warn_of_undercoverage(self.scored, scored)
        if self.fitted.method.needs_span:
            scored = mark_extreme_scores(scored)
        if (stored := self.scored.normal_scores) is not None:
            old = (
                as_pairs(stored, stored)
                if self.normal_score_pairs is None
                else self.normal_score_pairs
            )
            pairs = np.concatenate([old, pairs])[kept_rows(self.scored, codes, options)]
            weights = online.weights(scored.codes) if online else np.zeros(len(pairs))
            scored = replace(scored, normal_scores=interpolate(pairs, weights))
            new = replace(new, normal_score_pairs=pairs)
        shortest = self.shortest_scored and update(self.shortest_scored, scores.by_method[1])
        new = replace(new, scored=scored, shortest_scored=shortest, online_adjustment=online)
        return Updated(new, scores.by_method[len(self.fitted.with_shortest) :], is_outlier)

    def score_as_issued(
        self, batch: Batch, y: Floats, codes: Ints, options: UpdateOptions, also_score: Methods
    ) -> Scores:
        """Score labelled rows, adjusted by the moving averages from when they were predicted.

        `Scores.extras` lists the rows' uncalibrated 90% intervals, their targets and issued
        intervals after any transformation of y, their normal scores without and with the
        adjustment, and, if there are totals, the summaries of their predicted distributions.
        """
        fitted, online = self.fitted, self.online_adjustment
        if online is not None and not options.adapts:
            # With gamma=0 the drift is not re-estimated, so the latest estimate of it applies.
            online = online.with_delay(0)
        batch = replace(batch, adjuster=online and online.as_issued(codes))
        in_full = online and online.as_issued(codes, in_full=True)
        given = np.full((len(y), 2), np.nan) if options.issued is None else options.issued

        def read(estimates: Estimates, rows: slice) -> list[Any]:
            none = replace(estimates, adjustment=None)
            intervals = CentralIntervals.from_estimates(fitted, none)
            full = in_full.take(rows).attach(none, intervals) if in_full else none
            return [
                intervals,
                *(none.to_model_scale(each[rows]) for each in (y, given)),
                as_pairs(
                    *(fitted.normal_scores(each, y[rows], self.bins) for each in (none, full))
                ),
                self.totals and DistributionSummaries.from_estimates(none, fitted.curve_quantiles),
            ]

        methods, extra = [*fitted.with_shortest, *also_score], fitted.curve_request | POINT_REQUEST
        return score_rows(methods, batch, y, read=read, extra_request=extra)


class Updated(NamedTuple):
    """An updated calibration, with by-products that save predicting the new rows again."""

    calibration: OnlineCalibration
    #: The rows' conformity scores under each further method that the caller asked for.
    other_scores: list[Ends[Floats]]
    #: Whether each row's target is an outlier. None if the residuals are not tracked.
    is_outlier: Bools | None
