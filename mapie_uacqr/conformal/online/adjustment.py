"""Shift and rescale each row's intervals to match the recent residuals of its group.

Each group has a `Tracker`, which proposes a 90% interval for every row from moving averages of the
residuals. The row's `Adjustment` is the location-scale map from its unadjusted 90% interval to the
proposed one. The map is applied to the whole nested family of intervals, and so serves every
confidence level.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from mapie_uacqr.conformal.fitted_method import FittedMethod
from mapie_uacqr.conformal.online.tracker import Tracker
from mapie_uacqr.conformal.thresholds.store import ScoredRows
from mapie_uacqr.data.rows.splitter import positions_by_code
from mapie_uacqr.data.tables.batch import Batch
from mapie_uacqr.data.target.continuity import Bins
from mapie_uacqr.data.target.limits import SeenTargets
from mapie_uacqr.data.target.point_masses import NO_POINT_MASSES
from mapie_uacqr.estimates.adjustment import Adjustment, CentralIntervals
from mapie_uacqr.estimates.requests import POINT_REQUEST, Estimates, Request
from mapie_uacqr.methods.curve import quantile_curve
from mapie_uacqr.storage.format import Stored
from mapie_uacqr.utils.aliases import Floats, Ints

#: The standard normal quantiles at 0.05 and 0.95, which delimit a central 90% interval.
_INTERVAL_Z = np.array([-1.645, 1.645])
#: A group needs this many calibration rows to start the moving averages of its residuals from its
#: own rows, and otherwise starts from all groups' rows. A lower minimum gives noisy initial scales,
#: and a higher one ignores real differences between groups.
_MIN_GROUP_ROWS = 50


def uncalibrated_intervals(fitted: FittedMethod, estimates: Estimates) -> CentralIntervals:
    """Return each row's uncalibrated 90% interval and point prediction, after any transform."""
    lower, upper = quantile_curve(estimates, fitted.curve_quantiles).quantiles_at_z(_INTERVAL_Z).T
    centre, point = (lower + upper) / 2, estimates.to_model_scale(estimates.points)
    half_width = np.maximum((upper - lower) / 2, fitted.min_spread)
    return CentralIntervals(centre, half_width, np.where(np.isfinite(point), point, centre))


@dataclass(frozen=True)
class OnlineAdjustment(Stored, stored_as="Following"):
    """Each group's moving averages of residuals, by which `update` shifts and scales intervals."""

    #: The moving averages of each group's residuals. A group not listed uses `initial_tracker`.
    trackers: dict[int, Tracker]
    #: The residuals' mean and scale over all calibration rows, from which the moving averages of
    #: small and new groups start.
    initial_tracker: Tracker
    #: The smallest value of y, if many targets equal it (such as zero). Shifting and rescaling
    #: intervals for drift leaves this value in place. It is -inf if there is no such value, or once
    #: a target has fallen below it.
    lowest: float = -math.inf
    #: The largest value of y, if many targets equal it (such as a cap). Shifting and rescaling
    #: intervals for drift leaves this value in place. It is inf if there is no such value, or once
    #: a target has exceeded it.
    highest: float = math.inf
    #: Whether y is treated as integer-valued. It turns False once a target is not an integer.
    is_integer: bool = False

    @classmethod
    def from_calibration(
        cls, intervals: CentralIntervals, y: Floats, scored: ScoredRows, bins: Bins
    ) -> "OnlineAdjustment | None":
        """Start each group's moving mean and scale of residuals from the calibration rows.

        The uncalibrated `intervals` and `y` are after any transformation of y, and `bins` describes
        the point masses in the original units. Return None if the residuals are too few or too tied
        to give a scale.
        """
        # Drift is followed by several moving averages of the residuals, from fast to slow. The
        # calibration rows are reused as a time series to learn which average predicts best, unless
        # they are clustered, because clustered rows are seldom in time order.
        replay = scored.clusters is None
        is_one_group = len(scored.groups.sizes) == 1
        first = Tracker.from_calibration(intervals, y, replay=replay and is_one_group)
        if first is None:
            return None
        trackers = {
            group: Tracker.from_calibration(intervals.take(rows), y[rows], replay=replay) or first
            for group, rows in scored.group_rows.items()
            if len(rows) >= _MIN_GROUP_ROWS and not is_one_group
        }
        masses = bins.point_masses
        lowest = masses.values[masses.half_gap_below == 0].max(initial=-math.inf)
        highest = masses.values[masses.half_gap_above == 0].min(initial=math.inf)
        return cls(trackers, first, float(lowest), float(highest), bins.is_whole)

    def _tracker_for(self, group: int) -> Tracker:
        return self.trackers.get(group, self.initial_tracker)

    @property
    def is_active(self) -> bool:
        """Whether any group's intervals are currently shifted or rescaled to follow a drift."""
        return any(tracker.is_active for tracker in self.trackers.values())

    def all_or_nothing(self, *, active: bool | None = None) -> "OnlineAdjustment":
        """Return a copy that corrects each group's drift either fully or not at all.

        Normally an interval is a weighted average of its drift-corrected and uncorrected versions.
        `active` makes the choice for all groups. If it is None, a group is corrected exactly when
        its uncorrected version has less than half of the weight.
        """

        def decide(tracker: Tracker) -> Tracker:
            return tracker.all_or_nothing(
                active=tracker.is_mostly_adjusted if active is None else active
            )

        trackers = {group: decide(tracker) for group, tracker in self.trackers.items()}
        return replace(self, trackers=trackers, initial_tracker=decide(self.initial_tracker))

    def adjustment_for(
        self, intervals: CentralIntervals, codes: Ints, *, lagged: bool, clip_outliers: bool
    ) -> Adjustment:
        """Return the shift and scale that fit each row's interval to its group's recent errors.

        `lagged` uses the mean residual as it stood a few rows earlier, so that labelled rows are
        scored as real forecasts would be. With `clip_outliers`, the result also says how far from
        each interval's centre a target is an outlier, and where to clip it.
        """
        centre, scale, outlier_distance, clip_distance = np.full((4, len(codes)), np.inf)
        is_adjusted = np.empty(len(codes), dtype=bool)
        for group, rows in positions_by_code(codes).items():
            tracker, group_intervals = self._tracker_for(group), intervals.take(rows)
            blend = tracker.blend(group_intervals, lagged=lagged)
            centre[rows], is_adjusted[rows] = blend.centre, tracker.is_active
            scale[rows] = blend.half_width / tracker.unadjusted(group_intervals).half_width
            if clip_outliers:
                outlier_distance[rows] = tracker.outlier_threshold * blend.half_width
                clip_distance[rows] = math.sqrt(tracker.outlier_threshold) * blend.half_width
        return Adjustment(
            old_centre=intervals.centre,
            new_centre=centre,
            scale=scale,
            is_adjusted=is_adjusted,
            outlier_distance=outlier_distance,
            clip_distance=clip_distance,
            lowest=self.lowest,
            highest=self.highest,
            is_integer=self.is_integer,
        )

    def without_violated_limits(self, y: Floats) -> "OnlineAdjustment":
        """Return a copy that drops any assumed bound on y, or integrality, that `y` violates."""
        limits = SeenTargets(
            lowest=self.lowest,
            highest=self.highest,
            all_whole=self.is_integer,
            # `SeenTargets` is built only to test the new y against the assumed bounds and
            # integrality, so its other required fields get arbitrary values.
            none_negative=False,
            point_masses=NO_POINT_MASSES,
            span=1.0,
        ).updated_with(y)
        return replace(
            self, lowest=limits.lowest, highest=limits.highest, is_integer=limits.all_whole
        )

    def updated(
        self, intervals: CentralIntervals, y: Floats, codes: Ints, weights: Floats
    ) -> "OnlineAdjustment":
        """Return a copy whose moving averages of residuals include new rows, given in time order.

        `codes` are the rows' group codes. `weights` are 1 per row, or sum to 1 within each cluster.
        """
        updated = {
            group: self._tracker_for(group).updated(intervals.take(rows), y[rows], weights[rows])
            for group, rows in positions_by_code(codes).items()
        }
        return replace(self, trackers=self.trackers | updated)


