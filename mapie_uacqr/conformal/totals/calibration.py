"""Split conformal prediction for cluster totals, in which each cluster gives one score.

The rows' predicted distributions are combined into a mean m, a half-width h and a skew s for their
cluster's total T (see `ErrorPattern`). The nested family of intervals for T is

    [m - t (h - s), m + t (h + s)],

so the conformity scores are (m - T) / (h - s) at the lower end and (T - m) / (h + s) at the upper
end. The coverage guarantee needs the clusters, not the rows, to be exchangeable.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import pandas as pd

from mapie_uacqr.conformal.fitted_method import FittedMethod
from mapie_uacqr.conformal.online.adjustment import OnlineAdjustment
from mapie_uacqr.conformal.online.updating import (
    UpdateOptions,
    are_missed,
    update_scores,
    warn_of_undercoverage,
)
from mapie_uacqr.conformal.thresholds.quantile import is_upper, rows_needed
from mapie_uacqr.conformal.thresholds.store import ScoredRows
from mapie_uacqr.conformal.totals.clusters import NO_PENDING_ROWS, ClusterSizes, PendingRows
from mapie_uacqr.conformal.totals.shapes import DistributionSummaries, ErrorPattern
from mapie_uacqr.data.rows.splitter import Splitter
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.data.target.continuity import Bins
from mapie_uacqr.data.target.description import Target
from mapie_uacqr.estimates.adjustment import Adjustment, CentralIntervals
from mapie_uacqr.estimates.ends import Ends
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats, Ints, Labels

#: If no out-of-bag residuals are available, a third of the calibration clusters are set aside to
#: estimate the residuals' bias and within-cluster correlation, provided the rest are at least this
#: many times the minimum for a finite threshold. A smaller factor makes the threshold noisy, and a
#: larger one more often leaves the correlation at its default.
_MIN_CLUSTER_SURPLUS = 4
#: Thresholds are loosened by this factor, so that floating-point rounding cannot exclude a total
#: whose score equals the threshold.
_ROUNDING_MARGIN = 1 + 1e-9


class Totals(NamedTuple):
    """The predictions for the sum of y over each cluster."""

    #: The number of rows in each cluster.
    sizes: Ints
    #: The predicted mean of each total.
    points: Floats
    #: The prediction intervals of the totals. Shape (n_clusters, 2, n_levels).
    intervals: Floats
    #: The calibrated quantiles of the totals. Shape (n_clusters, n_quantiles).
    quantiles: Floats

    def restricted_to(self, target: Target) -> "Totals":
        """Return the predictions restricted to the values that each total can take.

        A total of n rows lies within n times the range of y. If y is integer-valued, bounds and
        quantiles are rounded to integers as well.
        """
        sizes = self.sizes[:, None, None]
        points = np.clip(self.points, self.sizes * target.lowest, self.sizes * target.highest)
        quantiles = target.restrict_intervals(np.stack([self.quantiles] * 2, axis=1), sizes)[:, 0]
        return Totals(
            self.sizes, points, target.restrict_intervals(self.intervals, sizes), quantiles
        )


def _observed_totals(y: Floats, clusters: Ints) -> Floats:
    """Return the sum of `y` over each cluster. The clusters are numbered from zero."""
    return np.bincount(clusters, y).astype(float)


def _central_intervals(sums: DistributionSummaries) -> CentralIntervals:
    """Return each total's uncalibrated 90% interval, with its mean as the point prediction."""
    return CentralIntervals(sums.means + sums.skews, sums.half_widths, sums.means)


def _scores(sums: DistributionSummaries, totals: Floats) -> Ends[Floats]:
    """Return the conformity scores of observed totals, given their predicted distributions.

    Each end's score is the total's signed distance from the predicted mean towards that end,
    divided by the distance from the mean to that end of the uncalibrated interval.
    """
    residuals = totals - sums.means
    return Ends(
        -residuals / (sums.half_widths - sums.skews), residuals / (sums.half_widths + sums.skews)
    )


def store_cluster_scores(alphas: tuple[Fraction, ...], lower: Floats, upper: Floats) -> ScoredRows:
    """Return a calibration set with one row per cluster, from its `lower` and `upper` score.

    The same scores are repeated for every confidence level.
    """
    scores = Ends(*(np.tile(each[:, None], len(alphas)) for each in (lower, upper)))
    return replace(ScoredRows.from_scores(alphas, scores), clusters=np.arange(len(lower)))


