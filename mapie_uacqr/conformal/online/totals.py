"""Update the calibration of cluster totals, which form a stream with one row for each cluster."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mapie_uacqr.conformal.online.adjustment import OnlineAdjustment
from mapie_uacqr.conformal.online.tracker import CentralIntervals
from mapie_uacqr.conformal.online.updating import (
    UpdateOptions,
    are_missed,
    update_scores,
    warn_of_undercoverage,
)
from mapie_uacqr.conformal.totals.calibration import (
    TotalsCalibration,
    observed_totals,
    scores_of_totals,
    store_cluster_scores,
)
from mapie_uacqr.conformal.totals.clusters import NO_PENDING_ROWS, PendingRows
from mapie_uacqr.conformal.totals.shapes import DistributionSummaries
from mapie_uacqr.data.target.continuity import Bins
from mapie_uacqr.utils.aliases import Floats, Ints


def _central_intervals(sums: DistributionSummaries) -> CentralIntervals:
    """Return each total's uncalibrated 90% interval, with its mean as the point prediction."""
    return CentralIntervals(sums.means + sums.skews, sums.half_widths, sums.means)


def _adjusted(
    sums: DistributionSummaries, online: OnlineAdjustment | None
) -> DistributionSummaries:
    """Return the totals' distributions, shifted and rescaled to match their recent residuals."""
    if online is None or not online.is_active:
        return sums
    adjustment = online.adjustment_for(_central_intervals(sums), np.zeros(len(sums.means), int))
    means, scale = adjustment.inverse(sums.means), adjustment.scale
    return DistributionSummaries(means, scale * sums.half_widths, scale * sums.skews)


@dataclass(frozen=True)
class OnlineTotals(TotalsCalibration, stored_as="TotalsCalibration"):
    """A calibration of totals that predicts from estimates which follow their recent residuals."""

    #: The totals have an adjustment of their own, because a bias accumulates in a sum while noise
    #: cancels. None if the totals' residuals are too few or too tied to give a scale.
    online_adjustment: OnlineAdjustment | None
    #: Labelled rows from `update` whose clusters are not complete yet.
    pending: PendingRows = NO_PENDING_ROWS

    @classmethod
    def start(
        cls, fixed: TotalsCalibration, summaries: DistributionSummaries, y: Floats, clusters: Ints
    ) -> "OnlineTotals":
        """Start the moving averages of the totals' residuals from the calibration clusters."""
        intervals = _central_intervals(fixed.pattern.sum_by_cluster(summaries, clusters))
        totals = observed_totals(y, clusters)
        online = OnlineAdjustment.from_calibration(intervals, totals, {}, Bins())
        return cls(**vars(fixed), online_adjustment=online)

    def _estimate(self, summaries: DistributionSummaries, clusters: Ints) -> DistributionSummaries:
        self.pending.warn_of_parts()
        return _adjusted(super()._estimate(summaries, clusters), self.online_adjustment)

    def updated(
        self, summaries: DistributionSummaries, y: Floats, options: UpdateOptions
    ) -> "OnlineTotals":
        """Return the calibration after new labelled rows, given their predicted distributions.

        Clusters whose rows have all arrived are scored, and update the totals' threshold and their
        adjustment. The rows of the other clusters are kept for a later call.
        """
        assert options.clusters is not None
        rows, pending = self.pending.appended(summaries, y, options.clusters).split_complete(
            options.clusters, options.complete, self.sizes.complete_size
        )
        if not len(rows.clusters):
            return replace(self, pending=pending)
        (clusters, ids), (y, *columns) = pd.factorize(rows.clusters), rows.values.T
        sums = self.pattern.sum_by_cluster(DistributionSummaries(*columns), clusters)
        totals, missed, is_outlier = observed_totals(y, clusters), None, None
        if options.issued_totals is not None:
            issued = dict(zip(pd.Series(options.clusters), options.issued_totals, strict=True))
            missed = are_missed(totals, np.array([issued[cluster] for cluster in ids]))
        each_alone, one_group = np.arange(len(totals)), np.zeros(len(totals), int)
        options = replace(
            options, groups=None, clusters=each_alone, missed=missed, issued=None, rates=None
        )
        if (online := self.online_adjustment) is not None:
            online = online.with_delay(options.delay if options.adapts else 0)
            intervals = _central_intervals(sums)
            sums = _adjusted(sums, online.as_issued(one_group).online)
            online, is_outlier = online.updated(intervals, totals, one_group, options)
        scores = scores_of_totals(sums, totals)
        new = store_cluster_scores(self.scored.alphas, scores.lower, scores.upper)
        scored = update_scores(self.scored, new.scores, options, is_outlier=is_outlier)
        warn_of_undercoverage(self.scored, scored, "intervals for totals")
        largest = max(self.sizes.largest, int(np.bincount(clusters).max()))
        sizes = replace(self.sizes, largest=largest)
        return replace(self, scored=scored, sizes=sizes, online_adjustment=online, pending=pending)