@dataclass(frozen=True)
class Adjuster:
    """Attaches to one batch's estimates the shift and rescaling that follow recent residuals."""

    fitted: FittedMethod
    #: The moving averages of residuals that set the shift and scale. None changes no estimates.
    online_adjustment: OnlineAdjustment | None = None
    #: The number of each row's group, which selects the recent residuals by which that row's
    #: interval is shifted and rescaled.
    codes: Ints | None = None
    #: Whether the batch holds labelled rows that `update` is to score. They are corrected for drift
    #: by the mean residual as it stood a few rows earlier, as real forecasts would be. Intervals
    #: may apply only part of that correction, so the full one is attached too, to calibrate
    #: quantiles.
    is_labelled: bool = False
    #: Whether targets far outside their intervals are clipped before their conformity scores are
    #: computed, so that bad data cannot inflate the threshold.
    clips_outliers: bool = False

    @property
    def request(self) -> Request:
        """The quantile and point estimates from which each row's drift correction is computed."""
        return (
            Request()
            if self.online_adjustment is None
            else self.fitted.curve_request | POINT_REQUEST
        )

    def with_adjustment(self, estimates: Estimates, rows: slice) -> Estimates:
        """Return the `estimates` of the slice `rows`, with their shift and rescaling for drift."""
        if self.online_adjustment is None or self.codes is None:
            return estimates
        intervals = uncalibrated_intervals(self.fitted, estimates)
        online, codes = self.online_adjustment, self.codes[rows]
        if estimates.link is not None:
            ends = np.array([online.lowest, online.highest])
            lowest, highest = np.where(np.isinf(ends), ends, estimates.to_model_scale(ends))
            online = replace(online, lowest=lowest, highest=highest, is_integer=False)
        adjustment = online.adjustment_for(
            intervals, codes, lagged=self.is_labelled, clip_outliers=self.clips_outliers
        )
        if self.is_labelled:
            full_strength = online.all_or_nothing(active=True)
            adjustment = replace(
                adjustment,
                full_strength=full_strength.adjustment_for(
                    intervals, codes, lagged=True, clip_outliers=self.clips_outliers
                ),
            )
        return replace(estimates, adjustment=adjustment)

    def estimate(self, batch: Batch, rows: slice, request: Request) -> Estimates:
        """Run the ensemble on a slice of the batch, and attach the shift and scale for drift."""
        found = self.fitted.estimate(batch.take(rows), request | self.request)
        return self.with_adjustment(found, rows)