@dataclass(frozen=True)
class TotalsCalibration(Stored, stored_as="TotalsCalibration"):
    """The calibration of intervals for the sum of y over a cluster, from one score per cluster."""

    #: The residuals' bias and within-cluster correlation, by which the rows' predicted
    #: distributions are combined into that of their cluster's sum of y.
    pattern: ErrorPattern
    #: The conformity scores of the totals, with one stored row per cluster.
    scored: ScoredRows
    #: A row's mean residual, in half-widths of its 90% interval, which corrects the totals' point
    #: predictions. It does not affect the intervals, so unlike `pattern.bias` it may be estimated
    #: from the clusters that set the threshold.
    bias: float
    #: The range of cluster sizes that calibration has seen.
    sizes: ClusterSizes
    #: The shift and rescaling by which `update` makes the totals' intervals follow their recent
    #: residuals. It is separate from that of single rows, because a bias accumulates in a sum while
    #: noise cancels. None if the totals' residuals are too few or too tied to give a scale.
    online_adjustment: OnlineAdjustment | None
    #: Labelled rows from `update` whose clusters are not complete yet.
    pending: PendingRows = NO_PENDING_ROWS

    @classmethod
    def calibrate(
        cls,
        fitted: FittedMethod,
        summaries: DistributionSummaries,
        y: Floats,
        cluster_ids: Labels,
        pattern: ErrorPattern | None,
    ) -> "TotalsCalibration":
        """Calibrate the totals, given each calibration row's distribution, target and cluster ID.

        `pattern`, the residuals' bias and within-cluster correlation, must not depend on the totals
        that set the threshold. If None, it is fitted on a third of the clusters, which are then not
        scored. If the clusters are too few for that, default values are used.
        """
        splitter = Splitter.from_clusters(len(y), cluster_ids)
        clusters, scored = splitter.cluster_codes(), np.arange(splitter.n_clusters)
        n_needed = _MIN_CLUSTER_SURPLUS * rows_needed(min(fitted.alphas))
        can_spare_clusters = 2 / 3 * splitter.n_clusters >= n_needed
        if pattern is None and can_spare_clusters:
            fitting_rows, scored_rows = splitter.parts([1 / 3, 2 / 3], seed=0)
            pattern = ErrorPattern.fit(
                summaries.take(fitting_rows), y[fitting_rows], clusters[fitting_rows], fitted.span
            )
            scored = np.unique(clusters[scored_rows])
        for_bias = pattern or ErrorPattern.fit(summaries, y, clusters, fitted.span)
        pattern = pattern or ErrorPattern.without_residuals(summaries, fitted.span)
        sums = pattern.sum_by_cluster(summaries, clusters)
        totals = _observed_totals(y, clusters)
        scores = _scores(sums, totals)
        store = store_cluster_scores(fitted.alphas, scores.lower[scored], scores.upper[scored])
        online = OnlineAdjustment.from_calibration(
            _central_intervals(sums).take(scored), totals[scored], store, Bins()
        )
        return cls(
            pattern=pattern,
            scored=store.for_online_adjustment() if online else store,
            bias=for_bias.bias,
            sizes=ClusterSizes.from_sizes(np.bincount(clusters)),
            online_adjustment=online,
        )

    def _adjustment(self, sums: DistributionSummaries, *, as_issued: bool = False) -> Adjustment:
        """Return the shift and scale that match the totals to their recent residuals, if any."""
        intervals, n_sums = _central_intervals(sums), len(sums.means)
        if self.online_adjustment is None:
            return Adjustment(
                intervals.centre, intervals.centre, np.ones(n_sums), np.zeros(n_sums, bool)
            )
        one_group = np.zeros(n_sums, dtype=np.intp)
        return self.online_adjustment.adjustment_for(intervals, one_group, as_issued=as_issued)

    def updated(
        self, summaries: DistributionSummaries, y: Floats, options: UpdateOptions
    ) -> "TotalsCalibration":
        """Return the calibration after new labelled rows, given their predicted distributions.

        Clusters whose rows have all arrived are scored, and update the totals' threshold and their
        correction for drift. The rows of the other clusters are kept for a later call.
        """
        assert options.clusters is not None
        rows, pending = self.pending.appended(summaries, y, options.clusters).split_complete(
            options.clusters, options.complete, self.sizes.complete_size
        )
        online = self.online_adjustment and self.online_adjustment.with_delay(options.delay)
        new = replace(self, pending=pending, online_adjustment=online)
        if not len(rows.clusters):
            return new
        (clusters, ids), (y, *columns) = pd.factorize(rows.clusters), rows.values.T
        sums = self.pattern.sum_by_cluster(DistributionSummaries(*columns), clusters)
        totals, missed = _observed_totals(y, clusters), None
        if options.issued_totals is not None:
            issued = dict(zip(pd.Series(options.clusters), options.issued_totals, strict=True))
            missed = are_missed(totals, np.array([issued[cluster] for cluster in ids]))
        by_cluster = UpdateOptions(
            clusters=np.arange(len(totals)),
            missed=missed,
            window=options.window,
            gamma=options.gamma,
            delay=options.delay,
        )
        adjustment = TotalsCalibration._adjustment(new, sums, as_issued=options.adapts)
        if online is not None and options.adapts:
            one_group = np.zeros(len(totals), dtype=np.intp)
            online = online.updated(_central_intervals(sums), totals, one_group, by_cluster)
        scores = _scores(sums, adjustment.forward(totals))
        scored = update_scores(
            self.scored,
            store_cluster_scores(self.scored.alphas, scores.lower, scores.upper).scores,
            by_cluster,
            is_outlier=None if online is None else adjustment.is_outlier(totals),
        )
        warn_of_undercoverage(self.scored, scored, "intervals for totals")
        largest = max(self.sizes.largest, int(np.bincount(clusters).max()))
        return replace(
            new, scored=scored, sizes=replace(self.sizes, largest=largest), online_adjustment=online
        )

    def _one_sided_threshold(self, quantile: Fraction, *, allow_infinite: bool) -> Floats:
        """Return the one-sided threshold that calibrates a quantile of the totals.

        It comes from the upper end's scores for a quantile of 0.5 or more, and otherwise from the
        lower end's.
        """
        if not allow_infinite:
            self.scored.require_enough_for_quantiles(0, [quantile])
        ends = self.scored.levels(0)[0].per_side
        end = ends.upper if is_upper(quantile) else ends.lower
        return end.scores.threshold(min(quantile, 1 - quantile))

    def predict(
        self,
        fitted: FittedMethod,
        batch: Batch,
        clusters: Ints,
        quantiles: Sequence[Fraction],
        *,
        allow_infinite: bool,
    ) -> Totals:
        """Return the mean, the intervals and the `quantiles` of each new cluster's total.

        `clusters` gives the cluster of each row of `batch`, numbered from zero.
        """
        self.sizes.check(sizes := np.bincount(clusters))
        self.pending.warn_of_parts()
        thresholds = self.scored.thresholds(1, allow_infinite=allow_infinite)
        summaries = DistributionSummaries.from_batch(fitted, batch)
        sums = self.pattern.sum_by_cluster(summaries, clusters)
        points = replace(self.pattern, bias=self.bias).sum_by_cluster(summaries, clusters).means
        adjustment = self._adjustment(sums)

        def bounds(threshold: Floats, *, upper: bool) -> Floats:
            sign, threshold = 1 if upper else -1, threshold * _ROUNDING_MARGIN ** np.sign(threshold)
            return adjustment.inverse(
                sums.means + (sign * sums.half_widths + sums.skews) * threshold
            )

        intervals = np.array(
            [
                [bounds(threshold, upper=False) for threshold in thresholds.lower[0]],
                [bounds(threshold, upper=True) for threshold in thresholds.upper[0]],
            ]
        ).transpose(2, 0, 1)
        one_sided = np.empty((len(sizes), len(quantiles)))
        for column, quantile in enumerate(quantiles):
            threshold = self._one_sided_threshold(quantile, allow_infinite=allow_infinite)
            one_sided[:, column] = bounds(threshold, upper=is_upper(quantile))
        return Totals(sizes, points, intervals, one_sided)
