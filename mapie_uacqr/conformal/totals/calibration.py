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

from mapie_uacqr.conformal.fitted_method import FittedMethod
from mapie_uacqr.conformal.thresholds.quantile import is_upper, rows_needed
from mapie_uacqr.conformal.thresholds.store import ScoredRows
from mapie_uacqr.conformal.totals.clusters import ClusterSizes
from mapie_uacqr.conformal.totals.shapes import DistributionSummaries, ErrorPattern
from mapie_uacqr.data.rows.splitter import Splitter
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.data.target.description import Target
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


def observed_totals(y: Floats, clusters: Ints) -> Floats:
    """Return the sum of `y` over each cluster. The clusters are numbered from zero."""
    return np.bincount(clusters, y).astype(float)


def scores_of_totals(sums: DistributionSummaries, totals: Floats) -> Ends[Floats]:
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
class TotalsCalibration(Stored):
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
        scores = scores_of_totals(sums, observed_totals(y, clusters))
        return cls(
            pattern=pattern,
            scored=store_cluster_scores(fitted.alphas, scores.lower[scored], scores.upper[scored]),
            bias=for_bias.bias,
            sizes=ClusterSizes.from_sizes(np.bincount(clusters)),
        )

    def _estimate(self, summaries: DistributionSummaries, clusters: Ints) -> DistributionSummaries:
        """Return the uncalibrated distribution of each cluster's total, given those of its rows."""
        return self.pattern.sum_by_cluster(summaries, clusters)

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
        thresholds = self.scored.thresholds(1, allow_infinite=allow_infinite)
        summaries = DistributionSummaries.from_batch(fitted, batch)
        sums = self._estimate(summaries, clusters)
        points = replace(self.pattern, bias=self.bias).sum_by_cluster(summaries, clusters).means

        def bounds(threshold: Floats, *, upper: bool) -> Floats:
            sign, threshold = 1 if upper else -1, threshold * _ROUNDING_MARGIN ** np.sign(threshold)
            return sums.means + (sign * sums.half_widths + sums.skews) * threshold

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
